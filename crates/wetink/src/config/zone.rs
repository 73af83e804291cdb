//! The settings of one zone.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::acl::Acl;
use wetink_core::computed::Pool;
use wetink_core::denial::Denial;
use wetink_core::tsig::TsigKeys;
use wetink_core::zone::Zone;
use wetink_wire::{Name, NameBuf, ZoneName};

use super::table::Table;
use super::{
    ComputedConfig, ComputedIndex, Peer, Policy, PoolConfig, RangeConfig, remotes, values,
};
use crate::diagnostic::KeptLine;

/// The parts that many zones have in common are shared.
#[derive(Clone, PartialEq, Eq)]
pub struct ZoneConfig {
    pub name: ZoneName,
    pub source: ZoneSource,
    pub role: Role,
    pub acl: Arc<Acl>,
    pub policy: Arc<Policy>,
    /// The ranges and pools that lie in it, if any do.
    pub computed: Option<Arc<ComputedConfig>>,
    /// For a catalog: those that may lie in its members.
    pub computed_for_members: Option<Arc<ComputedIndex>>,
}

/// Where a zone's records come from.
#[derive(Clone, PartialEq, Eq)]
pub enum ZoneSource {
    File(ZoneFile),
    Primaries(Arc<[Peer]>),
    /// It is a catalog of these zones. `None` means that they are not known yet.
    CatalogOf(Option<Arc<BTreeSet<ZoneName>>>),
}

#[derive(Clone, PartialEq, Eq)]
pub struct ZoneFile {
    pub path: PathBuf,
    /// The `directory` setting.
    pub directory: Option<PathBuf>,
}

impl ZoneFile {
    /// What `$INCLUDE` paths are relative to.
    pub fn include_dir(&self) -> &Path {
        self.directory.as_deref().or(self.path.parent()).unwrap_or(Path::new(""))
    }
}

/// Why the server has a zone.
#[derive(Clone, PartialEq, Eq)]
pub enum Role {
    /// It is a `[[zone]]` of the settings.
    Listed,
    /// It is a `[[catalog]]`, whose members get its settings.
    FollowedCatalog,
    Member(Membership),
    /// It is the `[produce-catalog]` of the settings.
    ProducedCatalog,
    /// It was created through the API.
    Created,
}

/// The settings at the top of the file, which are all that a created zone has.
pub struct ZoneDefaults {
    pub acl: Arc<Acl>,
    pub policy: Arc<Policy>,
    pub computed: Option<Arc<ComputedIndex>>,
}

impl ZoneDefaults {
    pub(super) fn new(policy: Policy, computed: Option<Arc<ComputedIndex>>) -> Self {
        let acl = Acl { transfer: policy.allow_transfer.clone(), ..Acl::default() };
        Self { acl: Arc::new(acl), policy: Arc::new(policy), computed }
    }

    /// The settings of a created zone whose first version is in the file at `path`.
    pub fn created(&self, name: ZoneName, path: PathBuf) -> ZoneConfig {
        ZoneConfig {
            computed: self.computed.as_ref().and_then(|index| index.for_zone(name.as_name())),
            name,
            source: ZoneSource::File(ZoneFile { path, directory: None }),
            role: Role::Created,
            acl: self.acl.clone(),
            policy: self.policy.clone(),
            computed_for_members: None,
        }
    }
}

/// A member zone's place in its catalog (RFC 9432 §4.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    pub catalog: ZoneName,
    /// Its unique label there.
    pub id: Box<[u8]>,
}

impl ZoneConfig {
    pub const INSTEAD_OF_A_RANGE: &str = "write the names into the zone with $GENERATE, or give each server the range and an unsigned transfer";

