//! A primary that sends what a test tells it to. Its TSIG shares no code with the server's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, SystemTime};

use hickory_proto::op::{Edns, Message, OpCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::rdata::{NS, PTR, SOA, TXT};
use hickory_proto::rr::{Name, RData, Record};
use ring::hmac;

use super::peers::SECRET;
use super::{Client, Loopback, RecordType, ResponseCode, Server, framed, query};

/// The kind of TSIG record that a message gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tsig {
    Good,
    Absent,
    Forged,
    Old,
}

/// How the primary differs from an ordinary one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quirk {
    None,
    /// It allows only transfers.
    RefusesQuestions,
    /// It refuses IXFR too.
    OnlyAxfr,
    IgnoresUdp,
    /// It answers EDNS with this error.
    LacksEdns(ResponseCode),
    /// It is a secondary, whose EXPIRE option says this.
    ExpiresIn(u32),
}

/// The messages of a transfer.
pub type Script = Vec<(Vec<Record>, Tsig)>;
/// The SOA and the transfer of each zone.
type Offers = Mutex<Vec<(Record, Script)>>;

pub fn name(text: &str) -> Name {
    Name::from_ascii(text).unwrap()
}

pub fn soa(zone: &str, serial: u32, refresh: i32, expire: i32) -> Record {
    let data = SOA::new(name("ns.invalid."), name("a.invalid."), serial, refresh, 1, expire, 60);
    Record::from_rdata(name(zone), 60, RData::SOA(data))
}

pub fn ns(zone: &str) -> Record {
    Record::from_rdata(name(zone), 60, RData::NS(NS(name("ns.invalid."))))
}

pub fn txt(owner: &str, text: &str) -> Record {
    Record::from_rdata(name(owner), 60, RData::TXT(TXT::try_from(text.to_owned()).unwrap()))
}

pub fn ptr(owner: &str, target: &str) -> Record {
    Record::from_rdata(name(owner), 60, RData::PTR(PTR(name(target))))
}

/// `count` names in `zone`, each with a short TXT record, as the messages of a transfer.
pub fn many_names(zone: &str, count: usize) -> Script {
    let records: Vec<_> = (0..count).map(|n| txt(&format!("host{n}.{zone}"), "text")).collect();
    records.chunks(100).map(|chunk| (chunk.to_vec(), Tsig::Good)).collect()
}

/// Sends NOTIFY from 127.0.0.1, and returns the response code.
pub fn notify(client: Client, zone: &str) -> ResponseCode {
    let mut message = query(zone, RecordType::SOA);
    message.metadata.op_code = OpCode::Notify;
    client.udp(&message).response_code
}

pub struct MockPrimary {
    pub address: SocketAddr,
    offers: Arc<Offers>,
    soa_queries: Arc<AtomicUsize>,
    _loopback: Loopback,
}

impl MockPrimary {
    pub fn start() -> Self {
        Self::with_quirk(Quirk::None)
    }

    pub fn with_quirk(quirk: Quirk) -> Self {
        let loopback = Loopback::new();
        let offers = Arc::default();
        let address = loopback.dns();
        let weak = Arc::downgrade(&offers);
        let udp = UdpSocket::bind(address).unwrap();
        let tcp = TcpListener::bind(address).unwrap();
        let soa_queries = Arc::<AtomicUsize>::default();
        let counter = soa_queries.clone();
        thread::spawn(move || serve(&udp, &tcp, &weak, &counter, quirk));
        Self { address, offers, soa_queries, _loopback: loopback }
    }

    /// The settings of a secondary zone with this primary.
    pub fn settings(&self) -> String {
        let rules = "allow-notify = ['127.0.0.1']";
        format!("primaries = [{{ address = '{}', tsig = 'fleet' }}]\n{rules}", self.address)
    }

    /// The table of a secondary zone that has this primary and makes its own key.
    pub fn zone_table(&self, name: &str) -> String {
        format!("[[zone]]\nname = '{name}'\ngenerate-keys = true\n{}\n", self.settings())
    }

    /// Answers SOA queries for a zone with `soa`, and both AXFR and IXFR with `script`.
    pub fn script(&self, soa: &Record, script: Script) {
        let mut offers = self.offers.lock().unwrap();
        offers.retain(|(other, _)| other.name != soa.name);
        offers.push((soa.clone(), script));
    }

    /// Offers a valid zone.
    pub fn offer(&self, soa: &Record, records: &[Record]) {
        let opening = [soa.clone(), ns(&soa.name.to_ascii())];
        let body = [&opening, records].concat();
        self.script(soa, vec![(body, Tsig::Good), (vec![soa.clone()], Tsig::Good)]);
    }

    /// How many SOA queries it has answered over UDP.
    pub fn soa_queries(&self) -> usize {
        self.soa_queries.load(Ordering::SeqCst)
    }

    /// Refuses everything from now on.
    pub fn withdraw(&self) {
        self.offers.lock().unwrap().clear();
    }
}

