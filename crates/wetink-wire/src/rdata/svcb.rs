//! The parameters of SVCB and HTTPS records (RFC 9460).

use std::fmt::{self, Write};

use super::MAX_LEN;
use super::encoded::BASE_64;
use super::field::{Field, Violation, is_strings, number, require, strings};
use super::parse::{ipv4, ipv6};
use super::print::{print_field, quote};
use crate::text::{Diagnostic, Word, Words, decimal, did_you_mean};

const MANDATORY: u16 = 0;
const ALPN: u16 = 1;
const NO_DEFAULT_ALPN: u16 = 2;
const PORT: u16 = 3;
const IPV4HINT: u16 = 4;
const ECH: u16 = 5;
const IPV6HINT: u16 = 6;
const DOHPATH: u16 = 7;
const OHTTP: u16 = 8;

/// The name of each key, by its number.
const NAMES: [&str; 9] = [
    "mandatory",
    "alpn",
    "no-default-alpn",
    "port",
    "ipv4hint",
    "ech",
    "ipv6hint",
    "dohpath",
    "ohttp",
];

fn parameters(mut octets: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let key = number(octets.split_off(..2)?);
        let len = number(octets.split_off(..2)?);
        Some((key as u16, octets.split_off(..len as usize)?))
    })
}

fn keys(list: &[u8]) -> impl Iterator<Item = u16> {
    list.chunks(2).map(|key| number(key) as u16)
}

pub(super) fn check(octets: &[u8]) -> Result<(), Violation> {
    let len: usize = parameters(octets).map(|(_, value)| 4 + value.len()).sum();
    require(len == octets.len(), "must not be cut off")?;
    let present = || parameters(octets).map(|(key, _)| key);
    require(present().is_sorted_by(|a, b| a < b), "must have each key once, in ascending order")?;
    for (key, value) in parameters(octets) {
        check_value(key, value)?;
        if key == MANDATORY {
            // Both lists ascend, so one pass finds every key.
            let mut others = present().skip(1);
            let complete = keys(value).all(|wanted| others.any(|key| key == wanted));
            require(complete, "must list in `mandatory` only other keys that are present")?;
        } else if key == NO_DEFAULT_ALPN {
            require(
                present().any(|key| key == ALPN),
                "must come with `alpn` if it has `no-default-alpn`",
            )?;
        }
    }
    Ok(())
}

fn check_value(key: u16, value: &[u8]) -> Result<(), Violation> {
    let is_list_of = |len: usize| !value.is_empty() && value.len().is_multiple_of(len);
    match key {
        MANDATORY => require(
            is_list_of(2) && keys(value).is_sorted_by(|a, b| a < b),
            "must list one or more keys in `mandatory`, each once",
        ),
        ALPN => require(
            !value.is_empty() && is_strings(value) && strings(value).all(|id| !id.is_empty()),
            "must list one or more protocols in `alpn`, none empty",
        ),
        NO_DEFAULT_ALPN => require(value.is_empty(), "must not give `no-default-alpn` a value"),
        PORT => require(value.len() == 2, "must have two octets in `port`"),
        IPV4HINT => require(is_list_of(4), "must list one or more addresses in `ipv4hint`"),
        IPV6HINT => require(is_list_of(16), "must list one or more addresses in `ipv6hint`"),
        DOHPATH => require(is_doh_path(value), "must have a `dohpath` like `/dns-query{?dns}`"),
        _ => Ok(()),
    }
}

/// A relative URI template (RFC 6570 §2) with the variable `dns` (RFC 9461 §5).
fn is_doh_path(value: &[u8]) -> bool {
    let Ok(path) = str::from_utf8(value) else { return false };
    let mut has_dns = false;
    for part in path.split('{').skip(1) {
        let Some((expression, _)) = part.split_once('}') else { return false };
        let list = expression.strip_prefix(['+', '#', '.', '/', ';', '?', '&']);
        for variable in list.unwrap_or(expression).split(',') {
            let name = match variable.split_once(':') {
                Some((name, len)) if matches!(decimal(len.as_bytes()), Some(1..=9999u16)) => name,
                _ => variable.strip_suffix('*').unwrap_or(variable),
            };
            let is_legal = |octet: u8| octet.is_ascii_alphanumeric() || b"_%".contains(&octet);
            if name.is_empty() || !name.bytes().all(is_legal) {
                return false;
            }
            has_dns |= name == "dns";
        }
    }
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    has_dns && path.starts_with('/') && path.split('%').skip(1).all(is_escape)
}

