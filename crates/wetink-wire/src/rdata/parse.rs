//! Record data from the words of a zone file.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::encoded::{BASE_32, BASE_64, HEX};
use super::field::{Field, NameRule};
use super::mnemonics::{KEY_FLAGS, code};
use super::{MAX_LEN, RdataError, apl, bitmap, loc, svcb, table, time, validate};
use crate::Rtype;
use crate::text::{Diagnostic, Word, Words, decimal};

const GENERIC_HINT: &str =
    r"write `\#`, the number of octets, and the octets in hex (RFC 3597), as in `\# 2 abcd`";

/// Reads all that is left of `words` as valid data of `rtype`, which replaces what is in `out`.
pub(crate) fn parse(
    rtype: Rtype,
    words: &mut Words<'_>,
    out: &mut Vec<u8>,
) -> Result<(), Diagnostic> {
    out.clear();
    if starts_generic_form(rtype, words) {
        return parse_generic(rtype, words, out).map_err(|diagnostic| {
            diagnostic.within(format_args!("{rtype} data")).hint(GENERIC_HINT)
        });
    }
    let fields = table::fields(rtype);
    if !fields.iter().all(|(_, field)| field.has_text_form()) {
        let message = format!("{rtype} data can be read in the generic form only");
        return Err(Diagnostic::new(words.location(), message).hint(GENERIC_HINT));
    }
    let explain = |diagnostic: Diagnostic, part: &str| {
        let labels: Vec<_> = fields.iter().map(|(label, _)| format!("<{label}>")).collect();
        let hint = format!("write `{rtype} {}`; a comment starts with `;`", labels.join(" "));
        diagnostic.within(format_args!("{rtype} {part}")).hint(hint)
    };
    for &(label, field) in fields {
        parse_checked(field.given(out), words, out)
            .map_err(|diagnostic| explain(diagnostic, label))?;
    }
    words.finish().map_err(|diagnostic| explain(diagnostic, "data"))?;
    if out.len() > MAX_LEN {
        let diagnostic = Diagnostic::new(words.location(), RdataError::TooLong.to_string());
        return Err(diagnostic.within(rtype).hint("split it into several records"));
    }
    Ok(())
}

/// Like [`parse`], for what follows the word `ALIAS`.
pub(crate) fn parse_alias(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    out.clear();
    let parsed = parse_checked(Field::Name(NameRule::Kept), words, out);
    parsed.and_then(|()| words.finish()).map_err(|diagnostic| {
        diagnostic.within("ALIAS target").hint("write `ALIAS <target>`; a comment starts with `;`")
    })
}

/// In a TXT record, `\#` is just text unless a number follows.
fn starts_generic_form(rtype: Rtype, words: &Words<'_>) -> bool {
    let is_number = |word: Word<'_>| !word.quoted && word.text.iter().all(u8::is_ascii_digit);
    words.peek().is_some_and(|word| word.text == br"\#" && !word.quoted)
        && (rtype != Rtype::TXT || words.ahead(1).is_some_and(is_number))
}

/// Reads the generic form: `\#`, a length, and the octets in hex (RFC 3597 §5).
fn parse_generic(rtype: Rtype, words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let marker = words.plain()?;
    let length = words.plain()?;
    let len = length.number(MAX_LEN as u32)? as usize;
    HEX.decode(words.by_ref(), out)?;
    if out.len() != len {
        return Err(
            length.diagnostic(format_args!("is the length, but {} octets follow", out.len()))
        );
    }
    validate(rtype, out).map_err(|error| Diagnostic {
        message: error.to_string(),
        ..words.diagnostic_since(marker, "").hint("the octets of a known type must be valid for it")
    })
}

fn parse_checked(field: Field, words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let start = out.len();
    let first = words.peek();
    parse_field(field, words, out)?;
    field.check(&out[start..]).map_err(|rule| match first {
        Some(first) => words.diagnostic_since(first, rule),
        None => Diagnostic::new(words.location(), rule),
    })
}

