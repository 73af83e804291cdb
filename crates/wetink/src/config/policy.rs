//! The settings that can be given for one zone, or at the top of the file for all.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use wetink_core::acl::Rule;
use wetink_core::denial::{DenialSettings, Method};
use wetink_core::sign::Lifetimes;
use wetink_core::tsig::TsigKeys;

use super::remotes::NotifyTarget;
use super::table::Table;
use super::values::Overload;
use super::{KeyPolicy, remotes, set, values};

#[derive(Clone, PartialEq, Eq)]
pub struct Policy {
    pub directory: Option<PathBuf>,
    pub denial: DenialSettings,
    pub overload: Overload,
    pub coarse_prefix_length: u8,
    pub lifetimes: Lifetimes,
    pub keys: KeyPolicy,
    pub allow_transfer: Vec<Rule>,
    pub notify: Vec<NotifyTarget>,
    /// At most one for each address family.
    pub sources: Vec<IpAddr>,
    pub max_transfer_size: u64,
    pub alias_resolvers: Vec<SocketAddr>,
    /// Whether the catalog that the server produces lists the zone.
    pub in_catalog: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            directory: None,
            denial: DenialSettings::default(),
            overload: Overload::default(),
            coarse_prefix_length: 3,
            lifetimes: Lifetimes::default(),
            keys: KeyPolicy::default(),
            allow_transfer: Vec::new(),
            notify: Vec::new(),
            sources: Vec::new(),
            max_transfer_size: 1 << 30,
            alias_resolvers: Vec::new(),
            in_catalog: true,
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
        self.read_secondaries(table, keys);
        set(&mut self.in_catalog, table.get("in-catalog"));
        set(&mut self.max_transfer_size, table.parse("max-transfer-size", values::octets));
        set(&mut self.alias_resolvers, table.list("alias-resolvers", values::socket_address));
        read_lifetimes(&mut self.lifetimes, table);
        self
    }

    /// Reads who may transfer the zone, and who is told of its changes.
    pub(super) fn read_secondaries(&mut self, table: &mut Table<'_>, keys: &TsigKeys) {
        set(&mut self.allow_transfer, remotes::transfer_rules(table, keys));
        set(&mut self.notify, remotes::notify_targets(table, keys));
        set(&mut self.sources, remotes::sources(table));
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