pub(super) fn parse(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let first = out.len();
    while let Some(word) = words.next() {
        let len = word.unquoted()?.text.len();
        let equals = word.text.iter().position(|&octet| octet == b'=');
        let name = word.part(0..equals.unwrap_or(len));
        let quoted =
            words.next_if(|next| next.quoted && word.touches(next) && equals == Some(len - 1));
        let value = quoted.unwrap_or(word.part(equals.map_or(len, |at| at + 1)..len));

        let key = parse_key(name)?;
        let start = out.len();
        out.extend(key.to_be_bytes().into_iter().chain([0, 0]));
        if name.text.starts_with(b"key") {
            value.unescape_into(out)?;
        } else {
            parse_value(key, value, out)?;
        }
        check_value(key, &out[start + 4..]).map_err(|rule| words.diagnostic_since(word, rule))?;
        if out.len() > MAX_LEN {
            return Err(
                word.diagnostic(format_args!("makes the data longer than {MAX_LEN} octets"))
            );
        }
        let value_len = (out.len() - start - 4) as u16;
        out[start + 2..start + 4].copy_from_slice(&value_len.to_be_bytes());

        // Text has the keys in any order; the wire has them ascending.
        let mut insert_at = first;
        for (other, value) in parameters(&out[first..start]).take_while(|&(other, _)| other <= key)
        {
            if other == key {
                return Err(name.diagnostic("is given twice").hint("join the values with commas"));
            }
            insert_at += 4 + value.len();
        }
        out[insert_at..].rotate_left(start - insert_at);
    }
    Ok(())
}

fn parse_key(name: Word<'_>) -> Result<u16, Diagnostic> {
    let key = match name.text.strip_prefix(b"key") {
        Some([b'0', _, ..]) => None,
        Some(digits) => decimal(digits),
        None => {
            (0..).zip(NAMES).find(|(_, known)| known.as_bytes() == name.text).map(|(key, _)| key)
        }
    };
    key.ok_or_else(|| {
        let hint = did_you_mean(name.text, NAMES.into_iter());
        name.diagnostic("is not a parameter").hint(hint.unwrap_or_else(|| {
            "write `name=value` without spaces; any key can be given by number, as `key65000`"
                .into()
        }))
    })
}

fn parse_value(key: u16, value: Word<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let start = out.len();
    match key {
        _ if value.text.is_empty() => {}
        MANDATORY => {
            for name in value.split(b',') {
                out.extend(parse_key(name)?.to_be_bytes());
            }
            out[start..].as_chunks_mut::<2>().0.sort_unstable();
        }
        ALPN => parse_protocols(value, out)?,
        PORT => out.extend((value.number(65535)? as u16).to_be_bytes()),
        IPV4HINT => value.split(b',').try_for_each(|word| ipv4(word, out))?,
        IPV6HINT => value.split(b',').try_for_each(|word| ipv6(word, out))?,
        ECH => BASE_64.decode(value.split(b' '), out)?,
        OHTTP => return Err(value.diagnostic("cannot follow `ohttp`, which takes no value")),
        _ => value.unescape_into(out)?,
    }
    Ok(())
}

/// The list is escaped twice: as a string, and then for its commas (RFC 9460 §A.1).
fn parse_protocols(value: Word<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let start = out.len();
    value.unescape_into(out)?;
    let list = start..out.len();
    let mut length_at = out.len();
    let mut escaped = false;
    out.push(0);
    for at in list.clone() {
        match out[at] {
            b'\\' if !escaped => escaped = true,
            b',' if !escaped => {
                length_at = out.len();
                out.push(0);
            }
            octet => {
                escaped = false;
                out.push(octet);
                let len = out[length_at].checked_add(1);
                out[length_at] =
                    len.ok_or_else(|| value.diagnostic("has an item over 255 octets"))?;
            }
        }
    }
    out.drain(list);
    if escaped { Err(value.diagnostic("ends in a backslash")) } else { Ok(()) }
}

pub(super) fn print(octets: &[u8], out: &mut String) -> fmt::Result {
    for (key, value) in parameters(octets) {
        print_key(key, out)?;
        if !value.is_empty() {
            out.push('=');
            print_value(key, value, out)?;
        }
        out.push(' ');
    }
    Ok(())
}

/// Every reader knows the keys of RFC 9460 by name, and the later ones by number.
fn print_key(key: u16, out: &mut String) -> fmt::Result {
    match key {
        ..=IPV6HINT => out.write_str(NAMES[usize::from(key)]),
        _ => write!(out, "key{key}"),
    }
}

fn print_value(key: u16, value: &[u8], out: &mut String) -> fmt::Result {
    let mut list = |len, print: &dyn Fn(&[u8], &mut String) -> fmt::Result| {
        value.chunks(len).enumerate().try_for_each(|(index, item)| {
            out.push_str(if index > 0 { "," } else { "" });
            print(item, out)
        })
    };
    match key {
        MANDATORY => list(2, &|key, out| print_key(number(key) as u16, out)),
        IPV4HINT => list(4, &|address, out| print_field(Field::Ipv4, address, out)),
        IPV6HINT => list(16, &|address, out| print_field(Field::Ipv6, address, out)),
        PORT => print_field(Field::U16, value, out),
        ECH => print_field(Field::Base64, value, out),
        ALPN => {
            let mut ids = Vec::new();
            for id in strings(value) {
                let mut escaped = Vec::new();
                for &octet in id {
                    if matches!(octet, b',' | b'\\') {
                        escaped.push(b'\\');
                    }
                    escaped.push(octet);
                }
                ids.push(escaped);
            }
            quote(&ids.join(&b','), out)
        }
        _ => quote(value, out),
    }
}
