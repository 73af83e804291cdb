//! What a migration has done, and what the operator must do next.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use wetink_wire::NameBuf;

use super::statement::Place;

pub struct Report {
    pub folder: PathBuf,
    /// Those that have been carried over.
    pub zones: Vec<(NameBuf, Signing)>,
    pub omissions: BTreeSet<(Place, String)>,
}

/// How a zone was signed on the old server.
#[derive(PartialEq, Eq)]
pub enum Signing {
    /// With keys that have these DS records.
    Signed(Vec<String>),
    Unsigned,
    /// It is a catalog, or a secondary of which there is no copy.
    Unknown,
}

impl Report {
    fn write_zones(
        &self,
        f: &mut fmt::Formatter<'_>,
        signing: &Signing,
        title: &str,
    ) -> fmt::Result {
        let mut zones = self.zones.iter().filter(|(_, of_zone)| of_zone == signing).peekable();
        if zones.peek().is_some() {
            writeln!(f, "\n{title}")?;
        }
        zones.try_for_each(|(name, _)| writeln!(f, "  {name}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = self.folder.join("wetink.toml");
        let settings = settings.display();
        let plural = if self.zones.len() == 1 { "" } else { "s" };
        writeln!(f, "Wrote {settings}, with {} zone{plural}.", self.zones.len())?;
        if !self.omissions.is_empty() {
            writeln!(f, "\nNot carried over:")?;
        }
        for (place, what) in &self.omissions {
            let what = what.replace(|c: char| c.is_control() && c != '\n', "?");
            writeln!(f, "  {place}: {}", what.replace('\n', "\n      "))?;
        }
        if self.zones.is_empty() {
            return Ok(());
        }
        self.write_zones(
            f,
            &Signing::Unsigned,
            "These zones were unsigned. Each gets a key at the first start, which nobody relies on\n\
             until its parent has the DS:",
        )?;
        self.write_zones(
            f,
            &Signing::Unknown,
            "It is not known whether these zones, or the members of these catalogs, are signed. They\n\
             get keys at the first start, WHICH MAKES A SIGNED ONE BOGUS. See that none has a DS:",
        )?;

        let ds = self.zones.iter().flat_map(|(_, signing)| match signing {
            Signing::Signed(ds) => &ds[..],
            _ => &[],
        });
        let mut ds = ds.peekable();
        if ds.peek().is_some() {
            writeln!(
                f,
                "\nCheck the DS: `dig ZONE DS` must show one of these for each signed zone, or none."
            )?;
        }
        ds.try_for_each(|record| writeln!(f, "  {record}"))?;
        writeln!(
            f,
            "\nNext steps:\n  \
             1. Give {} to the user that wetink is to run as.\n  \
             2. Run `wetink check --config {settings}`.\n  \
             3. Try it beside the old server: `wetink serve --config {settings} --listen 127.0.0.1:5300`.\n  \
             4. List each zone's secondaries in its `notify`, so that its serial moves above theirs.\n  \
             5. Stop the old server. If it has taken updates or changed keys since, migrate anew.\n  \
             6. Run `wetink serve --config {settings}`, or point the systemd unit at that file.",
            self.folder.display()
        )
    }
}
