//! The settings of one zone.

use std::path::PathBuf;

use anyhow::{Context, Result};
use wetink_core::acl::{Acl, Rule};
use wetink_core::denial::{Denial, DenialSettings, Method};
use wetink_core::sign::Lifetimes;
use wetink_core::tsig::TsigKeys;
use wetink_core::zone::Zone;
use wetink_wire::{Name, NameBuf};

use super::table::Table;
use super::values::Overload;
use super::{KeyPolicy, Peer, remotes, set, values};
use crate::zone_file::ZoneFile;

#[derive(Clone)]
pub struct ZoneConfig {
    /// In lower case.
    pub name: NameBuf,
    pub origin: ZoneSource,
    pub role: Role,
    pub acl: Acl,
    pub policy: Policy,
}

/// Where a zone's content comes from.
#[derive(Clone)]
pub enum ZoneSource {
    File(ZoneFile),
    Primaries(Vec<Peer>),
}

/// Why the server has a zone.
#[derive(Clone, PartialEq, Eq)]
pub enum Role {
    /// The settings list it.
    Listed,
    /// It lists other zones, and its settings are theirs too.
    Catalog,
    Member {
        catalog: Box<NameBuf>,
        id: Vec<u8>,
    },
}

impl Role {
    /// Whether a zone drops what it has when it gets the role `next` (RFC 9432 §5.4).
    pub fn starts_afresh_as(&self, next: &Self) -> bool {
        match (self, next) {
            (Self::Member { id, .. }, Self::Member { id: next, .. }) => id != next,
            _ => (*self == Self::Catalog) != (*next == Self::Catalog),
        }
    }
}

/// What can be set for one zone, or at the top of the file for all.
#[derive(Clone)]
pub struct Policy {
    pub directory: Option<PathBuf>,
    pub denial: DenialSettings,
    pub overload: Overload,
    pub coarse_prefix_length: u8,
    pub lifetimes: Lifetimes,
    pub keys: KeyPolicy,
    pub allow_transfer: Vec<Rule>,
    pub notify: Vec<Peer>,
    pub max_transfer_size: u64,
}

impl ZoneConfig {
    pub(super) fn read(
        table: &mut Table<'_>,
        role: Role,
        defaults: &Policy,
        keys: &TsigKeys,
    ) -> Option<Self> {
        table.require("name", "add the zone's name, such as `name = \"example.com\"`");
        let (name, policy) =
            (table.parse("name", values::zone_name), defaults.clone().read(table, keys));
        let apex = name.as_ref().map_or(Name::ROOT, NameBuf::as_name);
        let (path, primaries) = (table.path("file"), remotes::peers(table, "primaries", keys));
        let mut access = Acl {
            transfer: policy.allow_transfer.clone(),
            update: remotes::rules(table, "allow-update", keys, Some(apex)).unwrap_or_default(),
            notify: remotes::rules(table, "allow-notify", keys, None).unwrap_or_default(),
        };
        let origin = if table.has("primaries") || role == Role::Catalog {
            table.require(
                "primaries",
                "add where it comes from, such as `primaries = [\"192.0.2.1\"]`",
            );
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
            access.notify.extend(primaries.iter().flatten().flat_map(Peer::notify_rules));
            ZoneSource::Primaries(primaries?)
        } else {
            table.require(
                "file",
                "add the zone's file, such as `file = \"example.com.zone\"`, or its `primaries`",
            );
            ZoneSource::File(ZoneFile::new(path?, policy.directory.clone()))
        };
        Some(Self { name: name?, origin, role, acl: access, policy })
    }

    /// The settings of a zone that this catalog lists.
    pub fn member(&self, name: NameBuf, id: Vec<u8>) -> Self {
        Self {
            name,
            role: Role::Member { catalog: Box::new(self.name.clone()), id },
            ..self.clone()
        }
    }

    pub fn primaries(&self) -> &[Peer] {
        match &self.origin {
            ZoneSource::Primaries(primaries) => primaries,
            ZoneSource::File(_) => &[],
        }
    }

