//! `refresh` and `notify`, which have a running server talk to its primaries or secondaries now.

use std::io::{self, Write};

use anyhow::Result;
use clap::Args;
use wetink_wire::NameBuf;

use super::control::Server;
use crate::config::values;
use crate::control::{Command, ControlClient, Reply};
use crate::zones::PeerCommand;

#[derive(Args)]
pub struct Refresh {
    /// Take the whole zone, whatever its serial
    #[arg(long)]
    full: bool,
    #[command(flatten)]
    zones: Zones,
}

/// Which zones of which server are meant.
#[derive(Args)]
pub struct Zones {
    /// Only this zone
    #[arg(long, value_name = "NAME", value_parser = values::zone_name)]
    origin: Option<NameBuf>,
    #[command(flatten)]
    server: Server,
}

impl Refresh {
    pub fn run(self) -> Result<()> {
        let action = if self.full { PeerCommand::FullTransfer } else { PeerCommand::Refresh };
        self.zones.send(action, "refreshing")
    }
}

impl Zones {
    pub fn notify(self) -> Result<()> {
        self.send(PeerCommand::Notify, "sending NOTIFY for")
    }

    fn send(self, action: PeerCommand, doing: &str) -> Result<()> {
        let command = Command::Peers { zone: self.origin.map(|zone| zone.to_string()), action };
        let Reply::Started { zones } = self.server.connect()?.send(&command)? else {
            return Err(ControlClient::unexpected_reply());
        };
        if zones == 0 {
            return Ok(writeln!(io::stdout(), "{doing} 0 zones: the command applies to none")?);
        }
        let noun = if zones == 1 { "zone" } else { "zones" };
        Ok(writeln!(io::stdout(), "{doing} {zones} {noun}; the server's log shows any failure")?)
    }
}
