//! What an operator can have a zone do with its primaries and secondaries.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::lifecycle::{Event, State};

use super::entry::ZoneEntry;
use crate::config::Role;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PeerCommand {
    Refresh,
    FullTransfer,
    Notify,
}

impl PeerCommand {
    /// What to tell the zone's state machine, unless the command means nothing to that zone.
    pub(super) fn event_for(self, entry: &ZoneEntry) -> Result<Event> {
        let config = &entry.data().config;
        let zone = &config.name;
        if let Self::Notify = self {
            ensure!(!config.is_followed_catalog(), "{zone} is a catalog, which is not handed on");
            ensure!(!config.policy.notify.is_empty(), "{zone} has no servers in `notify`");
            ensure!(
                entry.state() == State::Serving,
                "{zone} is out of service; see `wetink status`"
            );
        } else {
            ensure!(
                config.is_secondary(),
                "{zone} is no secondary{}",
                if config.role == Role::Listed { "; `wetink reload` reads its file" } else { "" }
            );
        }
        Ok(match self {
            Self::Refresh => Event::RefreshRequested,
            Self::FullTransfer => Event::FullTransferRequested,
            Self::Notify => Event::NotifyRequested,
        })
    }
}
