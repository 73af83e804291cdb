//! Reads a received message in place.

use std::ops::Range;

use super::{Class, Edns, Header, Rcode, Section};
use crate::{Name, NameBuf, NameError, Rtype};

/// Why a message cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed message: {0}")]
pub struct Malformed(pub &'static str);

const CUT_OFF: Malformed = Malformed("it is cut off");

impl From<NameError> for Malformed {
    fn from(_: NameError) -> Self {
        Self("a name is not valid")
    }
}

/// What a message asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question<'a> {
    /// In the sender's letter case.
    pub name: Name<'a>,
    /// The type asked for.
    pub rtype: Rtype,
    /// The class asked in.
    pub class: Class,
}

/// A record whose names may still be compressed.
#[derive(Clone, Debug)]
pub struct RawRecord {
    /// The section that holds it.
    pub section: Section,
    /// Where the record, and so its owner, starts in the message.
    pub start: usize,
    /// Its type.
    pub rtype: Rtype,
    /// Its class.
    pub class: Class,
    /// Its TTL field.
    pub ttl: u32,
    /// Where its data lies in the message.
    pub rdata: Range<usize>,
}

/// A message whose structure has been checked.
#[derive(Clone, Debug)]
pub struct Message<'a> {
    /// The whole message.
    pub octets: &'a [u8],
    /// Its header.
    pub header: Header,
    /// There is never more than one (RFC 9619).
    pub question: Option<Question<'a>>,
    /// Its OPT record.
    pub edns: Option<Edns<'a>>,
    /// Its TSIG record, which is the last (RFC 8945 §5.1).
    pub tsig: Option<RawRecord>,
    /// The upper bits of the response code, which are in the OPT record (RFC 6891 §6.1.3).
    extended_rcode: u8,
    records_start: usize,
}

impl<'a> Message<'a> {
    /// Checks the structure of a message, in time that grows in step with its length. Record
    /// owners and data are read only when asked for.
    pub fn read(octets: &'a [u8]) -> Result<Self, Malformed> {
        let header = Header::read(octets).ok_or(CUT_OFF)?;
        let (question, rest) = match header.counts[0] {
            0 => (None, &octets[Header::LEN..]),
            1 => {
                // Nothing comes before the first name, so it cannot be compressed.
                let (name, rest) = Name::split_from(&octets[Header::LEN..])?;
                let (&[a, b, c, d], rest) = rest.split_first_chunk().ok_or(CUT_OFF)?;
                let rtype = Rtype(u16::from_be_bytes([a, b]));
                (Some(Question { name, rtype, class: Class(u16::from_be_bytes([c, d])) }), rest)
            }
            _ => return Err(Malformed("it has more than one question")),
        };
        let records_start = octets.len() - rest.len();
        let mut message = Self {
            octets,
            header,
            question,
            edns: None,
            tsig: None,
            extended_rcode: 0,
            records_start,
        };
        let mut end = records_start;
        for section in sections(header) {
            let record = read_record(octets, end, section)?;
            end = record.rdata.end;
            message.check_pseudo_record(record)?;
        }
        if end < octets.len() {
            return Err(Malformed("octets follow its last record"));
        }
        Ok(message)
    }

    /// The records of all three sections, in order.
    pub fn records(&self) -> impl Iterator<Item = RawRecord> + use<'a> {
        let octets = self.octets;
        sections(self.header).scan(self.records_start, move |at, section| {
            read_record(octets, *at, section).ok().inspect(|record| *at = record.rdata.end)
        })
    }

    /// Its whole response code.
    pub fn rcode(&self) -> Rcode {
        Rcode(u16::from(self.extended_rcode) << 4 | self.header.flags.rcode().0)
    }

    /// The owner of one of this message's records.
    pub fn owner(&self, record: &RawRecord) -> Result<NameBuf, Malformed> {
        Ok(NameBuf::decompress(self.octets, record.start)?.0)
    }

    /// Keeps the record if it is an OPT or a TSIG, and checks that it is in its proper place.
    fn check_pseudo_record(&mut self, record: RawRecord) -> Result<(), Malformed> {
        let additional = record.section == Section::Additional;
        match record.rtype {
            _ if self.tsig.is_some() => return Err(Malformed("a record follows its TSIG")),
            // There is at most one OPT. It is in the additional section, and its owner is the root
            // (RFC 6891 §6.1.1).
            Rtype::OPT if additional && self.edns.is_none() && self.octets[record.start] == 0 => {
                self.extended_rcode = record.ttl.to_be_bytes()[0];
                self.edns =
                    Some(Edns::read(record.class.0, record.ttl, &self.octets[record.rdata]));
            }
            Rtype::TSIG if additional => self.tsig = Some(record),
            Rtype::OPT | Rtype::TSIG => return Err(Malformed("an OPT or TSIG is out of place")),
            _ => {}
        }
        Ok(())
    }
}

fn sections(header: Header) -> impl Iterator<Item = Section> {
    let all = [Section::Answer, Section::Authority, Section::Additional];
    all.into_iter().flat_map(move |s| std::iter::repeat_n(s, header.counts[s as usize].into()))
}

fn read_record(message: &[u8], start: usize, section: Section) -> Result<RawRecord, Malformed> {
    let fixed = skip_name(message, start)?;
    let fields = message.get(fixed..).and_then(<[u8]>::first_chunk::<10>).ok_or(CUT_OFF)?;
    let word = |at: usize| u16::from_be_bytes([fields[at], fields[at + 1]]);
    let rdata = fixed + 10..fixed + 10 + usize::from(word(8));
    if rdata.end > message.len() {
        return Err(CUT_OFF);
    }
    let ttl = u32::from(word(4)) << 16 | u32::from(word(6));
    Ok(RawRecord { section, start, rtype: Rtype(word(0)), class: Class(word(2)), ttl, rdata })
}

fn skip_name(message: &[u8], start: usize) -> Result<usize, Malformed> {
    let mut at = start;
    while at - start < Name::MAX_LEN {
        match *message.get(at..).ok_or(CUT_OFF)? {
            [0, ..] => return Ok(at + 1),
            [len @ 1..=63, ..] => at += 1 + usize::from(len),
            [high @ 0xc0..=0xff, low, ..]
                if usize::from(u16::from_be_bytes([high & 0x3f, low])) < start =>
            {
                return Ok(at + 2);
            }
            _ => break,
        }
    }
    Err(NameError::BadPointer.into())
}
