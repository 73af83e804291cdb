//! Key signing requests (KSR) and signed key responses (SKR), as Knot's `keymgr` and BIND's
//! `dnssec-ksr` exchange them. Both are zone files, in which a comment begins each bundle and ends
//! the file. BIND takes no other comment.

use std::fmt::Write;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, ensure};
use data_encoding::HEXLOWER;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use ring::digest;
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::sign::KeyRrset;
use wetink_wire::zonefile::{self, Severity};
use wetink_wire::{Name, Rtype, ZoneName, rdata};

use crate::clock;
use crate::diagnostic::{Diagnostic, Diagnostics, Line};
use crate::record_text::NoIncludes;

const VERSION: &str = "1.0";
const DATE_FORMAT: &str = "%Y%m%d%H%M%S";
pub const MAX_FILE_LEN: usize = 8 << 20;
pub const MAX_BUNDLES: usize = 5000;
/// The most records in a bundle. Checking one takes time in proportion to the square of this.
const MAX_RECORDS: usize = 100;
/// The end of the year 9999.
const MAX_TIME: UnixTime = 253_402_300_799;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Request,
    Response,
}

/// How the time of each bundle is written.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum TimeFormat {
    /// Unix seconds. Knot 3.2 misreads any other form without complaint
    Unix,
    /// YYYYMMDDhhmmss, which is all that BIND's `rndc skr -import` takes
    Date,
}

/// The text of a request or a response.
#[derive(Serialize, Deserialize)]
pub struct KsrFile {
    pub path: PathBuf,
    pub text: String,
}

/// The bundles of a file, in order of time. There is at least one, and each has records.
pub struct ParsedKsr {
    pub apex: ZoneName,
    pub bundles: Vec<ParsedBundle>,
}

/// A bundle as a file has it.
pub struct ParsedBundle {
    pub line: usize,
    pub start: UnixTime,
    pub time_format: TimeFormat,
    pub records: Vec<ParsedRecord>,
}

pub struct ParsedRecord {
    pub line: usize,
    pub rtype: Rtype,
    pub ttl: u32,
    pub rdata: Vec<u8>,
}

impl Kind {
    fn word(self) -> &'static str {
        match self {
            Self::Request => "KeySigningRequest",
            Self::Response => "SignedKeyResponse",
        }
    }

    fn allows(self, rtype: Rtype) -> bool {
        let in_response = [Rtype::CDS, Rtype::CDNSKEY, Rtype::RRSIG];
        rtype == Rtype::DNSKEY || (self == Self::Response && in_response.contains(&rtype))
    }
}

impl KsrFile {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut octets = Vec::new();
            std::fs::File::open(path)?.take(MAX_FILE_LEN as u64 + 1).read_to_end(&mut octets)?;
            ensure!(octets.len() <= MAX_FILE_LEN, "it has over {} MiB", MAX_FILE_LEN >> 20);
            ensure!(!octets.contains(&0), "it is in UTF-16, or not text; save it as UTF-8");
            Ok(String::from_utf8_lossy(&octets).trim_start_matches('\u{feff}').to_owned())
        };
        let text = read().with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path: path.to_owned(), text })
    }

    /// Reads it as a file of this kind, for the zone `apex` or else for any one zone.
    pub fn parse(&self, kind: Kind, apex: Option<Name<'_>>) -> Result<ParsedKsr> {
        let (mut bundles, last_line) = self.read_comments(kind)?;
        let mut records = Vec::new();
        let read = zonefile::read(
            &self.path,
            self.text.as_bytes(),
            Some(Name::ROOT),
            &mut NoIncludes,
            |record| {
                let zonefile::Record { owner, ttl, rtype, rdata, place } = record;
                let record =
                    ParsedRecord { line: place.line as usize, rtype, ttl, rdata: rdata.to_vec() };
                records.push((ZoneName::from(owner), record));
            },
        );
        if let Some(problem) =
            read.problems.iter().find(|problem| problem.severity == Severity::Error)
        {
            return Err(self.error_at(
                problem.place.line as usize,
                &problem.message,
                problem.hint.as_deref(),
            ));
        }

        let apex = apex.map(ZoneName::from).or(records.first().map(|(owner, _)| owner.clone()));
        for (owner, record) in records {
            let refuse = |message: &str| Err(self.error_at(record.line, message, None));
            let count = bundles.partition_point(|bundle| bundle.line < record.line);
            let Some(bundle) = bundles[..count].last_mut().filter(|_| record.line < last_line)
            else {
                return refuse("the record is outside the bundles");
            };
            if let Some(apex) = apex.as_ref().filter(|&apex| *apex != owner) {
                return refuse(&format!("the record is for the zone {owner}, not for {apex}"));
            }
            if !kind.allows(record.rtype) {
                return refuse(&format!("a {} has no {} records", kind.word(), record.rtype));
            }
            if bundle.records.len() == MAX_RECORDS {
                return refuse(&format!("the bundle has over {MAX_RECORDS} records"));
            }
            bundle.records.push(record);
        }
        if let Some(empty) = bundles.iter().find(|bundle| bundle.records.is_empty()) {
            return Err(self.error_at(empty.line, "the bundle has no records", None));
        }
        let apex = apex.filter(|_| !bundles.is_empty());
        let apex = apex.ok_or_else(|| self.error_at(last_line, "there is no bundle", None))?;
        Ok(ParsedKsr { apex, bundles })
    }

    /// An error that shows the line with this number.
    pub fn error_at(&self, number: usize, message: &str, hint: Option<&str>) -> Error {
        let text = self.text.lines().nth(number.saturating_sub(1));
        self.error(
            text.map(|text| Line { number, text: text.as_bytes(), columns: None }),
            message,
            hint,
        )
    }

    fn error(&self, line: Option<Line<'_>>, message: &str, hint: Option<&str>) -> Error {
        let diagnostic =
            Diagnostic { severity: Severity::Error, message, hint, path: &self.path, line };
        Diagnostics(vec![diagnostic.to_string()]).into()
    }

    /// The bundles without their records, and the number of the line that ends the file.
    fn read_comments(&self, kind: Kind) -> Result<(Vec<ParsedBundle>, usize)> {
        // No line is quoted from a file of another kind, which may be a private key.
        if !self.text.contains(kind.word()) {
            let hint = match kind {
                Kind::Request => "`wetink keys request` prints one",
                Kind::Response => "`wetink keys sign-request` turns a request into one",
            };
            return Err(self.error(None, &format!("this is not a {}", kind.word()), Some(hint)));
        }
        let mut bundles: Vec<ParsedBundle> = Vec::new();
        let mut last_line = None;
        for (line, text) in (1..).zip(self.text.lines()) {
            let refuse = |message: &str| Err(self.error_at(line, message, None));
            if text.starts_with('$') {
                return refuse("directives are not allowed here");
            }
            let mut words = text.split_whitespace();
            if words.next() != Some(";;") || words.next() != Some(kind.word()) {
                continue;
            }
            if last_line.is_some() {
                return refuse("the file goes on after its end; keep each in a file of its own");
            }
            if words.next() != Some(VERSION) {
                return refuse(&format!("the version of the format is not {VERSION}"));
            }
            let time = words.next().unwrap_or_default();
            if time == "generated" {
                last_line = Some(line);
                continue;
            }
            let Some((start, time_format)) = parse_time(time) else {
                return refuse("expected the bundle's time, in Unix seconds or as YYYYMMDDhhmmss");
            };
            if bundles.last().is_some_and(|previous| start < previous.start) {
                return refuse("the bundle starts before the one above it");
            }
            if bundles.len() == MAX_BUNDLES {
                return refuse(&format!("there are over {MAX_BUNDLES} bundles"));
            }
            bundles.push(ParsedBundle { line, start, time_format, records: Vec::new() });
        }
        let cut_off = || {
            let hint = format!("its last line is `;; {} {VERSION} generated at ...`", kind.word());
            self.error_at(self.text.lines().count(), "the file is cut off", Some(&hint))
        };
        Ok((bundles, last_line.ok_or_else(cut_off)?))
    }
}

