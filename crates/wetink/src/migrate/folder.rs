//! Writes a plan into the new folder. Each zone is loaded as a start would load it, and one that
//! would not be served as before is left out.

use std::collections::HashSet;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use toml::Value;
use wetink_core::sign::Dnskey;

use super::plan::{Plan, Settings, ZoneKind, ZonePlan};
use super::report::{Report, Signing};
use super::tools::Tools;
use super::{zone_copy, zone_keys};
use crate::config::{Config, ZoneConfig, ZoneSource, values};
use crate::storage::{RealFileSystem, atomic, names, zone_file};
use crate::zones::Environment;
use crate::zones::preview::Preview;

const SETTINGS: &str = "wetink.toml";
const SCRATCH: &str = ".scratch";
const STATE: &str = "state";
const ZONES: &str = "zones";
const TSIG: &str = "tsig";

pub struct Folder {
    path: PathBuf,
    tools: Tools,
    env: Environment,
}

impl Folder {
    pub fn create(path: &Path) -> Result<Self> {
        let cannot_use = || format!("cannot use the folder {}", path.display());
        fs::create_dir_all(path).with_context(cannot_use)?;
        let is_unfinished = [SCRATCH, ZONES, TSIG].iter().any(|name| path.join(name).exists())
            && !path.join(SETTINGS).exists();
        let advice = match is_unfinished {
            true => "if it is left from a migration that did not finish, remove it first",
            false => "name a new folder",
        };
        ensure!(
            path.read_dir().with_context(cannot_use)?.next().is_none(),
            "{} is not empty; {advice}",
            path.display()
        );
        let scratch = std::path::absolute(path)?.join(SCRATCH);
        atomic::create_dir(&RealFileSystem, &scratch)?;
        let env = Environment::real(path.join(STATE));
        Ok(Self { path: path.to_owned(), tools: Tools::new(scratch), env })
    }

    pub fn tools(&self) -> &Tools {
        &self.tools
    }

    /// The settings file comes last, so a folder that has it is whole.
    pub fn write(self, plan: Plan) -> Result<Report> {
        let Plan { listen, mut settings, tsig_keys, zones, omissions } = plan;
        let mut report = Report { folder: self.path.clone(), zones: Vec::new(), omissions };
        settings.set_list("listen", listen.iter().map(ToString::to_string).collect());
        settings.set("state-dir", STATE);
        let mut header = print(&settings);
        for (name, key) in tsig_keys {
            let stem =
                names::file_name(values::zone_name(&name).map_err(anyhow::Error::msg)?.as_name());
            let file = format!("{TSIG}/{stem}.secret");
            atomic::create_dir(&RealFileSystem, &self.path.join(TSIG))?;
            atomic::replace_text(&RealFileSystem, &self.path.join(&file), &key.secret)?;
            let table =
                Settings(vec![("algorithm", key.algorithm.into()), ("secret-file", file.into())]);
            write!(header, "\n[tsig.{}]\n{}", Value::from(name), print(&table))?;
        }

        fs::create_dir(self.path.join(ZONES))?;
        let mut text = header.clone();
        let mut names = HashSet::new();
        for zone in zones {
            let mut written = Vec::new();
            let result = match names.insert(zone.name.to_string()) {
                true => self.write_zone(&header, &zone, &mut written, &mut report),
                false => Err(anyhow::anyhow!("it is defined twice")),
            };
            match result {
                Ok((table, signing)) => {
                    text += &table;
                    report.zones.push((zone.name, signing));
                }
                Err(why) => {
                    written.iter().try_for_each(fs::remove_file)?;
                    report
                        .omissions
                        .insert((zone.place, format!("the zone {}: {why:#}", zone.name)));
                }
            }
        }
        atomic::replace_text(&RealFileSystem, &self.path.join(SETTINGS), &text)?;
        Ok(report)
    }

    /// Returns the zone's table of settings.
    fn write_zone(
        &self,
        header: &str,
        zone: &ZonePlan,
        written: &mut Vec<PathBuf>,
        report: &mut Report,
    ) -> Result<(String, Signing)> {
        let apex = zone.name.as_name();
        let mut settings = Settings(vec![("name", zone.name.to_string().into())]);
        if let Some(records) = zone.records.as_ref().filter(|_| zone.kind == ZoneKind::Primary) {
            let name = format!("{}.zone", names::file_name(apex));
            let folder = self.path.join(ZONES);
            if self.tools.has_made(&records.path) {
                zone_copy::copy_printed(&records.path, apex, &folder.join(&name), written)?;
            } else {
                zone_copy::copy(records, &folder, &name, written)?;
            }
            settings.set("file", format!("{ZONES}/{name}"));
        }
        let published =
            zone.records.as_ref().map(|file| zone_file::dnskeys(&RealFileSystem, file, apex));
        let published = published.transpose()?.unwrap_or_default();
        let published: Vec<Dnskey> =
            published.iter().filter_map(|rdata| Dnskey::read(rdata)).collect();
        let is_signed = zone.is_signed_here || !published.is_empty();
        if !is_signed && zone.kind != ZoneKind::Primary {
            settings.set("generate-keys", true);
        }

        let section = if zone.kind == ZoneKind::Catalog { "catalog" } else { "zone" };
        let table = format!("\n[[{section}]]\n{}{}", print(&settings), print(&zone.settings));
        let config =
            Config::parse(&self.path.join(SETTINGS), format!("{header}{table}").as_bytes())?;
        let config = config.zones.first().context("its settings are lost")?;
        self.check_loads(config, zone)?;
        if !is_signed {
            return Ok((
                table,
                if zone.records.is_some() { Signing::Unsigned } else { Signing::Unknown },
            ));
        }
        let keys = zone_keys::import(&self.env.keys(config), zone, &published)?;
        report.omissions.extend(keys.omissions.into_iter().map(|what| (zone.place.clone(), what)));
        Ok((table + &print(&keys.settings), Signing::Signed(keys.ds_records)))
    }

    /// A mistake is shown in the old server's file, since the copy does not stay.
    fn check_loads(&self, config: &ZoneConfig, zone: &ZonePlan) -> Result<()> {
        let load =
            |config: &ZoneConfig| Preview::load(&self.env, config, &Arc::default()).map(drop);
        let loaded = load(config);
        if let (Err(_), Some(records)) = (&loaded, &zone.records) {
            load(&ZoneConfig { source: ZoneSource::File(records.clone()), ..config.clone() })?;
        }
        loaded
    }
}

fn print(settings: &Settings) -> String {
    let line = |(key, value): &(&str, Value)| match value.as_array() {
        Some(items) if items.len() > 1 && items.iter().any(Value::is_table) => {
            let lines: Vec<String> = items.iter().map(|item| format!("  {item},\n")).collect();
            format!("{key} = [\n{}]\n", lines.concat())
        }
        _ => format!("{key} = {value}\n"),
    };
    settings.0.iter().map(line).collect()
}
