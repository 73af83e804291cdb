//! Names as zone-file text (RFC 1035 §5.1), with the `x{n}` shorthand of RFC 4471 §5.

use core::fmt::{self, Write};
use core::str::FromStr;

use crate::Error;
use crate::name::{MAX_LABEL, MAX_NAME, Name, first_label, suffixes_above};

/// Shorter runs are easier to read in full.
const MIN_FOLDED_RUN: usize = 4;

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text == "." {
            return Self::from_wire(&[0]);
        }
        let mut wire = [0; MAX_NAME];
        let mut len = 0;
        let mut text = text.as_bytes();
        loop {
            let start = len;
            len += 1;
            while let Some(octet) = take_octet(&mut text)? {
                let count = take_count(&mut text).unwrap_or(1);
                if count > MAX_LABEL - (len - start - 1) {
                    return Err(Error::LabelLength);
                }
                wire.get_mut(len..len + count).ok_or(Error::NameLength)?.fill(octet);
                len += count;
            }
            match len - start - 1 {
                0 => return Err(Error::LabelLength),
                label => wire[start] = label as u8,
            }
            if text.is_empty() {
                return Self::from_wire(wire.get(..=len).ok_or(Error::NameLength)?);
            }
        }
    }
}

/// Takes one octet of a label, or the dot that ends the label.
fn take_octet(text: &mut &[u8]) -> Result<Option<u8>, Error> {
    let (octet, rest) = match *text {
        [] => (None, *text),
        [b'.', rest @ ..] => (None, rest),
        [b'\\', b'0'..=b'9', ..] => {
            let (digits, rest) = text[1..].split_at_checked(3).ok_or(Error::BadEscape)?;
            let value = number(digits).and_then(|value| u8::try_from(value).ok());
            (Some(value.ok_or(Error::BadEscape)?), rest)
        }
        [b'\\'] => return Err(Error::BadEscape),
        [b'\\', octet, rest @ ..] | [octet, rest @ ..] => (Some(*octet), rest),
    };
    *text = rest;
    Ok(octet)
}

/// Takes `{n}`. Any other brace is an ordinary octet.
fn take_count(text: &mut &[u8]) -> Option<usize> {
    let inside = text.strip_prefix(b"{")?;
    let (digits, rest) = inside.split_at(inside.iter().take_while(|o| o.is_ascii_digit()).count());
    let count = number(digits)?;
    *text = rest.strip_prefix(b"}")?;
    Some(count)
}

fn number(digits: &[u8]) -> Option<usize> {
    digits.first()?;
    digits.iter().try_fold(0usize, |value, &digit| {
        Some(value.saturating_mul(10).saturating_add(char::from(digit).to_digit(10)? as usize))
    })
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.len() == 1 {
            return f.write_char('.');
        }
        for label in suffixes_above(self.as_wire(), 1).map(first_label) {
            for run in label.chunk_by(|a, b| a == b) {
                if f.alternate() && run.len() >= MIN_FOLDED_RUN {
                    write_octet(f, run[0])?;
                    write!(f, "{{{}}}", run.len())?;
                } else {
                    run.iter().try_for_each(|&octet| write_octet(f, octet))?;
                }
            }
            f.write_char('.')?;
        }
        Ok(())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:#}")
    }
}

fn write_octet(f: &mut fmt::Formatter<'_>, octet: u8) -> fmt::Result {
    match octet {
        b'.' | b'\\' | b'"' | b'(' | b')' | b';' | b'@' | b'$' | b'{' => {
            write!(f, "\\{}", char::from(octet))
        }
        b'!'..=b'~' => f.write_char(char::from(octet)),
        _ => write!(f, "\\{octet:03}"),
    }
}