    pub fn is_secondary(&self) -> bool {
        !self.primaries().is_empty()
    }

    pub fn denial_for(&self, zone: &Zone) -> Result<Denial> {
        let (name, method) = (&self.name, values::METHODS.name_of(self.policy.denial.method));
        let context = || format!("the zone {name} does not fit its settings for `{method}` denial");
        self.policy.denial.resolve(zone).with_context(context)
    }

    /// A second signer that made a key of its own would make the zone bogus.
    pub fn generates_keys(&self) -> bool {
        self.policy.keys.generate.unwrap_or(!self.is_secondary())
    }
}

impl Default for Policy {
    fn default() -> Self {
        let (directory, denial, overload, lifetimes, keys, allow_transfer, notify) =
            Default::default();
        Self {
            directory,
            denial,
            overload,
            coarse_prefix_length: 3,
            lifetimes,
            keys,
            allow_transfer,
            notify,
            max_transfer_size: 1 << 30,
        }
    }
}

impl Policy {
    pub fn coarse_prefix(&self) -> Option<u8> {
        (self.overload == Overload::Coarse).then_some(self.coarse_prefix_length)
    }

    /// Why the settings for denial do not go together, if they do not.
    pub fn conflict(&self) -> Option<&'static str> {
        let spanless = matches!(self.denial.method, Method::Compact | Method::Nsec3);
        let why =
            "`coarse` widens a span over neighbouring names, and `compact` and `nsec3` have none";
        self.denial.conflict().or((spanless && self.overload == Overload::Coarse).then_some(why))
    }

    pub(super) fn read(mut self, table: &mut Table<'_>, keys: &TsigKeys) -> Self {
        self.directory = table.path("directory").or(self.directory);
        let inherited = self.conflict();
        read_denial(&mut self.denial, table);
        set(&mut self.overload, table.parse("overload", |text| values::OVERLOADS.parse(text)));
        set(
            &mut self.coarse_prefix_length,
            table.parse("coarse-prefix-length", values::number_in(1..=8)),
        );
        if let Some(why) = self.conflict().filter(|_| inherited.is_none()) {
            table.refuse("denial", "the denial settings conflict", why);
        }
        self.keys.read(table);
        set(&mut self.allow_transfer, remotes::rules(table, "allow-transfer", keys, None));
        set(&mut self.notify, remotes::peers(table, "notify", keys));
        set(&mut self.max_transfer_size, table.parse("max-transfer-size", values::octets));
        read_lifetimes(&mut self.lifetimes, table);
        self
    }
}

fn read_denial(denial: &mut DenialSettings, table: &mut Table<'_>) {
    // A zone that names its method does not take the refinements of the default one.
    if let Some(method) = table.parse("denial", |text| values::METHODS.parse(text)) {
        *denial = DenialSettings { method, ..DenialSettings::default() };
    }
    set(&mut denial.alphabet, table.parse("alphabet", |text| values::ALPHABETS.parse(text)));
    denial.max_name_length =
        table.parse("max-name-length", values::max_name_length).or(denial.max_name_length);
    denial.underscore =
        table.parse("underscore", |text| values::UNDERSCORES.parse(text)).or(denial.underscore);
}

fn read_lifetimes(lifetimes: &mut Lifetimes, table: &mut Table<'_>) {
    if let Some(validity) = table.parse("signature-validity", values::period) {
        lifetimes.validity = validity;
        lifetimes.renewal = validity / 2;
        lifetimes.denial_validity = lifetimes.denial_validity.min(validity.div_ceil(2));
    }
    if let Some(renewal) = table.parse("signature-renewal", values::period) {
        lifetimes.renewal = renewal;
        if renewal >= lifetimes.validity {
            let hint = "make it shorter than `signature-validity`; half is usual";
            table.refuse(
                "signature-renewal",
                "signatures would expire before they are renewed",
                hint,
            );
        }
    }
    set(&mut lifetimes.denial_validity, table.parse("denial-validity", values::period));
    set(&mut lifetimes.backdating, table.parse("signature-backdating", values::seconds));
}
