//! Translates Knot's settings.

mod acl;
mod records;
mod signing;
mod syntax;
mod zone;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use syntax::parse;

use super::plan::{Peer, Plan, key_name};
use super::statement::{Block, Scopes, Statement};
use super::tools::Tools;

/// Where Debian's and Knot's own packages keep zones and databases.
const DEFAULT_STORAGE: &str = "/var/lib/knot";
/// The file of an LMDB database, in its folder.
const DATABASE_FILE: &str = "data.mdb";

struct Translator<'a> {
    plan: Plan,
    tools: &'a Tools,
    /// The entries that have an `id`, by their section and that.
    entries: HashMap<(&'a str, &'a str), &'a Statement>,
    server: Scopes<'a>,
    kasp_db: PathBuf,
    journal_db: PathBuf,
    /// Scratch copies of the two databases, once they have been made.
    copies: HashMap<PathBuf, PathBuf>,
    /// The zones that the journal has, once they have been listed.
    journal_zones: Option<HashSet<String>>,
}

pub fn translate(top: &Block, tools: &Tools) -> Plan {
    let database = Scopes::of_sections(top, "database");
    let storage = Path::new(database.value("storage").unwrap_or(DEFAULT_STORAGE));
    database.ignore(&["timer-db", "catalog-db", "journal-db-max-size", "kasp-db-max-size"]);
    let mut translator = Translator {
        plan: Plan::default(),
        tools,
        entries: HashMap::new(),
        server: Scopes::of_sections(top, "server"),
        kasp_db: storage.join(database.value("kasp-db").unwrap_or("keys")),
        journal_db: storage.join(database.value("journal-db").unwrap_or("journal")),
        copies: HashMap::new(),
        journal_zones: None,
    };
    for section in ["acl", "keystore", "mod-onlinesign", "policy", "remote", "remotes", "template"]
    {
        for entry in top.all(section) {
            let id = entry.list().iter().find(|setting| setting.keyword() == "id");
            translator.entries.insert((section, id.map_or("", Statement::value)), entry);
        }
    }
    for key in top.all("key") {
        let settings = key.settings();
        settings.ignore(&["comment"]);
        let [id, secret] = ["id", "secret"].map(|name| settings.value(name).unwrap_or_default());
        translator.plan.add_tsig_key(
            key,
            id,
            settings.value("algorithm").unwrap_or("hmac-sha256"),
            secret,
        );
    }
    translator.server_settings();
    for entry in top.all("zone") {
        let name = entry.settings().value("domain").unwrap_or_default();
        let zone = translator.zone(entry, name);
        translator.plan.add_zone(entry, name, zone);
    }
    translator.plan
}

impl<'a> Translator<'a> {
    fn server_settings(&mut self) {
        self.server.ignore(&[
            "rundir",
            "pidfile",
            "automatic-acl",
            "udp-workers",
            "tcp-workers",
            "background-workers",
        ]);
        for statement in self.server.0.iter().flat_map(|block| block.all("listen")) {
            for text in statement.values() {
                match socket_address(text) {
                    Some(address) => self.plan.listen_on(address),
                    None => self.plan.omit(statement, format!("the listener {text}")),
                }
            }
        }
        for setting in ["identity", "version"] {
            if let Some(statement) = self.server.get(setting) {
                self.plan.set_text(statement, setting, statement.value());
            }
        }
    }

    /// The settings of the entry with this `id`.
    fn entry(&self, section: &str, id: &str) -> Option<Scopes<'a>> {
        let entries: &HashMap<(&str, &str), &'a Statement> = &self.entries;
        let settings = entries.get(&(section, id))?.settings();
        settings.ignore(&["id", "comment"]);
        Some(settings)
    }

    /// The addresses of the remotes, or groups of them, with these IDs.
    fn peers(&self, ids: &[&str]) -> Result<Vec<Peer>> {
        let mut peers = Vec::new();
        for &id in ids {
            for id in self.entry("remotes", id).map_or(vec![id], |group| group.values("remote")) {
                let remote =
                    self.entry("remote", id).with_context(|| format!("there is no remote {id}"))?;
                ensure!(
                    !remote.is_on("tls") && !remote.is_on("quic"),
                    "the remote {id} is encrypted, which needs `tls-name` and `ca-file`"
                );
                for text in remote.values("address") {
                    let address =
                        socket_address(text).with_context(|| format!("{text} is no IP address"))?;
                    peers.push(Peer { address, key: remote.value("key").map(key_name) });
                }
            }
        }
        Ok(peers)
    }

    /// A copy of a database, if there is one. Knot's tools write to each that they open.
    fn copy_of(&mut self, database: &Path) -> Result<Option<PathBuf>> {
        let file = database.join(DATABASE_FILE);
        let cannot_read = || format!("cannot read {}", file.display());
        if !self.copies.contains_key(database) && file.try_exists().with_context(cannot_read)? {
            let copy = self.tools.new_path();
            fs::create_dir(&copy)?;
            fs::copy(&file, copy.join(DATABASE_FILE)).with_context(cannot_read)?;
            self.copies.insert(database.to_owned(), copy);
        }
        Ok(self.copies.get(database).cloned())
    }
}

/// Reads `ADDRESS[@PORT]`.
fn socket_address(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once('@').unwrap_or((text, "53"));
    Some(SocketAddr::new(address.parse().ok()?, port.parse().ok()?))
}
