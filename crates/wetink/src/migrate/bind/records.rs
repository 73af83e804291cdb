//! Gets a zone's latest records out of BIND's file and journal.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use wetink_wire::Name;

use crate::config::ZoneFile;
use crate::migrate::tools::Tools;

/// How a file in the format `raw` begins.
const RAW_HEADER: [u8; 4] = [0, 0, 0, 2];

/// The file itself if it is text and has no journal, and otherwise the two as text.
pub fn latest(apex: Name<'_>, file: ZoneFile, journal: &Path, tools: &Tools) -> Result<ZoneFile> {
    let cannot_read = || format!("cannot read {}", file.path.display());
    ensure!(file.path.metadata().with_context(cannot_read)?.is_file(), cannot_read());
    let mut start = Vec::new();
    let read = File::open(&file.path).and_then(|opened| opened.take(4).read_to_end(&mut start));
    read.with_context(cannot_read)?;
    let is_raw = start == RAW_HEADER;
    if !is_raw && !journal.try_exists()? {
        return Ok(file);
    }
    let format = if is_raw { "raw" } else { "text" };
    let absolute = |path: &Path| std::path::absolute(Path::new(".").join(path));
    // The checks are off, since wetink makes its own, and some of them would ask resolvers.
    let flags =
        format!("-i none -k ignore -n ignore -m ignore -r ignore -f {format} -F text -s full -o -");
    let mut args: Vec<OsString> = flags.split(' ').map(OsString::from).collect();
    args.extend(["-w".into(), absolute(file.include_dir())?.into()]);
    args.extend(["-J".into(), absolute(journal)?.into()]);
    args.extend([apex.to_string().into(), absolute(&file.path)?.into()]);
    Ok(ZoneFile { path: tools.run("named-compilezone", &args)?, directory: None })
}
