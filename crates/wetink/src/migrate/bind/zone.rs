//! Translates one `zone` statement.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::Value;
use wetink_wire::Name;

use super::lists::{self, PeerDefaults};
use super::{Translator, records, signing, update_policy};
use crate::config::{ZoneFile, values};
use crate::migrate::access::{self, Element, Matcher, Rule, Translation};
use crate::migrate::plan::{Settings, ZoneKind, ZonePlan, key_name};
use crate::migrate::statement::{self, Scopes, Statement};

impl<'a> Translator<'a> {
    pub(super) fn zone(&mut self, statement: &'a Statement) -> Result<ZonePlan> {
        let name = values::zone_name(statement.value()).map_err(|cause| anyhow!(cause))?;
        let options = statement.settings().within(&self.options);
        let class = statement.word(2);
        ensure!(
            class.is_empty() || class.eq_ignore_ascii_case("in"),
            "wetink has only the class IN"
        );
        let is_catalog = self.is_catalog(name.as_name());
        let kind = match options.value("type").unwrap_or("in-view") {
            "primary" | "master" => ZoneKind::Primary,
            "secondary" | "slave" if is_catalog => ZoneKind::Catalog,
            "secondary" | "slave" => ZoneKind::Secondary,
            other => bail!("wetink has no zones of the type `{other}`"),
        };
        // A catalog is never served. Its members have the server's options.
        let served = if kind == ZoneKind::Catalog { self.options.clone() } else { options.clone() };
        for keyword in ["allow-query", "allow-query-on"] {
            ensure!(self.allows_everyone(&served, keyword), "`{keyword}` restricts it");
        }

        let mut zone = ZonePlan {
            name,
            place: statement.place.clone(),
            kind,
            records: None,
            is_signed_here: false,
            keys: Vec::new(),
            settings: Settings::default(),
        };
        if kind == ZoneKind::Primary {
            self.updates(&options, &mut zone);
        } else {
            self.primaries(&options, &mut zone)?;
        }
        self.transfers(statement, &served, &mut zone);
        options.ignore(&["file", "masterfile-format", "masterfile-style", "inline-signing"]);
        let records = self.records(&options, &zone)?;
        if kind == ZoneKind::Catalog {
            self.check_members_are_open(statement, records.as_ref())?;
        } else {
            zone.records = records;
            self.signing(&options, &mut zone)?;
        }
        Ok(zone)
    }

    fn is_catalog(&mut self, apex: Name<'_>) -> bool {
        let entries = self.options.get("catalog-zones").map_or(&[][..], Statement::list);
        let is_zone = |entry: &&Statement| {
            values::zone_name(entry.value()).is_ok_and(|name| name.as_name() == apex)
        };
        let Some(entry) = entries.iter().find(is_zone) else { return false };
        if entry.block().is_some() {
            self.plan
                .omit(entry, "the members' own primaries: they come from those of the catalog");
        }
        true
    }

    /// A catalog can give its members rules of their own, which wetink ignores.
    fn check_members_are_open(
        &mut self,
        catalog: &Statement,
        copy: Option<&ZoneFile>,
    ) -> Result<()> {
        let Some(copy) = copy else {
            self.plan.omit(catalog, "any `allow-query` and `allow-transfer` in the catalog itself");
            return Ok(());
        };
        let text = String::from_utf8_lossy(&statement::read_file(&copy.path)?).to_ascii_lowercase();
        ensure!(
            !text.contains("allow-query") && !text.contains("allow-transfer"),
            "it has rules for its members, which wetink would ignore"
        );
        Ok(())
    }

    /// None for a secondary of which BIND has no copy.
    fn records(&self, options: &Scopes<'a>, zone: &ZonePlan) -> Result<Option<ZoneFile>> {
        let path = options.value("file").map(|file| self.directory.join(file));
        let is_missing = path.as_ref().is_none_or(|path| matches!(path.try_exists(), Ok(false)));
        if is_missing && zone.kind != ZoneKind::Primary {
            return Ok(None);
        }
        let path = path.context("it has no file")?;
        let journal = match options.value("journal") {
            Some(journal) => self.directory.join(journal),
            None => path.with_added_extension("jnl"),
        };
        let file = ZoneFile { path, directory: Some(self.directory.clone()) };
        records::latest(zone.name.as_name(), file, &journal, self.tools).map(Some)
    }

    fn signing(&mut self, options: &Scopes<'a>, zone: &mut ZonePlan) -> Result<()> {
        let apex = zone.name.as_name();
        let path = options.value("file").map(|file| self.directory.join(file));
        let policy = options.value("dnssec-policy").filter(|&name| name != "none");
        ensure!(
            policy != Some("insecure"),
            "it is on its way to being unsigned; let that end first"
        );
        let is_automatic = options.value("auto-dnssec").is_some_and(|mode| mode != "off");
        zone.is_signed_here = policy.is_some() || is_automatic;
        // Only a policy rolls keys by itself, and the default one does not.
        let mut signing = Settings::default();
        signing.set_lifetime("zsk-lifetime", 0);
        if let Some(policy) = self
            .policies
            .iter()
            .find(|one| policy.is_some_and(|name| name.eq_ignore_ascii_case(one.value())))
        {
            signing::add_policy(policy, &mut signing)?;
        }

        let folder = self.directory.join(options.value("key-directory").unwrap_or_default());
        zone.keys = self.key_folders.keys(&folder, apex)?;
        if let Some(beside) =
            path.as_deref().and_then(Path::parent).filter(|_| zone.keys.is_empty())
        {
            // A zone that is signed by hand usually has its keys beside its file.
            zone.keys = self.key_folders.keys(beside, apex)?;
        }
        if !zone.keys.is_empty() {
            zone.settings.0.extend(signing.0);
        }
        Ok(())
    }

