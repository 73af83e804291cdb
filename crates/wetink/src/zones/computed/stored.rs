//! What must outlast a restart: the members that are disabled, and the last good addresses.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use wetink_core::UnixTime;
use wetink_wire::ZoneName;

use super::aliases::Target;
use crate::config::ZoneConfig;
use crate::storage::alias_addresses::{self, AliasAddresses};
use crate::storage::disabled_members::{self, DisabledMembers};
use crate::zones::Environment;

/// Addresses that stay the same are confirmed far too often to store each time. So after a restart
/// they can seem older than they are by this many seconds.
pub const MAX_UNSTORED_TIME: UnixTime = 3600;

/// The content of the zone's files in the state folder.
#[derive(Clone)]
pub struct Stored {
    pub disabled_members: Arc<DisabledMembers>,
    /// Why those cannot be read, so that none counts as disabled.
    pub read_error: Option<String>,
    pub alias_addresses: Arc<AliasAddresses>,
    /// Why the latest addresses, or a serial for them, could not be stored.
    pub write_error: Option<String>,
}

impl Stored {
    /// A file that is of no use keeps no zone out of service. Only what `earlier` lacks is read.
    pub fn read(env: &Environment, config: &ZoneConfig, earlier: Option<&Self>) -> Self {
        let mut stored = earlier.cloned().unwrap_or_else(|| Self {
            disabled_members: Arc::default(),
            read_error: None,
            alias_addresses: Arc::new(read_alias_addresses(env, config)),
            write_error: None,
        });
        if earlier.is_none() || stored.read_error.is_some() {
            let read = disabled_members::read(&env.state_dir, config.apex());
            stored.read_error = read.as_ref().err().map(|error| {
                format!("{error:#}; no member counts as disabled until it is restored, or removed")
            });
            stored.disabled_members = Arc::new(read.unwrap_or_default());
        }
        stored
    }

    pub fn errors(&self) -> impl Iterator<Item = &String> {
        self.read_error.iter().chain(&self.write_error)
    }

    /// Stores the last good addresses of `targets`, unless the file is near enough to them.
    pub fn store_addresses(
        &mut self,
        env: &Environment,
        config: &ZoneConfig,
        targets: &BTreeMap<ZoneName, Target>,
    ) -> Result<()> {
        let known = || {
            targets
                .iter()
                .filter_map(|(name, target)| Some((name, target, target.last_good.as_ref()?)))
        };
        let is_current = known().count() == self.alias_addresses.len()
            && known().all(|(name, target, last_good)| {
                // The age matters most once resolving fails.
                let tolerance = if target.error.is_some() { 0 } else { MAX_UNSTORED_TIME };
                self.alias_addresses.get(name).is_some_and(|stored| {
                    stored.addresses == last_good.addresses
                        && stored.time.abs_diff(last_good.time) <= tolerance
                })
            });
        if !is_current {
            let addresses =
                known().map(|(name, _, last_good)| (name.clone(), last_good.clone())).collect();
            alias_addresses::write(&env.state_dir, config.apex(), &addresses)?;
            self.alias_addresses = Arc::new(addresses);
        }
        Ok(())
    }
}

fn read_alias_addresses(env: &Environment, config: &ZoneConfig) -> AliasAddresses {
    alias_addresses::read(&env.state_dir, config.apex()).unwrap_or_else(|error| {
        tracing::warn!(zone = %config.name, "{error:#}; the aliases have no addresses until they are resolved");
        AliasAddresses::new()
    })
}