    pub(super) fn read(
        table: &mut Table<'_>,
        role: Role,
        defaults: &Policy,
        keys: &TsigKeys,
    ) -> Option<Self> {
        table.require("name", "add the zone's name, such as `name = \"example.com\"`");
        let name = table.parse("name", values::zone_name);
        let policy = defaults.clone().read(table, keys);
        let apex = name.as_ref().map_or(Name::ROOT, NameBuf::as_name);
        let path = table.path("file");
        let primaries = remotes::primaries(table, keys);
        let mut acl = Acl {
            transfer: policy.allow_transfer.clone(),
            update: remotes::update_rules(table, keys, apex).unwrap_or_default(),
            notify: remotes::notify_rules(table, keys).unwrap_or_default(),
        };
        let source = if table.has("primaries") || role == Role::FollowedCatalog {
            check_secondary(table);
            acl.notify.extend(primaries.iter().flatten().flat_map(Peer::notify_rules));
            ZoneSource::Primaries(primaries?.into())
        } else {
            table.require(
                "file",
                "add the zone's file, such as `file = \"example.com.zone\"`, or its `primaries`",
            );
            ZoneSource::File(ZoneFile { path: path?, directory: policy.directory.clone() })
        };
        Some(Self {
            name: name?.into(),
            source,
            role,
            acl: Arc::new(acl),
            policy: Arc::new(policy),
            computed: None,
            computed_for_members: None,
        })
    }

    pub(super) fn read_produced_catalog(
        table: &mut Table<'_>,
        defaults: &Policy,
        keys: &TsigKeys,
    ) -> Option<Self> {
        table.require("name", "add the catalog's name, such as `name = \"catalog.invalid\"`");
        let name = table.parse("name", values::zone_name);
        let mut policy = defaults.clone();
        policy.read_secondaries(table, keys);
        if policy.allow_transfer.is_empty() {
            let hint = "add a rule here, or at the top of the file so that the zones get it too";
            table.refuse("allow-transfer", "no secondary may transfer the catalog", hint);
        }
        // A catalog has no signatures, and consumers need not answer questions for its serial.
        policy.allow_transfer.iter_mut().for_each(|rule| rule.signed = false);
        policy.notify.iter_mut().for_each(|target| target.checks_serial = false);
        Some(Self {
            name: name?.into(),
            source: ZoneSource::CatalogOf(None),
            role: Role::ProducedCatalog,
            acl: Arc::new(Acl { transfer: policy.allow_transfer.clone(), ..Acl::default() }),
            policy: Arc::new(policy),
            computed: None,
            computed_for_members: None,
        })
    }

    /// Uses the memory of `other` for the parts that are equal.
    pub(super) fn share_with(&mut self, other: &Self) {
        if self.acl == other.acl {
            self.acl = other.acl.clone();
        }
        if self.policy == other.policy {
            self.policy = other.policy.clone();
        }
        if self.is_secondary() && self.source == other.source {
            self.source = other.source.clone();
        }
    }

    /// The settings of a zone that this catalog lists under the label `id`.
    pub fn member(&self, name: ZoneName, id: Box<[u8]>) -> Self {
        let role = Role::Member(Membership { catalog: self.name.clone(), id });
        let computed =
            self.computed_for_members.as_ref().and_then(|index| index.for_zone(name.as_name()));
        Self { name, role, computed, computed_for_members: None, ..self.clone() }
    }

