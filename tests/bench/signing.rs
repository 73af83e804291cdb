//! Signing a large zone for transfers: all of it at the start, and then one update at a time.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use tempfile::NamedTempFile;

use crate::kind::Kind;
use crate::server::{self, ORIGIN, Setup};
use crate::{Result, median, page};

const KINDS: [Kind; 2] = [Kind::Modified, Kind::Knot];
const UPDATES: u32 = 11;
const TIMEOUT: Duration = Duration::from_secs(60);

pub fn measure(quick: bool) -> Result<String> {
    let records = if quick { 100_000 } else { 1_000_000 };
    let zone = NamedTempFile::new()?;
    server::write_zone(zone.path(), records)?;
    let title = format!("{} records", page::grouped(records));
    let mut text = page::header(&[
        &title,
        "Cores",
        "First signed transfer after",
        "Peak memory",
        "One update",
    ]);
    for cores in [1, 2] {
        for kind in KINDS {
            eprintln!("signing: {}, cores: {cores}", kind.name());
            let setup = Setup::with_signed_transfers(kind, zone.path(), cores)?;
            let server = setup.start_until(|port| Ok(transfers_signed(port)))?;
            let updates: Vec<Duration> =
                (0..UPDATES).map(|number| add_name(server.port, number)).collect::<Result<_>>()?;
            text += &format!(
                "| {} | {cores} | {:.1} s | {:.0} MB | {:.1} ms |\n",
                kind.name(),
                server.start_time.as_secs_f64(),
                server.peak_megabytes()?,
                median(&updates, |time| time.as_secs_f64() * 1000.0),
            );
        }
    }
    Ok(text + &page::caption(&KINDS)?)
}

/// Whether the first message of a transfer has a signature.
fn transfers_signed(port: u16) -> bool {
    let response = request(RecordType::AXFR).and_then(|request| exchange(port, &request));
    let is_signature = |record: &Record| record.record_type() == RecordType::RRSIG;
    let is_signed = response.is_ok_and(|response| response.answers.iter().any(is_signature));
    if !is_signed {
        // Asking without a pause would take a core from the signing.
        std::thread::sleep(Duration::from_millis(100));
    }
    is_signed
}

/// The time until an update that adds a name is acknowledged.
fn add_name(port: u16, number: u32) -> Result<Duration> {
    let mut update = request(RecordType::SOA)?;
    update.metadata.op_code = OpCode::Update;
    let name = Name::from_ascii(format!("new{number}.{ORIGIN}."))?;
    update.add_authority(Record::from_rdata(name, 60, RData::A(A::new(192, 0, 2, 1))));
    let started = Instant::now();
    match exchange(port, &update)?.response_code {
        ResponseCode::NoError => Ok(started.elapsed()),
        code => Err(format!("an update was answered with {code}").into()),
    }
}

fn request(rtype: RecordType) -> Result<Message> {
    let mut message = Message::query();
    message.add_query(Query::query(Name::from_ascii(format!("{ORIGIN}."))?, rtype));
    Ok(message)
}

fn exchange(port: u16, request: &Message) -> Result<Message> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let request = request.to_vec()?;
    stream.write_all(&[&u16::try_from(request.len())?.to_be_bytes()[..], &request].concat())?;
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut response = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut response)?;
    Ok(Message::from_vec(&response)?)
}