/// Notifies `server`, and waits until it has logged `text` once more.
#[track_caller]
pub fn notify_until(server: &mut Server, zone: &str, text: &str) {
    let before = server.log().matches(text).count();
    assert_eq!(notify(server.client(), zone), ResponseCode::NoError);
    server.process.wait_for_log(text, before + 1);
}

fn serve(
    udp: &UdpSocket,
    tcp: &TcpListener,
    offers: &Weak<Offers>,
    soa_queries: &AtomicUsize,
    quirk: Quirk,
) {
    udp.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
    tcp.set_nonblocking(true).unwrap();
    while let Some(offers) = offers.upgrade() {
        let mut buffer = [0; 1232];
        if let Ok((length, client)) = udp.recv_from(&mut buffer)
            && quirk != Quirk::IgnoresUdp
        {
            let _ = udp.send_to(&respond(&buffer[..length], &offers, quirk)[0], client);
            soa_queries.fetch_add(1, Ordering::SeqCst);
        }
        let _ = tcp.accept().and_then(|(stream, _)| transfer(stream, &offers, quirk));
    }
}

fn transfer(mut stream: TcpStream, offers: &Offers, quirk: Quirk) -> std::io::Result<()> {
    let mut length = [0; 2];
    stream.set_nonblocking(false)?;
    stream.read_exact(&mut length)?;
    let mut request = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut request)?;
    respond(&request, offers, quirk)
        .iter()
        .try_for_each(|message| stream.write_all(&framed(message)))
}

/// RFC 8945 §4.3 and §5.3.1.
fn respond(octets: &[u8], offers: &Offers, quirk: Quirk) -> Vec<Vec<u8>> {
    const EXPIRE: u16 = 9;
    const KEY: &[u8] = b"\x05fleet\0";
    const ALGORITHM: &[u8] = b"\x0bhmac-sha256\0";
    const ANY_AND_TTL: &[u8] = &[0, 255, 0, 0, 0, 0];
    let request = Message::from_vec(octets).unwrap();
    let offers = offers.lock().unwrap();
    let question = &request.queries[0];
    let offer = offers.iter().find(|(soa, _)| soa.name == *question.name());
    let error = match (quirk, question.query_type()) {
        (Quirk::LacksEdns(error), _) if request.edns.is_some() => Some(error),
        (Quirk::RefusesQuestions | Quirk::OnlyAxfr, RecordType::SOA)
        | (Quirk::OnlyAxfr, RecordType::IXFR) => Some(ResponseCode::Refused),
        _ => offer.is_none().then_some(ResponseCode::Refused),
    };
    let offer = offer.filter(|_| error.is_none());
    let asks_expire =
        request.edns.as_ref().is_some_and(|edns| edns.option(EXPIRE.into()).is_some());
    let script = match offer {
        Some((_, script)) if question.query_type() != RecordType::SOA => script.clone(),
        _ => vec![(Vec::from_iter(offer.map(|(soa, _)| soa.clone())), Tsig::Good)],
    };
    let secret = data_encoding::BASE64.decode(SECRET.as_bytes()).unwrap();
    let key = hmac::Key::new(hmac::HMAC_SHA256, &secret);
    // The request ends with its MAC and six more octets.
    let mut covered = framed(&octets[octets.len() - 38..][..32]);
    let message = |(index, (records, tsig)): (usize, (Vec<Record>, Tsig))| {
        let mut message = Message::response(request.id, OpCode::Query);
        message.add_query(question.clone()).add_answers(records);
        message.metadata.authoritative = true;
        message.metadata.response_code = error.unwrap_or(ResponseCode::NoError);
        if error == Some(ResponseCode::BADVERS) {
            message.set_edns(Edns::new());
        }
        if let (Quirk::ExpiresIn(seconds), true) = (quirk, asks_expire) {
            let mut edns = Edns::new();
            edns.options_mut().insert(EdnsOption::Unknown(EXPIRE, seconds.to_be_bytes().into()));
            message.set_edns(edns);
        }
        let mut message = message.to_vec().unwrap();
        covered.extend(&message);
        if tsig == Tsig::Absent {
            return message;
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let time = if tsig == Tsig::Old { now - 3600 } else { now };
        let timers = [&time.to_be_bytes()[2..], &300u16.to_be_bytes()].concat();
        covered.extend(match index {
            0 => [KEY, ANY_AND_TTL, ALGORITHM, &timers, &[0; 4]].concat(),
            _ => timers.clone(),
        });
        covered = framed(hmac::sign(&key, &covered).as_ref());
        covered[2] ^= u8::from(tsig == Tsig::Forged);
        let data = [ALGORITHM, &timers, &covered, &message[..2], &[0; 4]].concat();
        message[11] += 1;
        [&message, KEY, &[0, 250], ANY_AND_TTL, &framed(&data)].concat()
    };
    script.into_iter().enumerate().map(message).collect()
}