    pub fn apex(&self) -> Name<'_> {
        self.name.as_name()
    }

    /// Only a primary zone has one.
    pub fn file(&self) -> Option<&ZoneFile> {
        match &self.source {
            ZoneSource::File(file) => Some(file),
            ZoneSource::Primaries(_) | ZoneSource::CatalogOf(_) => None,
        }
    }

    pub fn primaries(&self) -> &[Peer] {
        match &self.source {
            ZoneSource::Primaries(primaries) => primaries,
            ZoneSource::File(_) | ZoneSource::CatalogOf(_) => &[],
        }
    }

    pub fn is_secondary(&self) -> bool {
        matches!(self.source, ZoneSource::Primaries(_))
    }

    pub fn is_catalog(&self) -> bool {
        self.is_followed_catalog() || self.is_produced_catalog()
    }

    pub fn is_followed_catalog(&self) -> bool {
        self.role == Role::FollowedCatalog
    }

    pub fn is_produced_catalog(&self) -> bool {
        self.role == Role::ProducedCatalog
    }

    pub fn is_created(&self) -> bool {
        self.role == Role::Created
    }

    pub fn is_member(&self) -> bool {
        matches!(self.role, Role::Member(_))
    }

    /// A catalog has no keys, so its rules are only for its members.
    pub fn has_signed_transfers(&self) -> bool {
        self.acl.has_signed_transfers() && !self.is_catalog()
    }

    pub fn pools(&self) -> &[Arc<PoolConfig>] {
        self.computed.as_ref().map_or(&[], |computed| &computed.pools)
    }

    pub fn pool(&self, name: &ZoneName) -> Option<&Pool> {
        self.pools().iter().map(|config| &*config.pool).find(|pool| pool.name == *name)
    }

    /// The line of each range that a secondary without keys would deny, and a message about it.
    pub fn ranges_beside_signed_transfers(&self) -> Vec<(&KeptLine, String)> {
        let computed = self.computed.iter().filter(|_| self.has_signed_transfers());
        let halves = computed.flat_map(|computed| computed.range_halves());
        let message = |config: &RangeConfig| {
            format!(
                "the range {} lies in {}, whose secondaries take it signed and would deny its names",
                config.range.network, self.name
            )
        };
        halves.map(|config| (&config.line, message(config))).collect()
    }

    /// The largest TTL of `zone`, and of what the settings add to it.
    pub fn max_ttl(&self, zone: &Zone) -> u32 {
        let computed = self.computed.as_deref().map_or(0, ComputedConfig::max_ttl);
        zone.statistics().max_ttl.max(computed)
    }

    /// The address that requests to `peer` are sent from, unless the system is to choose.
    pub fn source_for(&self, peer: IpAddr) -> Option<IpAddr> {
        self.policy.sources.iter().copied().find(|source| source.is_ipv4() == peer.is_ipv4())
    }

    /// The servers whose serials are checked: those in `notify` and, with signed transfers, those
    /// in `name-servers`.
    pub fn secondaries(&self) -> Vec<SocketAddr> {
        let notified = self.policy.notify.iter().filter(|target| target.checks_serial);
        let mut addresses: Vec<SocketAddr> = notified.map(|target| target.peer.address).collect();
        if self.has_signed_transfers() {
            let is_new = |address: &&SocketAddr| self.notify_target(**address).is_none();
            addresses.extend(self.policy.keys.name_servers.iter().filter(is_new));
        }
        addresses
    }

    pub fn notify_target(&self, address: SocketAddr) -> Option<&Peer> {
        self.policy.notify.iter().map(|target| &target.peer).find(|peer| peer.address == address)
    }

    /// The folder of keys that the zone follows, if it has none of its own.
    pub fn followed_folder(&self) -> Option<&Path> {
        self.policy.keys.folder.as_deref().filter(|_| !self.is_catalog())
    }

    pub fn denial_for(&self, zone: &Zone) -> Result<Denial> {
        self.policy.denial.resolve(zone).with_context(|| {
            let method = values::METHODS.name_of(self.policy.denial.method);
            format!("the zone {} does not fit its settings for `{method}` denial", self.name)
        })
    }

    /// By default a secondary does not: a second signer with its own key makes the zone bogus.
    pub fn generates_keys(&self) -> bool {
        self.policy.keys.generate.unwrap_or(!self.is_secondary())
    }
}

fn check_secondary(table: &Table<'_>) {
    table.require("primaries", "add where it comes from, such as `primaries = [\"192.0.2.1\"]`");
    for (key, hint) in [
        ("file", "its copy is kept in the state folder"),
        ("allow-update", "send them to the primary"),
    ] {
        if table.has(key) {
            table.refuse(key, &format!("a secondary zone has no `{key}`"), hint);
        }
    }
    if table.is_empty_list("primaries") {
        table.refuse("primaries", "there is no primary", "add one");
    }
}
