//! Record data as the text of a zone file.
//!
//! Here, [`fmt::Error`] means that the type's own form cannot express the data.

use std::fmt::{self, Display, Write};
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::HEXUPPER;

use super::encoded::{BASE_32, BASE_64, HEX};
use super::field::{Field, names, number, strings};
use super::{apl, bitmap, loc, parse, split, svcb, table, time, validate};
use crate::Rtype;
use crate::text::Lexer;

pub(super) struct Text<'a> {
    pub rtype: Rtype,
    pub rdata: &'a [u8],
}

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.own_form().filter(|text| self.reads_back_from(text)) {
            Some(text) => f.write_str(&text),
            None if self.rdata.is_empty() => f.write_str(r"\# 0"),
            None => write!(f, r"\# {} {}", self.rdata.len(), HEXUPPER.encode(self.rdata)),
        }
    }
}

impl Text<'_> {
    fn own_form(&self) -> Option<String> {
        validate(self.rtype, self.rdata).ok()?;
        let mut text = String::new();
        for (field, range) in split(table::fields(self.rtype), self.rdata) {
            print_field(field, &self.rdata[range], &mut text).ok()?;
            text.truncate(text.trim_end().len());
            text.push(' ');
        }
        text.pop();
        Some(text)
    }

    fn reads_back_from(&self, text: &str) -> bool {
        let mut lexer = Lexer::default();
        let mut rdata = Vec::new();
        matches!(lexer.advance(&mut text.as_bytes()), Ok(true))
            && parse(self.rtype, &mut lexer.words(), &mut rdata).is_ok()
            && rdata == self.rdata
    }
}

/// Appends the text of a valid field, perhaps with a space after it.
pub(super) fn print_field(field: Field, octets: &[u8], out: &mut String) -> fmt::Result {
    let string = octets.get(1..).unwrap_or_default();
    match field {
        Field::U8
        | Field::U16
        | Field::U32
        | Field::Code8(_)
        | Field::Code16(_)
        | Field::KeyFlags
        | Field::Seconds => write!(out, "{}", number(octets))?,
        Field::Type => print_type(Rtype(number(octets) as u16), out)?,
        Field::Time => time::print(number(octets), out)?,
        Field::RelayType => write!(out, "{} {}", number(octets) >> 7, number(octets) & 0x7f)?,
        Field::Ipv4 => write!(out, "{}", Ipv4Addr::from(number(octets)))?,
        Field::Ipv6 => {
            let octets: [u8; 16] = octets.try_into().map_err(|_| fmt::Error)?;
            write!(out, "{}", Ipv6Addr::from(octets))?;
        }
        Field::Locator64 => hex_groups(octets, 2, ":", out),
        Field::Eui(_) => hex_groups(octets, 1, "-", out),
        Field::Name(_) | Field::QuotableName | Field::Names => {
            names(octets).try_for_each(|name| write!(out, "{name} "))?
        }
        Field::HostIdentity => {
            let &[tag_len, algorithm, _, _, ref rest @ ..] = octets else { return Err(fmt::Error) };
            let (tag, key) = rest.split_at_checked(tag_len.into()).ok_or(fmt::Error)?;
            write!(out, "{algorithm} {} ", HEXUPPER.encode(tag))?;
            BASE_64.encode(key, out);
        }
        Field::String | Field::Digits | Field::Regexp | Field::Strings => {
            for string in strings(octets) {
                quote(string, out)?;
                out.push(' ');
            }
        }
        Field::Tag => out.extend(string.iter().copied().map(char::from)),
        Field::Salt if string.is_empty() => out.push('-'),
        Field::Salt => HEX.encode(string, out),
        Field::Hash { .. } => BASE_32.encode(string, out),
        Field::Text | Field::QuotedText => quote(octets, out)?,
        Field::Hex | Field::Digest { .. } => HEX.encode(octets, out),
        Field::Base64OrDash if octets.is_empty() => out.push('-'),
        Field::Base64 | Field::Base64OrDash => BASE_64.encode(octets, out),
        Field::Nsap => write!(out, "0x{}", HEXUPPER.encode(octets))?,
        Field::Types => bitmap::types(octets).try_for_each(|rtype| print_type(rtype, out))?,
        Field::Ports => bitmap::bits(octets).try_for_each(|port| write!(out, "{port} "))?,
        Field::Prefixes => apl::print(octets, out)?,
        Field::Location => loc::print(octets, out)?,
        Field::ServiceParameters => svcb::print(octets, out)?,
        Field::Dot => out.push('.'),
        Field::Optional(field) => print_field(*field, octets, out)?,
        Field::Absent => {}
        Field::Octets(_) | Field::Counted | Field::Rest | Field::Depends(_) | Field::Invalid(_) => {
            return Err(fmt::Error);
        }
    }
    Ok(())
}

/// BIND 9.18 has no mnemonic for NXNAME.
fn print_type(rtype: Rtype, out: &mut String) -> fmt::Result {
    match rtype {
        Rtype::NXNAME => write!(out, "TYPE{} ", rtype.0),
        _ => write!(out, "{rtype} "),
    }
}

fn hex_groups(octets: &[u8], width: usize, separator: &str, out: &mut String) {
    let groups: Vec<_> = octets.chunks(width).map(|g| data_encoding::HEXLOWER.encode(g)).collect();
    out.push_str(&groups.join(separator));
}

pub(super) fn quote(octets: &[u8], out: &mut String) -> fmt::Result {
    out.push('"');
    for &octet in octets {
        match octet {
            b'"' | b'\\' => out.extend(['\\', char::from(octet)]),
            b' '..=b'~' => out.push(char::from(octet)),
            _ => write!(out, "\\{octet:03}")?,
        }
    }
    out.write_char('"')
}
