//! The TSIG record, as it is sent and as its MAC covers it (RFC 8945 §4).

use wetink_wire::message::{Class, Message, RawRecord};
use wetink_wire::{Name, NameBuf, Rtype};

use crate::UnixTime;

/// The contents of a TSIG record (RFC 8945 §4.2).
#[derive(Clone)]
pub(super) struct Tsig {
    pub(super) key: NameBuf,
    pub(super) algorithm: NameBuf,
    pub(super) time: UnixTime,
    pub(super) fudge: u16,
    pub(super) mac: Vec<u8>,
    pub(super) id: u16,
    pub(super) error: u16,
    pub(super) other: Vec<u8>,
}

impl Tsig {
    pub(super) fn read(message: &Message<'_>, record: &RawRecord) -> Option<Self> {
        fn sized<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
            let len = number(rest, 2)?;
            rest.split_off(..len as usize)
        }
        fn number(rest: &mut &[u8], len: usize) -> Option<u64> {
            Some(
                rest.split_off(..len)?
                    .iter()
                    .fold(0, |number, &octet| number << 8 | u64::from(octet)),
            )
        }
        let (algorithm, mut rest) = Name::split_from(&message.octets[record.rdata.clone()]).ok()?;
        let tsig = Self {
            key: message.owner(record).ok()?,
            algorithm: algorithm.to_buf(),
            time: number(&mut rest, 6)?,
            fudge: number(&mut rest, 2)? as u16,
            mac: sized(&mut rest)?.to_vec(),
            id: number(&mut rest, 2)? as u16,
            error: number(&mut rest, 2)? as u16,
            other: sized(&mut rest)?.to_vec(),
        };
        (rest.is_empty() && record.class == Class::ANY && record.ttl == 0).then_some(tsig)
    }

    /// What the MAC covers after the message: all the variables of RFC 8945 §4.3.3 for the request
    /// and the first response, and after that the timers alone.
    pub(super) fn variables(&self, all: bool) -> Vec<u8> {
        if !all {
            return self.timers();
        }
        let key = self.key.as_name().to_lowercase();
        let algorithm = self.algorithm.as_name().to_lowercase();
        let key = key.as_name().wire();
        let algorithm = algorithm.as_name().wire();
        let error = self.error.to_be_bytes();
        [key, &CLASS_AND_TTL, algorithm, &self.timers(), &error, &with_len(&self.other)].concat()
    }

    fn timers(&self) -> Vec<u8> {
        [&self.time.to_be_bytes()[2..], &self.fudge.to_be_bytes()].concat()
    }

    pub(super) fn append_to(&self, message: &mut Vec<u8>) {
        let algorithm = self.algorithm.as_name().wire();
        let id = self.id.to_be_bytes();
        let error = self.error.to_be_bytes();
        let rdata =
            [algorithm, &self.timers(), &with_len(&self.mac), &id, &error, &with_len(&self.other)]
                .concat();
        message.extend_from_slice(self.key.as_name().wire());
        message.extend(Rtype::TSIG.0.to_be_bytes());
        message.extend(CLASS_AND_TTL);
        message.extend(with_len(&rdata));
        let additional = u16::from_be_bytes([message[10], message[11]]) + 1;
        message[10..12].copy_from_slice(&additional.to_be_bytes());
    }
}

/// A TSIG record's class is ANY, and its TTL is zero.
const CLASS_AND_TTL: [u8; 6] = [0, 255, 0, 0, 0, 0];

pub(super) fn with_len(octets: &[u8]) -> Vec<u8> {
    [&(octets.len() as u16).to_be_bytes(), octets].concat()
}
