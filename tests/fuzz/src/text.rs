//! Zone files in memory.

use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use wetink_wire::zonefile::{self, Files, Record, Severity, Summary};
use wetink_wire::{Name, rdata};

/// Divides a text into files, which `$INCLUDE` knows as `0`, `1` and so on.
pub const FORM_FEED: u8 = 0x0c;

/// Few enough that includes of includes stay quick.
const MAX_OPENS: usize = 16;

struct Parts<'a> {
    text: &'a [u8],
    opens: usize,
}

impl Files for Parts<'_> {
    fn open(&mut self, path: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        self.opens += 1;
        let index = path.to_str().and_then(|name| name.parse().ok());
        let index = index.filter(|_| self.opens <= MAX_OPENS).ok_or(io::ErrorKind::NotFound)?;
        let part = part(self.text, index).ok_or(io::ErrorKind::NotFound)?;
        Ok((index.to_string().into(), Box::new(Cursor::new(part.to_vec()))))
    }
}

/// One of the files in `text`.
pub fn part(text: &[u8], index: usize) -> Option<&[u8]> {
    text.split(|&octet| octet == FORM_FEED).nth(index)
}

/// Reads the first file in `text`.
pub fn read(text: &[u8], origin: Name<'_>, each: impl FnMut(Record<'_>)) -> Summary {
    let first = part(text, 0).unwrap_or_default();
    let mut parts = Parts { text, opens: 0 };
    zonefile::read(Path::new("0"), first, Some(origin), &mut parts, each)
}

/// Reads a text that must have no errors.
pub fn read_valid(text: &str, origin: Name<'_>, each: impl FnMut(Record<'_>)) {
    let Summary { problems, .. } = read(text.as_bytes(), origin, each);
    let is_valid = problems.iter().all(|problem| problem.severity < Severity::Error);
    assert!(is_valid, "{text}\n{problems:?}");
}

/// Panics unless `record` prints as plain ASCII that reads back to the same octets.
pub fn assert_prints_faithfully(record: Record<'_>) {
    let Record { owner, ttl, rtype, rdata, .. } = record;
    let line = format!("{owner} {ttl} {rtype} {}", rdata::display(rtype, rdata));
    assert!(line.bytes().all(|octet| matches!(octet, b' '..=b'~')), "{line:?}");
    let mut count = 0;
    read_valid(&line, Name::ROOT, |back| {
        let read = (back.owner.wire(), back.ttl, back.rtype, back.rdata);
        assert_eq!(read, (owner.wire(), ttl, rtype, rdata), "{line}");
        count += 1;
    });
    assert_eq!(count, 1, "{line}");
}