impl ParsedBundle {
    /// The line of the record with this data, or else that of the bundle.
    pub fn line_of(&self, rdata: &[u8]) -> usize {
        self.records
            .iter()
            .find(|record| record.rdata == rdata)
            .map_or(self.line, |record| record.line)
    }
}

/// The text of a file with these bundles, each given by its start and its RRsets.
pub fn write<'r>(
    kind: Kind,
    time_format: TimeFormat,
    apex: Name<'_>,
    bundles: impl IntoIterator<Item = (UnixTime, &'r [KeyRrset])>,
    now: UnixTime,
) -> Result<String> {
    let mut text = String::new();
    let word = kind.word();
    for (start, rrsets) in bundles {
        let timestamp = clock::timestamp(start);
        let time = match time_format {
            TimeFormat::Unix => start.to_string(),
            TimeFormat::Date => timestamp.strftime(DATE_FORMAT).to_string(),
        };
        writeln!(text, ";; {word} {VERSION} {time} ({timestamp})")?;
        for KeyRrset { rtype, ttl, records, rrsigs } in rrsets {
            for (rtype, records) in [(*rtype, records), (Rtype::RRSIG, rrsigs)] {
                for record in records {
                    writeln!(text, "{apex} {ttl} IN {rtype} {}", rdata::display(rtype, record))?;
                }
            }
        }
    }
    let version = env!("CARGO_PKG_VERSION");
    writeln!(
        text,
        ";; {word} {VERSION} generated at {} by wetink {version}",
        clock::timestamp(now)
    )?;
    ensure!(
        text.len() <= MAX_FILE_LEN,
        "that would take over {} MiB; use a shorter period",
        MAX_FILE_LEN >> 20
    );
    Ok(text)
}

/// A digest of a request's times and records, by which an operator can tell on the signer's machine
/// that it is the one that the server has made. Key tags are too short for that.
pub fn fingerprint(request: &ParsedKsr) -> String {
    let mut digest = digest::Context::new(&digest::SHA256);
    digest.update(request.apex.as_name().wire());
    for bundle in &request.bundles {
        digest.update(&bundle.start.to_be_bytes());
        digest.update(&(bundle.records.len() as u16).to_be_bytes());
        for record in &bundle.records {
            digest.update(&record.ttl.to_be_bytes());
            digest.update(&(record.rdata.len() as u16).to_be_bytes());
            digest.update(&record.rdata);
        }
    }
    let groups: Vec<String> =
        digest.finish().as_ref().chunks(2).take(8).map(|two| HEXLOWER.encode(two)).collect();
    groups.join(" ")
}

/// No Unix time that matters has 14 digits.
fn parse_time(text: &str) -> Option<(UnixTime, TimeFormat)> {
    if !text.bytes().all(|octet| octet.is_ascii_digit()) {
        return None;
    }
    if text.len() != 14 {
        return Some((text.parse().ok().filter(|&time| time <= MAX_TIME)?, TimeFormat::Unix));
    }
    let time = Offset::UTC.to_timestamp(DateTime::strptime(DATE_FORMAT, text).ok()?).ok()?;
    Some((time.as_second().try_into().ok()?, TimeFormat::Date))
}
