//! Translates one entry of the section `zone`.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use wetink_wire::Name;

use super::{DEFAULT_STORAGE, Translator};
use crate::config::values;
use crate::migrate::plan::{Settings, ZoneKind, ZonePlan};
use crate::migrate::statement::{Scopes, Statement};

impl<'a> Translator<'a> {
    pub(super) fn zone(&mut self, entry: &'a Statement, name: &str) -> Result<ZonePlan> {
        let name = values::zone_name(name).map_err(|cause| anyhow!(cause))?;
        let settings = self.with_template(&entry.settings(), entry.settings().value("template"))?;
        settings.ignore(&[
            "comment",
            "zonefile-sync",
            "storage",
            "file",
            "journal-content",
            "zonefile-load",
        ]);
        let masters = settings.values("master");
        let kind = match settings.value("catalog-role").unwrap_or("none") {
            "interpret" if !masters.is_empty() => ZoneKind::Catalog,
            "interpret" => bail!("wetink follows only the catalogs of other servers"),
            "generate" => bail!(
                "its members would get new labels, which makes consumers transfer them anew; add \
                 [produce-catalog] when that suits you"
            ),
            _ if masters.is_empty() => ZoneKind::Primary,
            _ => ZoneKind::Secondary,
        };
        // A catalog is never served. Its members have the settings of its template.
        let served = match settings.values("catalog-template")[..] {
            [] => settings.clone(),
            [template] => self.with_template(&Scopes::default(), Some(template))?,
            _ => bail!("its members have several templates, and wetink gives all the same rules"),
        };
        let modules = self.modules(&served)?;

        let mut zone = ZonePlan {
            name,
            place: entry.place.clone(),
            kind,
            records: None,
            is_signed_here: false,
            keys: Vec::new(),
            settings: Settings::default(),
        };
        if let Some(statement) = settings.get("master") {
            let primaries = self.peers(&masters)?;
            let primaries = self.plan.usable_peers(statement, primaries);
            ensure!(!primaries.is_empty(), "none of its primaries can be carried over");
            zone.settings.set_list("primaries", primaries);
        }
        self.access(&served, &mut zone)?;
        if kind != ZoneKind::Primary {
            let notify = self.rules(&settings.all("acl"), "notify", zone.name.as_name());
            zone.settings.set_list("allow-notify", self.plan.usable_rules(notify));
        }
        if kind != ZoneKind::Catalog {
            let storage = Path::new(settings.value("storage").unwrap_or(DEFAULT_STORAGE));
            let file = file_name(settings.value("file").unwrap_or("%s.zone"), zone.name.as_name())?;
            zone.records =
                self.latest_records(&settings, zone.name.as_name(), storage.join(file))?;
            ensure!(
                zone.records.is_some() || kind == ZoneKind::Secondary,
                "it has no file and no journal"
            );
            self.signing(&settings, &modules, &mut zone)?;
        }
        Ok(zone)
    }

    /// A zone that names a template does not inherit from the default one.
    fn with_template(&self, settings: &Scopes<'a>, id: Option<&str>) -> Result<Scopes<'a>> {
        let template = match id {
            Some(id) => {
                self.entry("template", id).with_context(|| format!("there is no template {id}"))?
            }
            None => self.entry("template", "default").unwrap_or_default(),
        };
        Ok(settings.within(&template))
    }

    /// The zone's modules, as `NAME` or `NAME/ID`. Only the one that signs is carried over.
    fn modules(&mut self, settings: &Scopes<'a>) -> Result<Vec<&'a str>> {
        let mut statements = settings.all("module");
        statements
            .extend(self.entry("template", "default").unwrap_or_default().all("global-module"));
        let mut modules = Vec::new();
        for statement in statements {
            for module in statement.values() {
                ensure!(!module.starts_with("mod-queryacl"), "`mod-queryacl` restricts it");
                if !module.starts_with("mod-onlinesign") {
                    self.plan.omit(statement, format!("the module {module}"));
                }
                modules.push(module);
            }
        }
        Ok(modules)
    }

    fn access(&mut self, settings: &Scopes<'a>, zone: &mut ZonePlan) -> Result<()> {
        let apex = zone.name.as_name();
        let acls = settings.all("acl");
        let notified = settings.values("notify");
        let mut transfer = self.rules(&acls, "transfer", apex);
        if let Some(statement) = settings.get("notify") {
            match self.peers(&notified) {
                Ok(peers) => {
                    zone.settings.set_list("notify", self.plan.usable_peers(statement, peers));
                    transfer.extend(self.automatic_rules(&notified)?);
                }
                Err(why) => self.plan.omit(statement, format!("`notify`: {why}")),
            }
        }
        zone.settings.set_list("allow-transfer", self.plan.transfer_rules(transfer));

        let update = self.rules(&acls, "update", apex);
        if zone.kind == ZoneKind::Primary {
            zone.settings.set_list("allow-update", self.plan.usable_rules(update));
            return Ok(());
        }
        if let Some(statement) = acls.first().filter(|_| !update.is_empty()) {
            self.plan.omit(statement, "the forwarding of updates to the primary");
        }
        Ok(())
    }
}

/// Fills in `%s`, `%%`, `%c[N]`, `%c[N-M]` and `%l[N]`, which stand for parts of the zone's name.
fn file_name(pattern: &str, apex: Name<'_>) -> Result<String> {
    let name = apex.to_string();
    let name = name.strip_suffix('.').unwrap_or(&name).replace('/', "\\047");
    let not_valid = || format!("the file name {pattern} is not valid");
    let mut file = String::new();
    let mut rest = pattern;
    while let Some((before, after)) = rest.split_once('%') {
        file += before;
        let (letter, after) = after.split_at_checked(1).with_context(not_valid)?;
        rest = after;
        if letter == "%" || letter == "s" {
            file += if letter == "s" { &name } else { letter };
            continue;
        }
        let (range, after) =
            rest.strip_prefix('[').and_then(|rest| rest.split_once(']')).with_context(not_valid)?;
        rest = after;
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last): (usize, usize) =
            first.parse().ok().zip(last.parse().ok()).with_context(not_valid)?;
        match letter {
            "c" => file.extend(name.chars().take(last.saturating_add(1)).skip(first)),
            "l" => file += name.rsplit('.').nth(first).unwrap_or_default(),
            _ => bail!(not_valid()),
        }
    }
    Ok(file + rest)
}
