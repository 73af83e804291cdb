//! The ranges and templates of BIND's `$GENERATE`.

use std::io::Write;

use super::{MAX_GENERATE_RANGE, MAX_GENERATED, MAX_GENERATED_LEN, MAX_LINE_LEN};
use crate::text::{Diagnostic, Word, decimal};

pub(super) const USAGE: &str = "write `$GENERATE <start>-<stop>[/<step>] <name> [ttl] [IN] <type> <data>`, with quotes \
     around data of several words";

/// The widest that a number may be padded.
const MAX_WIDTH: u8 = 127;

/// How much a zone has generated so far.
#[derive(Default)]
pub(super) struct Total {
    records: usize,
    len: usize,
}

impl Total {
    /// Adds a directive to the total before it runs, so that too much is refused at once.
    pub fn admit(
        &mut self,
        range: Word<'_>,
        records: usize,
        templates: [Word<'_>; 2],
    ) -> Result<(), Diagnostic> {
        let mut sample = Vec::new();
        for template in templates {
            // A bad template is reported when the directive runs.
            let len = expand(template, 0, &mut sample).map_or(0, |()| sample.len());
            self.len =
                self.len.saturating_add(records.saturating_mul(len.max(template.text.len())));
        }
        self.records += records;
        let (limit, unit) = if self.records > MAX_GENERATED {
            (MAX_GENERATED, "records")
        } else if self.len > MAX_GENERATED_LEN {
            (MAX_GENERATED_LEN, "octets")
        } else {
            return Ok(());
        };
        Err(range
            .diagnostic(format_args!("takes the zone past {limit} generated {unit}"))
            .hint("use smaller ranges, or wildcards"))
    }
}

/// Reads `start-stop` or `start-stop/step`.
pub(super) fn range(word: Word<'_>) -> Result<impl ExactSizeIterator<Item = i32>, Diagnostic> {
    let parse = || {
        let text = str::from_utf8(word.text).ok()?;
        let (bounds, step) = text.split_once('/').unwrap_or((text, "1"));
        let (start, stop) = bounds.split_once('-')?;
        let start: i32 = decimal(start.as_bytes())?;
        let stop: i32 = decimal(stop.as_bytes())?;
        let step: i32 = decimal(step.as_bytes())?;
        if start <= stop && step > 0 { Some((start, stop, step)) } else { None }
    };
    let (start, stop, step) = parse().ok_or_else(|| {
        word.diagnostic("is not an ascending range within 0-2147483647").hint(USAGE)
    })?;
    let count = (stop - start).unsigned_abs() / step.unsigned_abs() + 1;
    if count as usize > MAX_GENERATE_RANGE {
        return Err(word
            .diagnostic(format_args!(
                "makes {count} records, and the limit is {MAX_GENERATE_RANGE}"
            ))
            .hint("use a smaller range, or a wildcard"));
    }
    Ok((0..count).map(move |index| start + index as i32 * step))
}

/// Replaces `out` with `template`, in which each `$` has become `value`.
pub(super) fn expand(template: Word<'_>, value: i32, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    out.clear();
    let mut rest = template.text;
    loop {
        let len = match rest {
            [] => return Ok(()),
            // These escapes only kept the template's own quotes open.
            [b'\\', b'"', ..] if template.quoted => {
                out.push(b'"');
                2
            }
            [b'\\', escaped, ..] => {
                out.extend([b'\\', *escaped]);
                2
            }
            [b'$', b'$', ..] => {
                out.push(b'$');
                2
            }
            [b'$', after @ ..] => {
                let (format, len) = Format::read(after).ok_or_else(|| {
                    template.diagnostic("has a bad `${...}`").hint(
                        "write `${offset}`, `${offset,width}` or `${offset,width,base}`, with a \
                         width up to 127 and a base of d, o, x, X, n or N",
                    )
                })?;
                format.write(value, out).ok_or_else(|| {
                    template
                        .diagnostic(format_args!("takes {value} out of range"))
                        .hint("use a smaller offset")
                })?;
                1 + len
            }
            [plain, ..] => {
                out.push(*plain);
                1
            }
        };
        rest = &rest[len..];
        if out.len() > MAX_LINE_LEN {
            return Err(template
                .diagnostic("grows too long for a record")
                .hint("use smaller widths"));
        }
    }
}

/// The `{offset,width,base}` that may follow a `$`.
struct Format {
    offset: i32,
    width: usize,
    base: u8,
}

impl Format {
    /// Reads what follows a `$`, and says how many octets that took.
    fn read(text: &[u8]) -> Option<(Self, usize)> {
        let Some(text) = text.strip_prefix(b"{") else {
            return Some((Self { offset: 0, width: 0, base: b'd' }, 0));
        };
        let len = text.iter().position(|&octet| octet == b'}')?;
        let mut parts = str::from_utf8(&text[..len]).ok()?.splitn(3, ',');
        let offset = parts.next()?.parse().ok()?;
        let width: u8 = parts.next().unwrap_or("0").parse().ok().filter(|&n| n <= MAX_WIDTH)?;
        match parts.next().unwrap_or("d").as_bytes() {
            &[base] if b"doxXnN".contains(&base) => {
                Some((Self { offset, width: width.into(), base }, len + 2))
            }
            _ => None,
        }
    }

    fn write(&self, value: i32, out: &mut Vec<u8>) -> Option<()> {
        let value = value.checked_add(self.offset)?;
        let width = self.width;
        match self.base {
            b'd' => write!(out, "{value:0width$}").ok(),
            b'o' => write!(out, "{value:0width$o}").ok(),
            b'x' => write!(out, "{value:0width$x}").ok(),
            b'X' => write!(out, "{value:0width$X}").ok(),
            _ => u32::try_from(value).ok().map(|value| self.write_nibbles(value, out)),
        }
    }

    /// Hex digits as labels, the lowest first, as under ip6.arpa. The dots count towards the width.
    fn write_nibbles(&self, value: u32, out: &mut Vec<u8>) {
        let digits = if self.base == b'N' { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
        let needed = 2 * value.checked_ilog(16).unwrap_or(0) as usize + 1;
        let nibbles = std::iter::successors(Some(value), |value| Some(value >> 4));
        let labels = nibbles.flat_map(|value| [digits[value as usize & 15], b'.']);
        out.extend(labels.take(needed.max(self.width)));
    }
}