fn parse_field(field: Field, words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    match field {
        Field::U8 => out.push(words.plain()?.number(255)? as u8),
        Field::U16 => out.extend((words.plain()?.number(65535)? as u16).to_be_bytes()),
        Field::U32 => out.extend(words.plain()?.number(u32::MAX)?.to_be_bytes()),
        Field::Code8(names) => out.push(code(words.plain()?, names, 255)? as u8),
        Field::Code16(names) => out.extend(code(words.plain()?, names, u16::MAX)?.to_be_bytes()),
        Field::KeyFlags => out.extend(key_flags(words.plain()?)?.to_be_bytes()),
        Field::Type => {
            let word = words.plain()?;
            let rtype = decimal(word.text).map_or_else(|| word.rtype(), |code| Ok(Rtype(code)))?;
            out.extend(rtype.0.to_be_bytes());
        }
        Field::Seconds => out.extend(words.plain()?.seconds()?.to_be_bytes()),
        Field::Time => {
            let word = words.plain()?;
            let time = time::parse(word.text);
            out.extend(time.ok_or_else(|| word.diagnostic("is not YYYYMMDDHHMMSS"))?.to_be_bytes());
        }
        Field::RelayType => {
            let discovery_optional = words.plain()?.number(1)?;
            out.push((discovery_optional << 7 | words.plain()?.number(127)?) as u8);
        }
        Field::Ipv4 => ipv4(words.plain()?, out)?,
        Field::Ipv6 => ipv6(words.plain()?, out)?,
        Field::Locator64 => hex_groups(words.plain()?, b':', 4, 2, out)?,
        Field::Eui(len) => hex_groups(words.plain()?, b'-', len.into(), 1, out)?,
        Field::Name(_) => name(words.plain()?, words, out)?,
        Field::QuotableName => name(words.any()?, words, out)?,
        Field::Names => {
            while let Some(word) = words.next() {
                name(word.unquoted()?, words, out)?;
            }
        }
        Field::HostIdentity => host_identity(words, out)?,
        Field::String | Field::Digits | Field::Regexp => string(words.any()?, out)?,
        Field::Tag => string(words.plain()?, out)?,
        Field::Strings => {
            string(words.any()?, out)?;
            words.try_for_each(|word| string(word, out))?;
        }
        Field::Salt => match words.plain()? {
            word if word.is("-") => out.push(0),
            word => counted(word, out, |out| HEX.decode([word], out))?,
        },
        Field::Hash { .. } => {
            let word = words.plain()?;
            counted(word, out, |out| BASE_32.decode([word], out))?;
        }
        Field::Text => words.any()?.unescape_into(out)?,
        Field::QuotedText => match words.any()? {
            word if word.quoted => word.unescape_into(out)?,
            word => return Err(word.diagnostic("must be in quotes")),
        },
        Field::Hex | Field::Digest { .. } => {
            HEX.decode([words.any()?].into_iter().chain(words), out)?
        }
        Field::Base64OrDash if words.next_if(|word| word.is("-")).is_some() => {}
        Field::Base64 | Field::Base64OrDash => {
            BASE_64.decode([words.any()?].into_iter().chain(words), out)?;
        }
        Field::Nsap => match words.plain()? {
            word @ Word { text: [b'0', b'x' | b'X', ..], .. } => {
                HEX.decode(word.part(2..word.text.len()).split(b'.'), out)?;
            }
            word => return Err(word.diagnostic("does not start with `0x`")),
        },
        Field::Types => bitmap::parse_types(words, out)?,
        Field::Ports => bitmap::parse_ports(words, out)?,
        Field::Prefixes => apl::parse(words, out)?,
        Field::Location => loc::parse(words, out)?,
        Field::ServiceParameters => svcb::parse(words, out)?,
        Field::Dot => match words.plain()? {
            word if word.is(".") => {}
            word => return Err(word.diagnostic("must be `.` when the type is 0")),
        },
        Field::Optional(field) if words.peek().is_some() => parse_field(*field, words, out)?,
        Field::Optional(_) | Field::Absent | Field::Depends(_) | Field::Invalid(_) => {}
        Field::Octets(_) | Field::Counted | Field::Rest => {
            return Err(
                Diagnostic::new(words.location(), "has no text form here").hint(GENERIC_HINT)
            );
        }
    }
    Ok(())
}

