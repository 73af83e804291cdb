//! Fills `corpus/` with well-formed inputs, made from the project's zones.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use wetink_core::query::Responder;
use wetink_core::tsig::{Session, TsigKey};
use wetink_core::zone::Zone;
use wetink_fuzz::{server, text};
use wetink_wire::message::{
    Case, Class, Edns, Flags, OptionCode, Question, Rcode, Section, Writer,
};
use wetink_wire::zonefile::Record;
use wetink_wire::{Name, NameBuf, Rtype, rdata};

const HEAD: &str = "$TTL 1h\n@ SOA ns admin 1 2h 1h 2w 5m\n@ NS ns.invalid.\n";
const DIRECTIVES: &str = "$GENERATE 1-9/2 h${-1,3,x}.${0,4,n} 60 IN MX \"$ m$$\"\n\
    $INCLUDE 1 sub\r\n\x0c\u{feff}@ TXT ( \"a\n\" b ) ; c\n$ORIGIN x\n$INCLUDE \"2\"\n\x0c A 192.0.2.1";
/// Types that the zones leave to the signer.
const SIGNED: [&str; 6] = [
    "@ DNSKEY 257 3 15 AQID",
    "@ RRSIG A 15 1 60 20300101000000 1700000000 1 example. AQID",
    "@ NSEC a A RRSIG TYPE1234",
    "@ NSEC3 1 0 0 ab 00000000000000000000000000000000 A",
    "@ NSEC3PARAM 1 0 0 -",
    "@ ZONEMD 1 1 240 000102030405060708090a0b",
];
const TCP: u8 = 1;

fn main() {
    let mut count = 0;
    let mut save = |target: &str, input: &[u8]| {
        let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
        count += 1;
        fs::create_dir_all(&corpus).unwrap();
        fs::write(corpus.join(format!("seed-{count}")), input).unwrap();
    };

    let examples = [
        include_str!("../../../zones/example.com.zone").replace("example.com.", "example."),
        include_str!("../../../zones/example.net.zone").replace("example.net.", "example."),
    ];
    let lines = server::EVERY_TYPE.lines().chain(SIGNED).chain([DIRECTIVES]);
    for text in lines.map(|line| format!("{HEAD}{line}\n")).chain(examples) {
        save("zone_file", text.as_bytes());
    }
    let example: NameBuf = "example.".parse().unwrap();
    let zone = server::build(&example, server::EVERY_TYPE);
    let key_name: NameBuf = "key.".parse().unwrap();
    let key = Arc::new(TsigKey::new(key_name.as_name(), "hmac-sha256", b"another secret").unwrap());
    let every_type = format!("{}{}", server::EVERY_TYPE, SIGNED.join("\n"));
    text::read_valid(&every_type, example.as_name(), |record| {
        let data = rdata::display(record.rtype, record.rdata);
        save("zone_file", format!("a 1 {} {data}", record.rtype).as_bytes());
        let mut out = Vec::new();
        let mut writer = Writer::new(&mut out, None, Case::Keep);
        writer.record(
            Section::Answer,
            record.owner,
            record.rtype,
            Class::IN,
            record.ttl,
            record.rdata,
        );
        writer.finish(1, Flags::QR);
        save("message", &out);
        for request in zone_requests(example.as_name(), record) {
            save("responder", &[&[2, TCP], &request[..]].concat());
            let records = &request[12 + example.as_name().wire().len() + 4..];
            save("update", &[&[0, request[7], request[9]], records].concat());
            let mut signed = request.clone();
            Session::new(key.clone()).sign(&mut signed, 1_800_000_000);
            for message in [request, signed] {
                save("tsig", &[&[0, 20, 1], &message[..]].concat());
            }
        }
        for input in transfers(&zone, record) {
            save("transfer", &input);
        }
    });

    let services = server::services();
    let mut responder = Responder::default();
    let mut out = Vec::new();
    for (index, query) in queries().iter().enumerate() {
        for which in [0, 1, 2, index % services.len()] {
            save("responder", &[&[which as u8, index as u8 & TCP], &query[..]].concat());
        }
        responder.respond(&services[index % 3], server::request(0, query), &mut out);
        save("message", &out);
    }
}

