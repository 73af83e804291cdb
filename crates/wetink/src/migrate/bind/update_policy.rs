//! BIND's `update-policy`.

use anyhow::{Context, Result, bail, ensure};
use wetink_wire::{Name, NameBuf};

use crate::migrate::access::{Networks, Rule};
use crate::migrate::plan::{Plan, key_name};
use crate::migrate::statement::Statement;

/// A grant that names no types has all but SOA and NS. A rule cannot say that, so it lists these.
const USUAL_TYPES: [&str; 17] = [
    "A", "AAAA", "CAA", "CNAME", "DHCID", "DNAME", "DS", "HINFO", "HTTPS", "MX", "NAPTR", "PTR",
    "SRV", "SSHFP", "SVCB", "TLSA", "TXT",
];

pub fn rules(policy: &Statement, apex: Name<'_>, plan: &mut Plan) -> Vec<Rule> {
    if policy.block().is_none() {
        plan.omit(policy, "`update-policy local`: its key exists only while BIND runs");
    }
    let mut rules = Vec::new();
    let mut denied: Vec<String> = Vec::new();
    for entry in policy.list() {
        let key = key_name(entry.value());
        if entry.keyword() != "grant" {
            denied.push(key);
            continue;
        }
        let may_be_denied = denied.iter().any(|denied| *denied == key || denied.contains('*'));
        let grant = format!("the grant to {key} in {apex}");
        match rule(entry, key, apex) {
            Ok(_) if may_be_denied => {
                plan.omit(entry, format!("{grant}: a `deny` before it may limit it"))
            }
            Ok(rule) => {
                if rule.types == USUAL_TYPES {
                    plan.omit(
                        entry,
                        format!("{grant}, for other types than {}", USUAL_TYPES.join(" ")),
                    );
                }
                rules.push(rule);
            }
            Err(why) => plan.omit(entry, format!("{grant}: {why}")),
        }
    }
    rules
}

/// An entry is `grant KEY KIND NAME TYPE...`, and `zonesub` has no name.
fn rule(entry: &Statement, key: String, apex: Name<'_>) -> Result<Rule> {
    ensure!(!key.contains('*'), "a rule of wetink's names one key");
    let kind = entry.word(2);
    let names = match kind {
        "zonesub" => Vec::new(),
        "name" => vec![exact_name(entry.word(3), apex)?],
        "self" => vec![exact_name(&key, apex)?],
        "subdomain" => subdomain(entry.word(3), apex)?,
        "selfsub" => subdomain(&key, apex)?,
        "selfwild" => vec![format!("*.{}", exact_name(&key, apex)?)],
        "wildcard" => {
            let parent = entry.word(3).strip_prefix("*.").context("its name is no wildcard")?;
            vec![format!("*.{}", exact_name(parent, apex)?)]
        }
        _ => bail!("wetink has no rule of the kind `{kind}`"),
    };
    let types = entry.values().skip(if kind == "zonesub" { 2 } else { 3 });
    let mut types: Vec<String> = types.map(str::to_ascii_uppercase).collect();
    ensure!(
        types.iter().all(|rtype| !rtype.contains('(')),
        "wetink cannot limit the count of records"
    );
    if types.is_empty() {
        types = USUAL_TYPES.map(str::to_owned).into();
    } else if types.iter().any(|rtype| rtype == "ANY") {
        types.clear();
    }
    Ok(Rule { networks: Networks::all(), key: Some(key), names, types, needs_tls: false })
}

/// The patterns for a name and all below it.
fn subdomain(text: &str, apex: Name<'_>) -> Result<Vec<String>> {
    if apex.is_within(parse(text)?.as_name()) {
        return Ok(Vec::new());
    }
    let name = exact_name(text, apex)?;
    Ok(vec![name.clone(), format!("*.{name}")])
}

fn exact_name(text: &str, apex: Name<'_>) -> Result<String> {
    let name = parse(text)?;
    ensure!(name.as_name().is_within(apex), "its name is not in the zone");
    ensure!(!name.to_string().contains('*'), "wetink would take its `*` for any name");
    Ok(name.to_string())
}

fn parse(text: &str) -> Result<NameBuf> {
    NameBuf::from_text(text.as_bytes(), Some(Name::ROOT)).ok().context("its name is not valid")
}
