//! Reads one record in zone file syntax, as settings and key files hold them.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use wetink_core::zone::Record;
use wetink_wire::Name;
use wetink_wire::zonefile::{self, Severity};

/// The record in `text`, which needs no TTL.
pub fn parse(text: &str) -> Result<Record, String> {
    let text = "$TTL 0\n".as_bytes().chain(text.trim_start_matches('\u{feff}').as_bytes());
    let mut records = Vec::new();
    let read = zonefile::read(Path::new(""), text, Some(Name::ROOT), &mut NoIncludes, |record| {
        records.push(Record::new(record.owner, record.rtype, record.ttl, record.rdata));
    });
    if let Some(error) = read.problems.into_iter().find(|found| found.severity == Severity::Error) {
        return Err(error.message);
    }
    match <[Record; 1]>::try_from(records) {
        Ok([record]) => Ok(record),
        Err(_) => Err("expected one record".to_owned()),
    }
}

/// For text that may include no file.
pub struct NoIncludes;

impl zonefile::Files for NoIncludes {
    fn open(&mut self, _: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