/// Questions at and below each name, and about the server.
fn queries() -> Vec<Vec<u8>> {
    let mut queries = Vec::new();
    for (apex, text) in server::zones() {
        let mut last = None;
        text::read_valid(&text, apex.as_name(), |record| {
            if last.replace(record.place) != Some(record.place) {
                let below = record.owner.child(b"x").unwrap_or(record.owner.to_buf());
                queries.push(query(record.owner, record.rtype, Class::IN));
                queries.push(query(below.as_name(), Rtype::A, Class::IN));
            }
        });
    }
    for name in ["id.server.", "version.bind."].map(|name| name.parse::<NameBuf>().unwrap()) {
        queries.push(query(name.as_name(), Rtype::TXT, Class::CH));
    }
    queries
}

/// Updates that require, add and remove a record, and a transfer.
fn zone_requests(apex: Name<'_>, record: Record<'_>) -> [Vec<u8>; 5] {
    let Record { owner, rtype, rdata, .. } = record;
    let update = |section, class, ttl, rdata| {
        let mut out = Vec::new();
        let zone = Question { name: apex, rtype: Rtype::SOA, class: Class::IN };
        let mut writer = Writer::new(&mut out, Some(zone), Case::Keep);
        writer.record(section, owner, rtype, class, ttl, rdata);
        writer.finish(1, Flags::RD);
        // This sets the opcode to UPDATE.
        out[2] = 5 << 3;
        out
    };
    [
        update(Section::Answer, Class::IN, 0, rdata),
        update(Section::Authority, Class::IN, 7, rdata),
        update(Section::Authority, Class::NONE, 0, rdata),
        update(Section::Authority, Class::ANY, 0, &[]),
        query(apex, Rtype::AXFR, Class::IN),
    ]
}

/// An AXFR with the record, and an IXFR that removes it and one that adds it.
fn transfers(zone: &Zone, record: Record<'_>) -> [Vec<u8>; 3] {
    let old_soa = zone.soa_record();
    let mut new_rdata = old_soa.rdata().to_vec();
    let serial_start = new_rdata.len() - 20;
    new_rdata[serial_start] += 1;
    let old = Record { owner: zone.apex(), rtype: Rtype::SOA, rdata: old_soa.rdata(), ..record };
    let new = Record { rdata: &new_rdata, ..old };
    let ns = Record { rtype: Rtype::NS, rdata: Name::ROOT.wire(), ..old };
    let stream = |incremental: bool, records: &[Record<'_>]| {
        let mut out = Vec::new();
        let mut writer = Writer::new(&mut out, None, Case::Keep);
        for &Record { owner, rtype, ttl, rdata, .. } in records {
            writer.record(Section::Answer, owner, rtype, Class::IN, ttl, rdata);
        }
        writer.finish(1, Flags::QR);
        [&[incremental.into()][..], &(out.len() as u16).to_be_bytes(), &out].concat()
    };
    [
        stream(false, &[new, ns, record, new]),
        stream(true, &[new, old, record, new, new]),
        stream(true, &[new, old, new, record, new]),
    ]
}

fn query(name: Name<'_>, rtype: Rtype, class: Class) -> Vec<u8> {
    let mut out = Vec::new();
    let mut options = Vec::new();
    OptionCode::NSID.write(&[], &mut options);
    OptionCode::COOKIE.write(&[&[1; 24]], &mut options);
    let edns = Edns { payload: 1232, dnssec_ok: true, options: &options, ..Edns::default() };
    let mut writer = Writer::new(&mut out, Some(Question { name, rtype, class }), Case::Keep);
    writer.edns(&edns, Rcode::NOERROR);
    writer.finish(1, Flags::RD);
    out
}