fn name(word: Word<'_>, words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    out.extend_from_slice(words.target(word)?.as_name().wire());
    Ok(())
}

pub(super) fn ipv4(word: Word<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let address: Ipv4Addr = from_str(word).ok_or_else(|| {
        word.diagnostic("is not an IPv4 address").hint(match from_str::<Ipv6Addr>(word) {
            Some(_) => "an IPv6 address belongs in an AAAA record, or in `ipv6hint`",
            None => "write four numbers up to 255 without leading zeros, as in 192.0.2.1",
        })
    })?;
    out.extend(address.octets());
    Ok(())
}

pub(super) fn ipv6(word: Word<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let address: Ipv6Addr = from_str(word).ok_or_else(|| {
        word.diagnostic("is not an IPv6 address").hint(match from_str::<Ipv4Addr>(word) {
            Some(_) => "an IPv4 address belongs in an A record, or in `ipv4hint`",
            None => "write eight groups of hex digits, or fewer with one `::`, as in 2001:db8::1",
        })
    })?;
    out.extend(address.octets());
    Ok(())
}

fn from_str<T: std::str::FromStr>(word: Word<'_>) -> Option<T> {
    str::from_utf8(word.text).ok()?.parse().ok()
}

fn key_flags(word: Word<'_>) -> Result<u16, Diagnostic> {
    let hex = str::from_utf8(word.text).ok().and_then(|text| text.strip_prefix("0x"));
    if let Some(flags) = hex.and_then(|digits| u16::from_str_radix(digits, 16).ok()) {
        return Ok(flags);
    }
    word.split(b'|').try_fold(0, |flags, name| Ok(flags | code(name, KEY_FLAGS, u16::MAX)?))
}

/// Reads `count` groups of hex digits, each worth `width` octets.
fn hex_groups(
    word: Word<'_>,
    separator: u8,
    count: usize,
    width: usize,
    out: &mut Vec<u8>,
) -> Result<(), Diagnostic> {
    let malformed = || {
        let digits = 2 * width;
        let separator = char::from(separator);
        word.diagnostic(format_args!(
            "is not {count} groups of {digits} hex digits with `{separator}`"
        ))
    };
    if word.split(separator).count() != count {
        return Err(malformed());
    }
    for Word { text, .. } in word.split(separator) {
        let value =
            text.iter().try_fold(0, |n, &digit| Some(n << 4 | char::from(digit).to_digit(16)?));
        let value =
            value.filter(|_| (1..=2 * width).contains(&text.len())).ok_or_else(malformed)?;
        out.extend_from_slice(&value.to_be_bytes()[4 - width..]);
    }
    Ok(())
}

/// The text has algorithm, tag and key; the wire has both lengths in front (RFC 8005 §5, §6).
fn host_identity(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let start = out.len();
    let algorithm = words.plain()?.number(255)? as u8;
    let tag = words.plain()?;
    let key = words.plain()?;
    counted(tag, out, |out| HEX.decode([tag], out))?;
    let key_start = out.len();
    BASE_64.decode([key], out)?;
    // A key too long for its length field makes the whole record too long.
    let [high, low] = ((out.len() - key_start) as u16).to_be_bytes();
    out.splice(start + 1..start + 1, [algorithm, high, low]);
    Ok(())
}

fn string(word: Word<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    counted(word, out, |out| word.unescape_into(out)).map_err(|diagnostic| {
        diagnostic
            .hint(r#"a TXT record takes longer text in pieces: "first 255 octets" "the rest""#)
    })
}

/// Puts a length octet before what `write` appends.
fn counted(
    word: Word<'_>,
    out: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>) -> Result<(), Diagnostic>,
) -> Result<(), Diagnostic> {
    let start = out.len();
    out.push(0);
    write(out)?;
    let len = out.len() - start - 1;
    out[start] = u8::try_from(len)
        .map_err(|_| word.diagnostic(format_args!("has {len} octets, and at most 255 fit")))?;
    Ok(())
}
