//! `wetink pool`.

use std::io::{self, Write};
use std::net::IpAddr;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use wetink_wire::{NameBuf, ZoneName};

use super::control::Server;
use super::source::{OneZone, with_stored_zones};
use crate::config::{Config, values};
use crate::control::{Command, ControlClient, Reply};
use crate::storage::disabled_members::MemberId;
use crate::zones::computed::MemberCommand;

#[derive(Subcommand)]
pub enum Pool {
    /// Take a member out of the answers, until it is enabled again
    Disable(Member),
    /// Put a member back
    Enable(Member),
}

#[derive(Args)]
pub struct Member {
    /// The pool's name
    #[arg(value_name = "NAME", value_parser = values::zone_name)]
    pool: NameBuf,
    /// The member's address
    address: IpAddr,
    #[command(flatten)]
    server: Server,
}

impl Pool {
    pub fn run(self) -> Result<()> {
        let message = match self {
            Self::Disable(member) => member.set_disabled(true)?,
            Self::Enable(member) => member.set_disabled(false)?,
        };
        Ok(writeln!(io::stdout(), "{message}")?)
    }
}

impl Member {
    fn set_disabled(self, disable: bool) -> Result<String> {
        let Self { pool, address, server } = self;
        let state_dir = server.state_dir()?;
        let Some(mut client) = ControlClient::connect(&state_dir)? else {
            let path = server.config().with_context(|| Server::not_running(&state_dir))?;
            let config = Config { state_dir, ..Config::load(path)? };
            let member = MemberId { pool: ZoneName::from(pool), address };
            return execute_offline(&config, &MemberCommand { member, disable });
        };
        match client.send(&Command::PoolMember { pool: pool.to_string(), address, disable })? {
            Reply::PoolMember(message) => Ok(message),
            _ => Err(ControlClient::unexpected_reply()),
        }
    }
}

fn execute_offline(config: &Config, command: &MemberCommand) -> Result<String> {
    let pool = &command.member.pool;
    let with_pool = with_stored_zones(config).into_iter().filter(|zone| zone.pool(pool).is_some());
    let zone = with_pool.max_by_key(|zone| zone.apex().wire().len());
    let target =
        OneZone::new(zone.with_context(|| format!("the settings have no pool {pool}"))?, config);
    target.with_state_folder(|env| command.execute_offline(env, &target.zone))
}
