//! The `[[pool]]` tables.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use wetink_core::computed::{ClientRule, GeoTable, MAX_ADDRESSES, Member, Pool, PoolAnswer};

use super::geo_database;
use super::health_check::{HealthCheck, SystemCertificates};
use super::table::Table;
use super::values::{self, Choices, number_in};
use crate::diagnostic::KeptLine;

const DEFAULT_TTL: u32 = 30;
const ANSWERS: Choices<PoolAnswer> = Choices(&[("all", PoolAnswer::All), ("one", PoolAnswer::One)]);
const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];

#[derive(Clone, PartialEq, Eq)]
pub struct PoolConfig {
    pub pool: Arc<Pool>,
    /// Without one, all members count as healthy.
    pub check: Option<Arc<HealthCheck>>,
    /// The line with its name.
    pub line: KeptLine,
}

/// What the pools of one settings file share.
struct PoolReader {
    /// Whether the settings name a location database, usable or not.
    has_geo_database: bool,
    geo: Option<Arc<GeoTable>>,
    system_certificates: SystemCertificates,
}

pub(super) fn read_all(top: &mut Table<'_>) -> Vec<PoolConfig> {
    let mut reader = PoolReader {
        has_geo_database: top.has("geo-database"),
        geo: top.file("geo-database", geo_database::read).map(Arc::new),
        system_certificates: SystemCertificates::default(),
    };
    let pools = top.tables("pool", |table| reader.read(table)).unwrap_or_default();
    let mut names = HashSet::new();
    for PoolConfig { pool, line, .. } in &pools {
        if !names.insert(&pool.name) {
            let message = format!("the pool {} is listed twice", pool.name);
            top.refuse_at(line, &message, "put all of its members into one, whatever their family");
        }
    }
    pools
}

impl PoolReader {
    fn read(&mut self, table: &mut Table<'_>) -> Option<PoolConfig> {
        table.require(
            "name",
            "add the name that it answers for, such as `name = \"www.example.com\"`",
        );
        refuse_top_level_settings(table);
        let name = table.parse("name", values::zone_name);
        let ttl = table.parse("ttl", values::ttl).unwrap_or(DEFAULT_TTL);
        let answer = table.parse("answer", |text| ANSWERS.parse(text)).unwrap_or_default();
        let check =
            table.table("check", |table| HealthCheck::read(table, &mut self.system_certificates));
        let members = self.read_members(table);
        let uses_locations = members.iter().flat_map(|member| &member.clients).any(is_location);
        let geo = self.geo.clone().filter(|_| uses_locations);
        Some(PoolConfig {
            pool: Arc::new(Pool { name: name?.into(), ttl, answer, members, geo }),
            check: check.flatten().map(Arc::new),
            line: table.line_of("name"),
        })
    }

    fn read_members(&self, table: &mut Table<'_>) -> Vec<Member> {
        const HINT: &str = "add its addresses, such as `members = [\"192.0.2.1\", \"192.0.2.2\"]`";
        table.require("members", HINT);
        if table.is_empty_list("members") {
            table.refuse("members", "the pool has no member", HINT);
        }
        let mut addresses = HashSet::<IpAddr>::new();
        let members = table.tables_or_short("members", "address", |table| {
            let member = self.read_member(table)?;
            if !addresses.insert(member.address) {
                let message = format!("the member {} is listed twice", member.address);
                table.refuse("address", &message, "list all of its clients in one `for`");
            }
            Some(member)
        });
        if addresses.len() > MAX_ADDRESSES {
            let message = format!("the pool has more than {MAX_ADDRESSES} members");
            table.refuse("members", &message, "no message has room for more");
        }
        members.unwrap_or_default()
    }

    fn read_member(&self, table: &mut Table<'_>) -> Option<Member> {
        table.require("address", "add the member's address, such as `address = \"192.0.2.1\"`");
        let address = table.parse("address", values::address);
        let clients = table.list("for", client_rule).unwrap_or_default();
        if !self.has_geo_database && clients.iter().any(is_location) {
            let hint = "name one at the top, as in `geo-database = \"GeoLite2-Country.mmdb\"`";
            table.refuse("for", "a country or continent needs a location database", hint);
        }
        let weight = table.parse("weight", number_in(1..=1_000_000)).unwrap_or(1);
        let is_backup = table.get("backup").unwrap_or(false);
        Some(Member { address: address?, clients, weight, is_backup })
    }
}

/// A setting that is added at the end of the file lands in the last table.
pub(super) fn refuse_top_level_settings(table: &mut Table<'_>) {
    for key in ["geo-database", "alias-resolvers"] {
        table.refuse_misplaced(key, "it belongs at the top of the file, before any table");
    }
}

fn is_location(rule: &ClientRule) -> bool {
    !matches!(rule, ClientRule::Network(_))
}

fn client_rule(text: &str) -> Result<ClientRule, String> {
    if let Some(country) = text.strip_prefix("country:") {
        let code = geo_database::code(country).ok_or("expected two letters, as in `country:DE`")?;
        return Ok(ClientRule::Country(code));
    }
    if let Some(continent) = text.strip_prefix("continent:") {
        let is_known = CONTINENTS.iter().any(|known| known.eq_ignore_ascii_case(continent));
        let code = geo_database::code(continent).filter(|_| is_known);
        return code
            .map(ClientRule::Continent)
            .ok_or_else(|| format!("the continents are {}", CONTINENTS.join(", ")));
    }
    values::network(text).or(Err("expected a network, `country:DE` or `continent:EU`"))?;
    values::exact_network(text).map(ClientRule::Network)
}
