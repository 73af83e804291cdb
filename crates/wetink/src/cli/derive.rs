//! `wetink derive`.

use std::io::{self, Write};

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use wetink_core::denial::{Depth, MaxNameLength, Method, Underscore};
use wetink_wire::NameBuf;

use super::shorthand;
use super::source::DenialFlags;
use crate::config::values;

const SPACE_HELP: &str = "The name space: absolute, modified or two-label [default: absolute]";

#[derive(Args)]
#[command(mut_arg("denial", |flag| flag.help(SPACE_HELP)))]
pub struct Derive {
    direction: Direction,
    /// The name, in which `\255{63}` stands for 63 times that octet
    #[arg(allow_hyphen_values = true)]
    name: String,
    /// The zone's name
    #[arg(long, value_name = "NAME", value_parser = values::zone_name)]
    origin: NameBuf,
    /// Print runs of an octet as `\255{63}` too
    #[arg(long)]
    shorthand: bool,
    #[command(flatten)]
    denial: DenialFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Direction {
    /// P, or P' with `--denial modified`
    Predecessor,
    /// S, or S' with `--denial modified`
    Successor,
}

impl Derive {
    pub fn run(self) -> Result<()> {
        let settings = self.denial.settings()?;
        let apex = self.origin.as_name();
        let depth = match settings.method {
            Method::Auto if settings.underscore.is_some() => Depth::One,
            Method::Auto | Method::Absolute => Depth::Any,
            Method::Modified => Depth::One,
            Method::TwoLabel => Depth::Two,
            Method::Compact | Method::Nsec3 => {
                bail!("that method has no name space; try `wetink explain`")
            }
        };
        let name = shorthand::parse(&self.name, Some(apex))?;
        let top = name.as_name().descent_from(apex).next().map(|top| top.first_label());
        let chained = settings.underscore == Some(Underscore::Conventional);
        match settings.max_name_length {
            Some(MaxNameLength::Longest) => {
                bail!("`longest` depends on a zone's names; give a number")
            }
            Some(MaxNameLength::Octets(max)) if usize::from(max) < apex.wire().len() => {
                bail!("{apex} itself is longer than {max} octets");
            }
            _ if chained && top.is_some_and(|top| top.starts_with(b"_")) => {
                bail!(
                    "in a conventional chain the neighbours are a zone's names; try `wetink \
                     explain`"
                );
            }
            _ => {}
        }
        let space = settings.space(depth, apex.wire().len(), 0).arithmetic(apex);
        let derived = match self.direction {
            Direction::Predecessor => space.predecessor(name.as_name().wire()),
            Direction::Successor => space.successor(name.as_name().wire()),
        };
        let derived =
            derived.with_context(|| format!("cannot derive from {name} in the zone {apex}"))?;
        let text = if self.shorthand { format!("{derived:#}") } else { derived.to_string() };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}
