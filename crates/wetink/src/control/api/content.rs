//! Names, IDs and record data in the forms that PowerDNS's clients write and read.

use std::fmt::Write;
use std::path::Path;

use data_encoding::HEXUPPER_PERMISSIVE;
use wetink_core::zone::Record;
use wetink_wire::zonefile::{self, Severity};
use wetink_wire::{Name, NameBuf, Rtype, ZoneName, rdata};

use crate::config::values;
use crate::record_text::NoIncludes;

/// The most octets in one string of a TXT record (RFC 1035 §3.3).
const MAX_STRING_LEN: usize = 255;

/// A zone's name in a URL. Any character but a letter, a digit, `.` and `-` is `=` and its code.
pub fn zone_id(zone: &ZoneName) -> String {
    if zone.as_name().is_root() {
        return "=2E".to_owned();
    }
    let mut id = String::new();
    for octet in zone.to_string().bytes() {
        if octet.is_ascii_alphanumeric() || b".-".contains(&octet) {
            id.push(octet.into());
        } else {
            let _ = write!(id, "={octet:02X}");
        }
    }
    id
}

/// The final dot may be left out.
pub fn zone_of_id(id: &str) -> Option<ZoneName> {
    let mut parts = id.split('=');
    let mut text = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (code, rest) = part.as_bytes().split_at_checked(2)?;
        text.extend(HEXUPPER_PERMISSIVE.decode(code).ok()?);
        text.extend_from_slice(rest);
    }
    values::zone_name(str::from_utf8(&text).ok()?).ok().map(ZoneName::from)
}

/// A name in a body. It needs its final dot, since a client may have meant it as a relative one.
pub fn absolute_name(text: &str) -> Result<NameBuf, String> {
    if !text.bytes().all(|octet| octet.is_ascii_graphic()) {
        return Err(format!("the name {text:?} must be in ASCII (`xn--` form) without spaces"));
    }
    NameBuf::from_text(text.as_bytes(), None).map_err(|cause| match text.parse::<NameBuf>() {
        Ok(_) => format!("the name '{text}' is not canonical: it needs its final dot"),
        Err(_) => format!("the name '{text}' is not valid: {cause}"),
    })
}

pub fn type_name(rtype: Rtype) -> String {
    if rtype == Rtype::ALIAS { "ALIAS".to_owned() } else { rtype.to_string() }
}

pub fn print(rtype: Rtype, data: &[u8]) -> String {
    if rtype == Rtype::ALIAS
        && let Ok((target, [])) = Name::split_from(data)
    {
        return target.to_string();
    }
    let text = rdata::display(rtype, data).to_string();
    // Clients compare the text with what they have sent, which is in PowerDNS's form.
    match rtype {
        Rtype::DS | Rtype::CDS | Rtype::SSHFP | Rtype::TLSA | Rtype::SMIMEA => {
            text.to_ascii_lowercase()
        }
        Rtype::SVCB | Rtype::HTTPS => with_bare_alpn(&text).unwrap_or(text),
        Rtype::LOC => text.split(' ').map(with_centimetres).collect::<Vec<_>>().join(" "),
        _ => text,
    }
}

/// A field of a LOC record, with two decimals if it is a length.
fn with_centimetres(field: &str) -> String {
    match field.strip_suffix('m').filter(|metres| !metres.contains('.')) {
        Some(metres) => format!("{metres}.00m"),
        None => field.to_owned(),
    }
}

/// The text without the quotes around its list of protocols, if that needs none.
fn with_bare_alpn(text: &str) -> Option<String> {
    let (before, rest) = text.split_once(" alpn=\"")?;
    let (list, after) = rest.split_once('"')?;
    let is_plain = |octet: u8| octet.is_ascii_alphanumeric() || b",-./".contains(&octet);
    // After an earlier quote, the word might be part of another value.
    (list.bytes().all(is_plain) && !before.contains('"'))
        .then(|| format!("{before} alpn={list}{after}"))
}

/// The record whose data is `content`, as in a zone file that has no origin.
pub fn parse(owner: Name<'_>, rtype: Rtype, ttl: u32, content: &str) -> Result<Record, String> {
    let is_generic = content.trim_start().starts_with(r"\#");
    let word = type_name(rtype);
    let is_text = matches!(rtype, Rtype::TXT | Rtype::SPF) && !is_generic;
    let line = [format!(". 0 IN {word} ").into_bytes(), data_field(content, is_text)?].concat();
    let mut record = None;
    let summary = zonefile::read(Path::new(""), &line[..], None, &mut NoIncludes, |read| {
        record = Some(Record::new(owner, rtype, ttl, read.rdata));
    });
    match summary.problems.into_iter().find(|problem| problem.severity == Severity::Error) {
        Some(problem) => Err(problem.message),
        None => record.ok_or_else(|| "it has no data".to_owned()),
    }
}

