//! Knot's ACLs.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};
use wetink_wire::{Name, NameBuf};

use super::Translator;
use crate::config::values;
use crate::migrate::access::{Networks, Rule};
use crate::migrate::plan::{Peer, key_name};
use crate::migrate::statement::{Scopes, Statement};

/// Requests from these networks, with this key or else without any.
struct Client {
    networks: Networks,
    key: Option<String>,
}

impl<'a> Translator<'a> {
    /// The rules for an `action` that a zone's `acl` settings make.
    pub(super) fn rules(
        &mut self,
        settings: &[&Statement],
        action: &str,
        apex: Name<'_>,
    ) -> Vec<Rule> {
        let mut denials = Vec::new();
        let mut rules = Vec::new();
        for (statement, id) in settings.iter().flat_map(|one| one.values().map(move |id| (one, id)))
        {
            let Some(acl) = self.entry("acl", id) else { continue };
            let actions = acl.values("action");
            // An ACL without an action allows only questions, and so denies every action.
            let denies = acl.is_on("deny") || actions.is_empty();
            let clients = self.clients(&acl);
            if !actions.contains(&action) && !actions.is_empty() {
                continue;
            }
            if denies {
                // A denial of some updates is treated as denying all, which allows less.
                match clients {
                    Ok(clients) => denials.extend(clients),
                    Err(why) => {
                        self.plan.omit(statement, format!("the ACL {id} and all after it: {why}"));
                        break;
                    }
                }
                continue;
            }
            let translate = || -> Result<Vec<Rule>> {
                let mut rules = granted(clients?, &denials);
                for rule in rules.iter_mut().filter(|_| action == "update") {
                    rule.types = acl.values("update-type").into_iter().map(str::to_owned).collect();
                    rule.names = updated_names(&acl, rule.key.as_deref(), apex)?;
                }
                Ok(rules)
            };
            match translate() {
                Ok(granted) => rules.extend(granted),
                Err(why) => self.plan.omit(statement, format!("the ACL {id}, for {action}: {why}")),
            }
        }
        rules
    }

    /// What `automatic-acl` allows the remotes with these IDs.
    pub(super) fn automatic_rules(&self, ids: &[&str]) -> Result<Vec<Rule>> {
        let is_on = |id: &&str| {
            let setting = self.entry("remote", id).and_then(|remote| remote.get("automatic-acl"));
            self.server.is_on("automatic-acl") && setting.is_none_or(Statement::is_on)
        };
        let members =
            |&id| self.entry("remotes", id).map_or(vec![id], |group| group.values("remote"));
        let ids: Vec<&str> = ids.iter().flat_map(members).filter(is_on).collect();
        Ok(granted(self.remotes_as_clients(&ids)?, &[]))
    }

    fn clients(&self, acl: &Scopes<'a>) -> Result<Vec<Client>> {
        ensure!(
            acl.get("protocol").or(acl.get("cert-key")).is_none(),
            "it depends on the protocol or on a certificate"
        );
        let remotes = acl.values("remote");
        if !remotes.is_empty() {
            return self.remotes_as_clients(&remotes);
        }
        let addresses = acl.values("address");
        let listed: Vec<Vec<IpNet>> =
            addresses.iter().map(|text| networks(text)).collect::<Result<_>>()?;
        let networks =
            if addresses.is_empty() { Networks::all() } else { Networks::new(listed.concat()) };
        let client =
            |key: Option<&str>| Client { networks: networks.clone(), key: key.map(key_name) };
        Ok(match &acl.values("key")[..] {
            [] => vec![client(None)],
            keys => keys.iter().map(|key| client(Some(key))).collect(),
        })
    }

    fn remotes_as_clients(&self, ids: &[&str]) -> Result<Vec<Client>> {
        let client = |peer: Peer| Client {
            networks: Networks::new([peer.address.ip().into()]),
            key: peer.key,
        };
        Ok(self.peers(ids)?.into_iter().map(client).collect())
    }
}

/// The rules for those of the clients that the earlier `denials` leave. A rule without a key also
/// admits a request with one, but that client could as well leave its key out.
fn granted(clients: Vec<Client>, denials: &[Client]) -> Vec<Rule> {
    let rule = |Client { networks, key }| {
        let denied = denials.iter().filter(|denial| denial.key == key);
        let denied = Networks::new(denied.flat_map(|denial| denial.networks.iter()));
        Rule { networks: networks.without(&denied), key, ..Rule::default() }
    };
    clients.into_iter().map(rule).filter(|rule| rule.networks != Networks::default()).collect()
}

/// An address, a network, or a range as `FIRST-LAST`.
fn networks(text: &str) -> Result<Vec<IpNet>> {
    let range =
        text.split_once('-').and_then(|(first, last)| first.parse().ok().zip(last.parse().ok()));
    Ok(match range {
        Some((IpAddr::V4(first), IpAddr::V4(last))) => {
            Ipv4Subnets::new(first, last, 0).map(IpNet::from).collect()
        }
        Some((IpAddr::V6(first), IpAddr::V6(last))) => {
            Ipv6Subnets::new(first, last, 0).map(IpNet::from).collect()
        }
        _ => vec![values::network(text).ok().with_context(|| format!("{text} is no IP address"))?],
    })
}

/// The patterns of the names that the ACL lets `key` update. Without any, that is all.
fn updated_names(acl: &Scopes<'_>, key: Option<&str>, apex: Name<'_>) -> Result<Vec<String>> {
    let listed = acl.values("update-owner-name");
    let kind = acl.value("update-owner-match").unwrap_or("sub-or-equal");
    let (texts, origin) = match acl.value("update-owner").unwrap_or("none") {
        "none" => return Ok(Vec::new()),
        "key" => (key.into_iter().collect(), Name::ROOT),
        "zone" => (vec!["@"], apex),
        _ => (listed, apex),
    };
    let mut patterns = Vec::new();
    for text in texts {
        let name = match text {
            "@" => apex.to_buf(),
            _ => NameBuf::from_text(text.as_bytes(), Some(origin))
                .ok()
                .context("a name is not valid")?,
        };
        ensure!(!name.to_string().contains('*'), "wetink's `*` stands for more than Knot's");
        if !name.as_name().is_within(apex) {
            if apex.is_within(name.as_name()) && kind.starts_with("sub") {
                return Ok(Vec::new());
            }
            continue;
        }
        match kind {
            "equal" | "pattern" => patterns.push(name.to_string()),
            "sub" => patterns.push(format!("*.{name}")),
            "sub-or-equal" => patterns.extend([name.to_string(), format!("*.{name}")]),
            _ => bail!("wetink has no match of the kind `{kind}`"),
        }
    }
    ensure!(!patterns.is_empty(), "none of its names is in {apex}");
    Ok(patterns)
}
