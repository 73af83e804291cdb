//! Turns a response in wire form into hickory's records, since it cannot send ready-made octets.

use hickory_proto::op::{Edns, Header, Metadata, ResponseCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::rdata::{NULL, TSIG};
use hickory_proto::rr::{DNSClass, Name, RData, Record};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, BinEncoder};
use hickory_server::net::xfer::Protocol;
use hickory_server::server::{Request, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::{MessageResponse, MessageResponseBuilder};
use wetink_wire::message::{self, MAX_LEN, MIN_UDP_LEN, Message, RawRecord};
use wetink_wire::{Rtype, rdata};

/// The types that hickory is to compress the names of. The data of all others is opaque to it, so
/// that it cannot change what has been signed.
const COMPRESSED: [Rtype; 5] = [Rtype::NS, Rtype::CNAME, Rtype::SOA, Rtype::PTR, Rtype::MX];
/// CO, among the EDNS flags that hickory has no name for (RFC 9824 §5.1).
const COMPACT_OK: u16 = 0x4000;

pub(crate) struct Response {
    metadata: Metadata,
    /// The answer, authority and additional sections.
    sections: [Vec<Record>; 3],
    edns: Option<Edns>,
    tsig: Option<Box<Record<TSIG>>>,
    tsig_len: usize,
    /// Hickory's encoding is no longer than this.
    max_len: usize,
}

type Records<'r> = std::slice::Iter<'r, Record>;
type Built<'r> = MessageResponse<'r, 'r, Records<'r>, Records<'r>, Records<'r>, Records<'r>>;

impl Response {
    pub(crate) fn read(octets: &[u8]) -> Option<Self> {
        let message = Message::read(octets).ok()?;
        let mut metadata = Header::from_bytes(octets).ok()?.metadata;
        metadata.response_code = <ResponseCode as From<u16>>::from(message.rcode().0);
        let mut response = Self {
            metadata,
            sections: Default::default(),
            edns: message.edns.map(convert_edns),
            tsig: None,
            tsig_len: 0,
            max_len: octets.len(),
        };
        for raw in message.records().filter(|raw| !matches!(raw.rtype, Rtype::OPT | Rtype::TSIG)) {
            let owner = message.owner(&raw).ok()?;
            let mut data = Vec::new();
            if rdata::decompress(raw.rtype, octets, raw.rdata.clone(), &mut data).is_err() {
                data = octets[raw.rdata.clone()].to_vec();
            }
            // At worst, none of its names is compressed.
            response.max_len +=
                owner.as_name().wire().len() + data.len().saturating_sub(raw.rdata.len());
            let known = COMPRESSED.contains(&raw.rtype).then(|| decode_at(octets, raw.start));
            let record = known.flatten().or_else(|| opaque_record(&raw, owner.as_name(), data))?;
            response.sections[raw.section as usize - 1].push(record);
        }
        if message.tsig.is_some() {
            response.take_tsig_from(octets)?;
        }
        Some(response)
    }

    pub(crate) fn has_tsig(&self) -> bool {
        self.tsig.is_some()
    }

    pub(crate) fn take_tsig_from(&mut self, signed: &[u8]) -> Option<()> {
        let start = Message::read(signed).ok()?.tsig?.start;
        let Record { name, dns_class, ttl, data: RData::TSIG(data), .. } =
            decode_at(signed, start)?
        else {
            return None;
        };
        let mut tsig = Record::from_rdata(name, ttl, data);
        tsig.dns_class = dns_class;
        self.tsig = Some(Box::new(tsig));
        self.tsig_len = signed.len() - start;
        Some(())
    }

    /// Hickory compresses less. Left to itself, it would heed only the server's own limit, and send
    /// part of an answer, which is of no use (RFC 2181 §9).
    pub(crate) fn truncate_if_too_long(&mut self, request: &Request) {
        let limit = match (request.protocol(), &request.edns, &self.edns) {
            (Protocol::Udp, Some(theirs), Some(ours)) => {
                usize::from(theirs.max_payload().min(ours.max_payload())).max(MIN_UDP_LEN)
            }
            (Protocol::Udp, ..) => MIN_UDP_LEN,
            _ => MAX_LEN,
        };
        let fits = self.max_len <= limit
            || self.encode(request).is_some_and(|octets| octets.len() + self.tsig_len <= limit);
        if fits {
            return;
        }
        self.sections = Default::default();
        if request.protocol() == Protocol::Udp {
            self.metadata.truncation = true;
        } else {
            self.metadata.response_code = ResponseCode::ServFail;
        }
    }

    /// Hickory's octets without the TSIG, unless they are too many for any message.
    pub(crate) fn encode(&self, request: &Request) -> Option<Vec<u8>> {
        let mut octets = Vec::with_capacity(MIN_UDP_LEN);
        let sent = self.build(request).destructive_emit(&mut BinEncoder::new(&mut octets)).ok()?;
        (sent.truncation == self.metadata.truncation).then_some(octets)
    }

    pub(crate) async fn send(
        mut self,
        request: &Request,
        handle: &mut impl ResponseHandler,
    ) -> Option<ResponseInfo> {
        let tsig = self.tsig.take();
        let mut response = self.build(request);
        if let Some(tsig) = tsig {
            response.set_signature(tsig);
        }
        handle.send_response(response).await.ok()
    }

    fn build<'r>(&'r self, request: &'r Request) -> Built<'r> {
        let [answers, authorities, additionals] = &self.sections;
        let builder = MessageResponseBuilder::new(&request.queries, self.edns.as_ref());
        builder.build(
            self.metadata,
            answers.iter(),
            authorities.iter(),
            [].iter(),
            additionals.iter(),
        )
    }
}

fn convert_edns(ours: message::Edns<'_>) -> Edns {
    let mut edns = Edns::new();
    edns.set_max_payload(ours.payload).set_version(ours.version).set_dnssec_ok(ours.dnssec_ok);
    if ours.compact_ok {
        edns.flags_mut().z = COMPACT_OK;
    }
    for (code, data) in ours.options() {
        edns.options_mut().insert(EdnsOption::Unknown(code.0, data.to_vec()));
    }
    edns
}

fn opaque_record(raw: &RawRecord, owner: wetink_wire::Name<'_>, data: Vec<u8>) -> Option<Record> {
    let rdata = if data.is_empty() { NULL::new() } else { NULL::with(data) };
    let owner = Name::from_bytes(owner.wire()).ok()?;
    let data = RData::Unknown { code: raw.rtype.0.into(), rdata };
    let mut record = Record::from_rdata(owner, raw.ttl, data);
    record.dns_class = DNSClass::Unknown(raw.class.0);
    Some(record)
}

fn decode_at(message: &[u8], start: usize) -> Option<Record> {
    Record::read(&mut BinDecoder::new(message).clone(start.try_into().ok()?)).ok()
}
