//! The server's side of an offline KSK. `ksk_machine` has the other side.

mod commands;
mod request;
mod response;

use anyhow::{Result, ensure};
pub use request::{RequestPeriod, request_text, served_data_ttl};

use super::KeyContext;
use super::own::OwnKeys;
use crate::config::KskStore;

const NEW_REQUEST: &str = "run `wetink keys request`, and have that signed";

impl OwnKeys {
    /// A zone that still has an offline KSK can get more bundles, whatever the settings say.
    fn check_is_offline(&self, context: &KeyContext<'_>) -> Result<()> {
        ensure!(
            context.policy().ksk_store == KskStore::Offline || self.state.has_offline_ksk(),
            "the KSK of {} is not offline; set `ksk-store = \"offline\"`, and reload a running server",
            context.zone.name
        );
        Ok(())
    }
}
