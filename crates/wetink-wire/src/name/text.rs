//! Names as text (RFC 1035 §5.1).

use std::fmt::{self, Write};
use std::str::FromStr;

use arrayvec::ArrayVec;

use super::{Builder, Name, NameBuf, NameError};
use crate::escape::unescape;

impl NameBuf {
    /// Reads a name as a zone file spells it. `origin` completes a name without a final dot, and
    /// stands for `@`.
    pub fn from_text(text: &[u8], origin: Option<Name<'_>>) -> Result<Self, NameError> {
        match text {
            b"" => return Err(NameError::EmptyLabel),
            b"." => return Ok(Name::ROOT.to_buf()),
            b"@" => return origin.map(Name::to_buf).ok_or(NameError::NoOrigin),
            _ => {}
        }
        let mut name = Builder::default();
        let mut label = ArrayVec::<u8, { Name::MAX_LABEL_LEN }>::new();
        let mut rest = text;
        while let Some((&first, after)) = rest.split_first() {
            rest = after;
            let octet = match first {
                b'.' => {
                    name.push(&label)?;
                    label.clear();
                    continue;
                }
                b'\\' => unescape(&mut rest).ok_or(NameError::BadEscape)?,
                plain => plain,
            };
            label.try_push(octet).map_err(|_| NameError::LabelTooLong)?;
        }
        if label.is_empty() {
            return name.finish(Name::ROOT);
        }
        name.push(&label)?;
        name.finish(origin.ok_or(NameError::NoOrigin)?)
    }
}

/// Reads an absolute name, whose final dot may be left out.
impl FromStr for NameBuf {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Self::from_text(text.as_bytes(), Some(Name::ROOT))
    }
}

/// Writes printable ASCII only, so a name from a client is safe in a log line.
impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() {
            return f.write_char('.');
        }
        for label in self.labels() {
            for &octet in label {
                match octet {
                    b'.' | b'\\' | b'"' | b'(' | b')' | b';' | b'@' | b'$' => {
                        write!(f, "\\{}", char::from(octet))?;
                    }
                    b'!'..=b'~' => f.write_char(char::from(octet))?,
                    _ => write!(f, "\\{octet:03}")?,
                }
            }
            f.write_char('.')?;
        }
        Ok(())
    }
}

impl fmt::Debug for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for NameBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.as_name(), f)
    }
}

impl fmt::Debug for NameBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_are_decimal_and_survive_a_round_trip() {
        let name: NameBuf = r"a\046\065\010\\.b".parse().unwrap();
        assert_eq!(name.as_name().wire(), b"\x05a.A\n\\\x01b\0");
        assert_eq!(name.to_string(), r"a\.A\010\\.b.");
    }

    #[test]
    fn errors_name_their_cause() {
        let error = |text: &str| NameBuf::from_text(text.as_bytes(), None).unwrap_err();
        assert_eq!(error("a..b."), NameError::EmptyLabel);
        assert_eq!(error(r"\256."), NameError::BadEscape);
        assert_eq!(error(r"\25."), NameError::BadEscape);
        assert_eq!(error("www"), NameError::NoOrigin);
        assert_eq!(error(&"a".repeat(64)), NameError::LabelTooLong);
        assert_eq!(error(&"a.".repeat(128)), NameError::TooLong);
    }
}
