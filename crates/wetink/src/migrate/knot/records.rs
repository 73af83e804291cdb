//! Gets a zone's latest records out of Knot's file and journal.
//!
//! How the two go together depends on several settings. So a Knot of our own loads the zone, from a
//! copy of the journal. It has no address, no other server to talk to, and writes no zone file.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use wetink_wire::Name;

use super::Translator;
use crate::config::{ZoneFile, values};
use crate::migrate::statement::Scopes;
use crate::migrate::tools::{POLL_INTERVAL, TIMEOUT, Tools};

impl Translator<'_> {
    /// None if the zone has neither a file at `path` nor a journal.
    pub(super) fn latest_records(
        &mut self,
        settings: &Scopes<'_>,
        apex: Name<'_>,
        path: PathBuf,
    ) -> Result<Option<ZoneFile>> {
        let path = match self.journal_with(apex)? {
            Some(journal) => load_in_knot(self.tools, settings, apex, &path, &journal)?,
            None if path
                .try_exists()
                .with_context(|| format!("cannot read {}", path.display()))? =>
            {
                path
            }
            None => return Ok(None),
        };
        Ok(Some(ZoneFile { path, directory: None }))
    }

    /// The copy of the journal's database, if that has the zone.
    fn journal_with(&mut self, apex: Name<'_>) -> Result<Option<PathBuf>> {
        let Some(journal) = self.copy_of(&self.journal_db.clone())? else { return Ok(None) };
        if self.journal_zones.is_none() {
            let args = ["-D".into(), journal.clone().into(), "-z".into()];
            let printed = fs::read_to_string(self.tools.run("kjournalprint", &args)?)?;
            let names = printed.lines().filter_map(|line| values::zone_name(line.trim()).ok());
            self.journal_zones = Some(names.map(|name| name.to_string()).collect());
        }
        let has_zone =
            self.journal_zones.as_ref().is_some_and(|zones| zones.contains(&apex.to_string()));
        Ok(has_zone.then_some(journal))
    }
}

/// Returns the path of a zone file with what Knot has loaded.
fn load_in_knot(
    tools: &Tools,
    settings: &Scopes<'_>,
    apex: Name<'_>,
    file: &Path,
    journal: &Path,
) -> Result<PathBuf> {
    // The path of its socket must be short, which that of the new folder may not be.
    let home = tempfile::tempdir().context("cannot make a temporary folder")?;
    let home = home.path();
    let file = std::path::absolute(file)?.display().to_string().replace('%', "%%");
    let mut text = format!(
        "server:\n  rundir: \"{0}\"\n  background-workers: 1\n  udp-workers: 1\n  tcp-workers: 1\n\
         log:\n  - target: stderr\n    any: error\n\
         database:\n  storage: \"{0}\"\n  journal-db: \"{1}\"\n\
         zone:\n  - domain: \"{apex}\"\n    file: \"{file}\"\n    zonefile-sync: -1\n",
        home.display(),
        journal.display()
    );
    for name in ["zonefile-load", "journal-content"] {
        text.extend(settings.value(name).map(|value| format!("    {name}: {value}\n")));
    }
    let settings = home.join("knot.conf");
    fs::write(&settings, text)?;

    let mut server = tools.start("knotd", &["-c".into(), settings.clone().into()])?;
    let knotc = |words: &[&str]| {
        let words = words.iter().map(OsString::from);
        let args: Vec<OsString> =
            ["-c".into(), settings.clone().into()].into_iter().chain(words).collect();
        tools.run("knotc", &args)
    };
    // It takes commands once it has loaded its zones.
    let deadline = Instant::now() + TIMEOUT;
    while knotc(&["status"]).is_err() {
        ensure!(!server.poll_finished()? && Instant::now() < deadline, "knotd does not load it");
        thread::sleep(POLL_INTERVAL);
    }
    let printed = knotc(&["zone-read", &apex.to_string()])?;

    let path = tools.new_path();
    let mut writer = BufWriter::new(File::create(&path)?);
    for line in BufReader::new(File::open(printed)?).lines() {
        // Each record comes after the zone's name in brackets.
        let line = line?;
        writeln!(writer, "{}", line.split_once("] ").map_or(&*line, |(_, record)| record))?;
    }
    writer.flush()?;
    Ok(path)
}
