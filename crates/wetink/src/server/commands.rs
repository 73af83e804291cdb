//! Carries out what comes through the control socket.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::Shared;
use crate::control::{Output, Request};
use crate::{clock, content};

impl Shared {
    pub(super) fn obey(self: &Arc<Self>, request: Request) -> Result<Output> {
        let text = match request {
            Request::Reload => self.reload()?.map_or_else(
                || "reloaded\n".to_owned(),
                |warning| format!("reloaded, but {warning}\n"),
            ),
            Request::Status { json: false } => self.status().to_string(),
            Request::Status { json: true } => serde_json::to_string_pretty(&self.status())? + "\n",
            Request::Health => {
                self.site.runtime.block_on(self.health()).and_then(|()| self.readiness())?;
                "ok\n".to_owned()
            }
            Request::Keys { zone, order } => {
                let zone = self.zones.load().named(&zone)?.clone();
                let mut writer = zone.writer();
                writer.obey(order)?;
                writer.keys()?.report(&writer.config, clock::now()).to_string()
            }
            Request::Dump { zone: name } => {
                let zone = self.zones.load_full().named(&name)?.writer().zone.clone();
                let zone = zone.with_context(|| format!("{name} is not loaded"))?;
                return Ok(Box::new(move |out| content::print(&zone, out)));
            }
        };
        Ok(Box::new(move |out| out.write_all(text.as_bytes())))
    }
}
