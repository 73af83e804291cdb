//! Turns the set-up of BIND or Knot into one for wetink. Nothing of the old server's is changed.
//!
//! `bind` and `knot` read the old settings as `statement`s, and translate them into a `plan`.
//! `folder` writes that out, with the zones' records and keys.

mod access;
mod bind;
mod folder;
mod includes;
mod knot;
mod plan;
mod report;
mod statement;
mod tools;
mod zone_copy;
mod zone_keys;

use std::path::Path;

use anyhow::Result;
use folder::Folder;
use report::Report;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum OldServer {
    /// BIND 9
    Bind,
    /// Knot DNS 3
    Knot,
}

/// Reads the old server's settings in `file`, and fills the folder `into`.
pub fn run(server: OldServer, file: &Path, into: &Path) -> Result<Report> {
    let settings = match server {
        OldServer::Bind => bind::parse(file)?,
        OldServer::Knot => knot::parse(file)?,
    };
    let folder = Folder::create(into)?;
    let mut plan = match server {
        OldServer::Bind => bind::translate(&settings, file, folder.tools()),
        OldServer::Knot => knot::translate(&settings, folder.tools()),
    };
    for statement in settings.unread() {
        plan.omit(statement, statement.description());
    }
    folder.write(plan)
}