/// Refuses what a zone file would take for a comment, a further line or a further string. With
/// `is_text`, a string that is too long is split, as PowerDNS does.
fn data_field(content: &str, is_text: bool) -> Result<Vec<u8>, &'static str> {
    if content.contains(['\n', '\r']) {
        return Err("it must be one line");
    }
    let mut field = Vec::with_capacity(content.len());
    // How many octets the string has so far, within quotes.
    let mut string_len: Option<usize> = None;
    let mut rest = content.as_bytes();
    while !rest.is_empty() {
        let spelled_len = match rest {
            [b'\\', b'0'..=b'9', ..] => 4,
            [b'\\', ..] => 2,
            _ => 1,
        };
        let (spelled, after) = rest.split_at(spelled_len.min(rest.len()));
        rest = after;
        string_len = match (spelled, string_len) {
            (b"\"", None) => Some(0),
            (b"\"", Some(_)) | (b" " | b"\t", None) => None,
            (_, None) if is_text => return Err("its text must be in double quotes"),
            (b";" | b"(" | b")", None) => return Err("`;`, `(` and `)` must be in double quotes"),
            (_, None) => None,
            (_, Some(MAX_STRING_LEN)) if is_text => {
                field.extend_from_slice(b"\" \"");
                Some(1)
            }
            (_, Some(len)) => Some(len + 1),
        };
        field.extend_from_slice(spelled);
    }
    Ok(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_strings(content: &str) -> Result<Vec<usize>, String> {
        let record = parse(Name::ROOT, Rtype::TXT, 0, content)?;
        let mut lengths = Vec::new();
        let mut rest = record.rdata();
        while let Some((&len, after)) = rest.split_first() {
            lengths.push(len.into());
            rest = &after[len.into()..];
        }
        Ok(lengths)
    }

    #[test]
    fn long_text_is_split_by_its_octets() {
        let quoted = |piece: &str, times| format!("\"{}\"", piece.repeat(times));
        assert_eq!(text_strings(&quoted("a", 255)).unwrap(), [255]);
        assert_eq!(text_strings(&quoted("a", 511)).unwrap(), [255, 255, 1]);
        assert_eq!(text_strings(&quoted(r"\059", 256)).unwrap(), [255, 1]);
        assert_eq!(text_strings(&quoted("\\\"", 256)).unwrap(), [255, 1]);
        assert_eq!(text_strings(&quoted("é", 128)).unwrap(), [255, 1]);
        assert_eq!(text_strings(r#""a;b" "(c)""#).unwrap(), [3, 3]);
    }

    #[test]
    fn content_is_one_record_and_all_of_it_counts() {
        for (rtype, content) in [
            (Rtype::A, "192.0.2.1\n. 0 IN A 192.0.2.2"),
            (Rtype::A, "192.0.2.1 ; 192.0.2.2"),
            (Rtype::A, "( 192.0.2.1"),
            (Rtype::A, ""),
            (Rtype::CAA, "0 issue ca.example;policy=x"),
            (Rtype::CNAME, "relative"),
            (Rtype::CNAME, "@"),
            (Rtype::TXT, "two words"),
            (Rtype::TXT, "\"open"),
            (Rtype::TXT, "\"a\\"),
        ] {
            assert!(parse(Name::ROOT, rtype, 0, content).is_err(), "{rtype} {content}");
        }
    }

    #[test]
    fn an_id_leads_back_to_its_zone() {
        for (name, id) in [
            ("example.com.", "example.com."),
            (".", "=2E"),
            ("0/26.2.0.192.in-addr.arpa.", "0=2F26.2.0.192.in-addr.arpa."),
            (r"_a\.b=.test.", "=5Fa=5C.b=3D.test."),
        ] {
            let zone = ZoneName::from(absolute_name(name).unwrap());
            assert_eq!(zone_id(&zone), id);
            assert_eq!(zone_of_id(id), Some(zone));
        }
        assert_eq!(zone_of_id("a=é"), None);
    }
}