    fn primaries(&mut self, options: &Scopes<'a>, zone: &mut ZonePlan) -> Result<()> {
        let statement =
            options.get("primaries").or(options.get("masters")).context("it has no primaries")?;
        let primaries = self.peers(statement)?;
        ensure!(!primaries.is_empty(), "none of its primaries can be carried over");
        zone.settings.set_list("primaries", primaries);
        let rules = self.rules(options.get("allow-notify"));
        zone.settings.set_list("allow-notify", self.plan.usable_rules(rules));
        Ok(())
    }

    fn updates(&mut self, options: &Scopes<'a>, zone: &mut ZonePlan) {
        let rules = match options.get("update-policy") {
            Some(policy) => {
                let grants = update_policy::rules(policy, zone.name.as_name(), &mut self.plan);
                grants
                    .into_iter()
                    .filter_map(|grant| self.without_excluded(policy, grant))
                    .collect()
            }
            None => self.rules(options.get("allow-update")),
        };
        zone.settings.set_list("allow-update", self.plan.usable_rules(rules));
    }

    fn transfers(&mut self, statement: &'a Statement, options: &Scopes<'a>, zone: &mut ZonePlan) {
        let allowed = options.get("allow-transfer");
        if allowed.is_none() {
            let what = "transfers to everyone, which BIND before 9.20 allows unless it has `allow-transfer`";
            self.plan.omit(statement, what);
        }
        let mut rules = self.rules(allowed);
        if let Some(allowed) = allowed {
            let needs_tls =
                allowed.argument("transport").is_some_and(|name| name.eq_ignore_ascii_case("tls"));
            rules.iter_mut().for_each(|rule| rule.needs_tls = needs_tls);
            if allowed.argument("port").is_some() && !needs_tls {
                self.plan.omit(allowed, "`allow-transfer`: a rule of wetink's cannot name a port");
                rules.clear();
            }
        }
        let has_secondaries = !rules.is_empty();
        zone.settings.set_list("allow-transfer", self.plan.transfer_rules(rules));

        let mode = options.value("notify").unwrap_or("yes");
        let is_for_primaries = ["primary-only", "master-only"].contains(&mode);
        let is_off = ["no", "false", "0"].contains(&mode)
            || (is_for_primaries && zone.kind != ZoneKind::Primary);
        if let Some(also) = options.get("also-notify").filter(|_| !is_off) {
            match self.peers(also) {
                Ok(peers) => zone.settings.set_list("notify", peers),
                Err(why) => self.plan.omit(also, format!("`also-notify`: {why}")),
            }
        }
        if has_secondaries && !is_off && mode != "explicit" {
            self.plan.omit(
                statement,
                "NOTIFY to the servers in the NS records; add their addresses to `notify`",
            );
        }

        let keywords = match zone.kind {
            ZoneKind::Primary => ["notify-source", "notify-source-v6"],
            _ => ["transfer-source", "transfer-source-v6"],
        };
        let sources =
            keywords.iter().filter_map(|keyword| options.value(keyword)?.parse::<IpAddr>().ok());
        let sources = sources.filter(|source| !source.is_unspecified());
        zone.settings.set_list("source", sources.map(|source| source.to_string()).collect());
    }

    fn rules(&mut self, statement: Option<&Statement>) -> Vec<Rule> {
        let Some(statement) = statement else { return Vec::new() };
        let translation = self.translate_list(statement, true);
        self.note_if_narrower(statement, &translation);
        translation.rules
    }

    /// A grant of `update-policy`, for only those addresses whose requests reach the zone.
    fn without_excluded(&mut self, policy: &Statement, grant: Rule) -> Option<Rule> {
        let client = Matcher::Client { networks: grant.networks.clone(), key: grant.key.clone() };
        let mut translation =
            access::translate(&[&self.excluded[..], &[Element::grant(client)]].concat());
        self.note_if_narrower(policy, &translation);
        Some(Rule { networks: translation.rules.pop()?.networks, ..grant })
    }

    fn note_if_narrower(&mut self, statement: &Statement, translation: &Translation) {
        if !translation.is_exact {
            let what = format!(
                "{} may allow less, or nothing: wetink cannot deny a key, or match `localnets`, \
                 destinations and the like",
                statement.description()
            );
            self.plan.omit(statement, what);
        }
    }

    fn peers(&mut self, statement: &Statement) -> Result<Vec<Value>> {
        let mut peers = self.lists.peers(statement, PeerDefaults { port: self.port, key: None })?;
        for peer in peers.iter_mut().filter(|peer| peer.key.is_none()) {
            let servers = self
                .servers
                .iter()
                .filter_map(|server| Some((lists::network(server.value())?, server)));
            let servers = servers.filter(|(network, _)| network.contains(&peer.address.ip()));
            let nearest = servers.max_by_key(|(network, _)| network.prefix_len());
            // The key is in braces or stands alone.
            let keys = nearest.and_then(|(_, server)| server.settings().get("keys"));
            peer.key = keys
                .map(|keys| key_name(keys.list().first().map_or(keys.value(), Statement::keyword)));
        }
        Ok(self.plan.usable_peers(statement, peers))
    }
}
