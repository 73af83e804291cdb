//! Responses as hickory reads them.

use std::collections::BTreeSet;

use hickory_proto::dnssec::TBS;
use hickory_proto::dnssec::rdata::{DNSSECRData, RRSIG, SigInput};
use hickory_proto::op::Message;
use hickory_proto::rr::{DNSClass, RData, Record};
use hickory_proto::serialize::binary::BinEncodable;
use ring::signature::{ED25519, UnparsedPublicKey};
use wetink_core::query::ResponseSummary;
use wetink_wire::Rtype;

use super::{Domain, public_key};

pub struct Response {
    pub octets: Vec<u8>,
    pub message: Message,
    pub summary: ResponseSummary,
}

#[derive(Debug, PartialEq)]
pub struct Nsec {
    pub owner: Domain,
    pub next: Domain,
    pub types: BTreeSet<Rtype>,
    pub ttl: u32,
}

impl Nsec {
    pub fn covers(&self, name: &Domain) -> bool {
        self.owner < *name && (*name < self.next || self.next <= self.owner)
    }
}

impl Response {
    pub fn answer(&self) -> Vec<String> {
        lines(&self.message.answers)
    }

    pub fn authority(&self) -> Vec<String> {
        lines(&self.message.authorities)
    }

    pub fn additional(&self) -> Vec<String> {
        lines(&self.message.additionals)
    }

    pub fn nsecs(&self) -> Vec<Nsec> {
        let nsec = |record: &Record| {
            let RData::DNSSEC(DNSSECRData::NSEC(nsec)) = &record.data else { return None };
            let next = Domain::from(nsec.next_domain_name());
            let wire = next.wire();
            let whole = self.octets.windows(wire.len()).any(|octets| octets == wire);
            assert!(whole, "{next} is compressed, or not in lower case");
            let types = nsec.type_bit_maps().map(|rtype| Rtype(rtype.into())).collect();
            Some(Nsec { owner: (&record.name).into(), next, types, ttl: record.ttl })
        };
        self.message.all_sections().filter_map(nsec).collect()
    }

    pub fn signatures(&self) -> Vec<&SigInput> {
        self.message.all_sections().filter_map(rrsig).map(|rrsig| rrsig.input()).collect()
    }

    /// Each signature matches the input that hickory builds, and is valid for the whole TTL.
    pub(super) fn verify(&self, now: u64) {
        let Message { answers, authorities, additionals, .. } = &self.message;
        for section in [answers, authorities, additionals] {
            let section: Vec<_> = section.iter().map(in_lower_case).collect();
            for record in &section {
                let Some(rrsig) = rrsig(record) else { continue };
                let input = rrsig.input();
                let owner = Domain::from(&record.name);
                let signer = Domain::from(&input.signer_name);
                assert!(owner.is_within(&signer), "{signer} signs {owner}");
                let signed = TBS::from_input(&record.name, DNSClass::IN, input, section.iter());
                let verdict = UnparsedPublicKey::new(&ED25519, public_key(&signer))
                    .verify(signed.unwrap().as_ref(), rrsig.sig());
                assert!(verdict.is_ok(), "bad signature of {owner} {}", input.type_covered);
                // The times are compared by serial arithmetic (RFC 4034 §3.1.5).
                let age = (now as u32).wrapping_sub(input.sig_inception.get()) as i32;
                let left = input.sig_expiration.get().wrapping_sub(now as u32) as i32;
                assert!(age >= 0 && left > record.ttl as i32, "aged {age}, with {left} left");
                assert!(record.ttl <= input.original_ttl);
            }
        }
    }
}

/// hickory sorts an RRset by its data as spelled, and RFC 4034 §6.3 by its canonical form.
fn in_lower_case(record: &Record) -> Record {
    let mut record = record.clone();
    if let RData::MX(mx) = &mut record.data {
        mx.exchange = mx.exchange.to_lowercase();
    }
    record
}

fn rrsig(record: &Record) -> Option<&RRSIG> {
    match &record.data {
        RData::DNSSEC(DNSSECRData::RRSIG(rrsig)) => Some(rrsig),
        _ => None,
    }
}

/// Owner, type and short data of each record but the RRSIGs, which show as `signed`.
fn lines(section: &[Record]) -> Vec<String> {
    let line = |record: &Record| {
        let owner = Domain::from(&record.name);
        let rtype = Rtype(record.record_type().into());
        let data = match rtype {
            Rtype::A | Rtype::AAAA | Rtype::TXT => format!(" {}", record.data),
            Rtype::CNAME | Rtype::DNAME | Rtype::NS => {
                format!(" {}", Domain::from_wire(&record.data.to_bytes().unwrap()))
            }
            _ => String::new(),
        };
        let signs = |other: &Record| {
            let covered = rrsig(other).map(|rrsig| rrsig.input().type_covered);
            covered == Some(record.record_type()) && Domain::from(&other.name) == owner
        };
        let signed = if section.iter().any(signs) { " signed" } else { "" };
        format!("{owner} {rtype}{data}{signed}")
    };
    section.iter().filter(|record| rrsig(record).is_none()).map(line).collect()
}
