//! Record data, as uncompressed wire octets that keep their letter case.
//!
//! One table says which fields each type has. Everything here, and the zone-file reader, follows
//! it.

mod apl;
mod bitmap;
mod encoded;
mod field;
mod loc;
mod mnemonics;
mod naptr;
mod parse;
mod print;
mod svcb;
mod table;
mod time;

use std::fmt::Display;
use std::ops::Range;

use arrayvec::ArrayVec;

pub use bitmap::write_type_bitmap;
use field::{Field, NameRule};
pub(crate) use parse::{parse, parse_alias};

use crate::{NameBuf, NameError, Rtype};

/// The most octets in the data of a record. No message has room for more, after its header and the
/// shortest record header.
pub const MAX_LEN: usize = 65535 - 12 - 11;

/// Why some octets are not the data of a type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RdataError {
    /// The data ends within or before the field with this name.
    #[error("the {0} is cut off")]
    Truncated(&'static str),
    /// The field with this name holds a bad domain name.
    #[error("the {0} is not valid: {1}")]
    BadName(&'static str, NameError),
    /// The field with this name breaks a rule of its type.
    #[error("the {0} {1}")]
    BadField(&'static str, &'static str),
    /// The data goes on after its last field.
    #[error("octets are left over after the last field")]
    TrailingOctets,
    /// More than [`MAX_LEN`] octets.
    #[error("the data is longer than {MAX_LEN} octets")]
    TooLong,
}

/// Checks that `rdata` is well formed. The data of an unknown type always is.
pub fn validate(rtype: Rtype, rdata: &[u8]) -> Result<(), RdataError> {
    if rdata.len() > MAX_LEN {
        return Err(RdataError::TooLong);
    }
    let mut at = 0;
    for &(label, field) in table::fields(rtype) {
        let field = field.given(&rdata[..at]);
        let len = field.measure(label, &rdata[at..])?;
        field.check(&rdata[at..at + len]).map_err(|rule| RdataError::BadField(label, rule))?;
        at += len;
    }
    if at < rdata.len() { Err(RdataError::TrailingOctets) } else { Ok(()) }
}

/// Zone-file text in printable ASCII that reads back as `rdata`. It has the form of RFC 3597 §5 if
/// the type's own form cannot express these octets.
pub fn display(rtype: Rtype, rdata: &[u8]) -> impl Display {
    print::Text { rtype, rdata }
}

/// Where the names are that a message may compress (RFC 3597 §4).
pub fn compressible_names(rtype: Rtype, rdata: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let may_have_some = (Rtype::NS..=Rtype::MX).contains(&rtype);
    split(if may_have_some { table::fields(rtype) } else { &[] }, rdata)
        .filter(|(field, _)| matches!(field, Field::Name(NameRule::Compressed)))
        .map(|(_, range)| range)
}

/// Puts `rdata` in canonical form (RFC 4034 §6.2, RFC 6840 §5.1).
pub fn canonicalize(rtype: Rtype, rdata: &mut [u8]) {
    let names: ArrayVec<_, { table::MAX_NAMES }> = split(table::fields(rtype), rdata)
        .filter(|(field, _)| matches!(field, Field::Name(NameRule::Compressed | NameRule::Folded)))
        .map(|(_, range)| range)
        .collect();
    for name in names {
        // Length octets are at most 63, so none of them is a letter.
        rdata[name].make_ascii_lowercase();
    }
}

/// Appends the uncompressed, validated data of the record whose data lies at `range` of `message`.
/// After an error, `out` is as it was.
pub fn decompress(
    rtype: Rtype,
    message: &[u8],
    range: Range<usize>,
    out: &mut Vec<u8>,
) -> Result<(), RdataError> {
    let start = out.len();
    expand(rtype, message, range, out)
        .and_then(|()| validate(rtype, &out[start..]))
        .inspect_err(|_| out.truncate(start))
}

fn expand(
    rtype: Rtype,
    message: &[u8],
    range: Range<usize>,
    out: &mut Vec<u8>,
) -> Result<(), RdataError> {
    if message.get(range.clone()).is_none() {
        return Err(RdataError::Truncated("data"));
    }
    let message = &message[..range.end];
    let mut at = range.start;
    let start = out.len();
    for &(label, field) in table::fields(rtype) {
        match field.given(&out[start..]) {
            // Old servers compress more names than they should (RFC 3597 §4).
            Field::Name(_) | Field::QuotableName => {
                let (name, end) = NameBuf::decompress(message, at)
                    .map_err(|error| RdataError::BadName(label, error))?;
                out.extend_from_slice(name.as_name().wire());
                at = end;
            }
            field => {
                let len = field.measure(label, &message[at..])?;
                out.extend_from_slice(&message[at..at + len]);
                at += len;
            }
        }
    }
    if at < message.len() { Err(RdataError::TrailingOctets) } else { Ok(()) }
}

/// Where each field lies, up to the first that is cut off.
fn split(fields: table::Fields, rdata: &[u8]) -> impl Iterator<Item = (Field, Range<usize>)> {
    fields.iter().scan(0, move |at, &(label, field)| {
        let start = *at;
        let field = field.given(&rdata[..*at]);
        *at += field.measure(label, &rdata[start..]).ok()?;
        Some((field, start..*at))
    })
}
