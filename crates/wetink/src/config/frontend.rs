//! Which code serves UDP and TCP, and the settings that hickory-server's cannot honour.

use anyhow::{Result, ensure};

use super::Config;
use super::values::Choices;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Frontend {
    #[default]
    Native,
    Hickory,
}

pub const FRONTENDS: Choices<Frontend> =
    Choices(&[("native", Frontend::Native), ("hickory", Frontend::Hickory)]);

impl Config {
    pub fn check_frontend(&self) -> Result<()> {
        if self.frontend == Frontend::Native {
            return Ok(());
        }
        let mut refused: Vec<String> = Vec::new();
        for limit in &self.written_connection_limits {
            refused.push(format!("`tcp.{limit}`: hickory-server accepts every connection"));
        }
        if !self.options.proxies.is_empty() {
            refused.push("`proxy-protocol-from`: hickory-server reads no PROXY header".to_owned());
        }
        if self.dnstap.is_some() {
            refused
                .push("`dnstap`: hickory-server does not show the octets that it sends".to_owned());
        }
        if let Some(zone) = self.zones.iter().find(|zone| !zone.acl.transfer.is_empty()) {
            let zone = &zone.name;
            refused.push(format!(
                "`allow-transfer` of {zone}: hickory-server cannot stream a transfer"
            ));
        } else if self.api.is_on()
            && self.zone_defaults.as_ref().is_some_and(|defaults| !defaults.acl.transfer.is_empty())
        {
            refused.push("`allow-transfer`: hickory-server cannot stream a transfer".to_owned());
        }
        ensure!(
            refused.is_empty(),
            "the front end `hickory` cannot honour these settings; remove them, or use `native`\n  {}",
            refused.join("\n  ")
        );
        Ok(())
    }
}
