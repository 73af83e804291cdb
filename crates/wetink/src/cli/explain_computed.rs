//! The part of `wetink explain` that says which range, member or alias has made an answer.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::Path;

use wetink_core::computed::{Family, MemberState, PoolAnswer, PoolState};
use wetink_core::query::explain::Step;
use wetink_wire::{NameBuf, ZoneName};

use crate::clock;
use crate::control::{Command, ControlClient, Reply};
use crate::storage::disabled_members::MemberId;
use crate::zones::computed::{ComputedState, MemberHealth, Observations};

/// The members that the running server finds unhealthy, if there is one that can be asked.
pub fn health_in_service(state_dir: &Path) -> Option<Observations> {
    let mut server = ControlClient::connect(state_dir).ok()??;
    let Ok(Reply::Status(status)) = server.send(&Command::Status { zone: None }) else {
        return None;
    };
    let mut observations = Observations::default();
    for pool in status.zones.iter().flat_map(|zone| &zone.computed.pools) {
        let name = ZoneName::from(pool.name.parse::<NameBuf>().ok()?);
        for member in pool.members.iter().filter(|member| !member.healthy) {
            let error = Some(member.error.as_deref().unwrap_or_default().into());
            let id = MemberId { pool: name.clone(), address: member.address };
            observations.members.insert(id, MemberHealth { error, since: 0 });
        }
    }
    Some(observations)
}

pub struct ComputedWriter<'a> {
    pub computed: Option<&'a ComputedState>,
    pub client: IpAddr,
    /// Whether a running server has told which members are unhealthy.
    pub is_health_known: bool,
}

impl ComputedWriter<'_> {
    pub fn write_step(&self, out: &mut impl Write, step: &Step) -> io::Result<()> {
        if let Some(range) = &step.range {
            writeln!(
                out,
                "  range             {}, with names under {}",
                range.network, range.domain
            )?;
        }
        if let Some(target) = &step.alias_target {
            self.write_alias(out, target)?;
        }
        step.pool.as_ref().map_or(Ok(()), |pool| self.write_pool(out, pool))
    }

    fn write_alias(&self, out: &mut impl Write, name: &ZoneName) -> io::Result<()> {
        let Some(target) = self.computed.and_then(|computed| computed.targets.get(name)) else {
            return Ok(());
        };
        let names: Vec<String> = target.names.iter().map(ZoneName::to_string).collect();
        writeln!(out, "  ALIAS             {}", names.join(" -> "))?;
        if let Some(error) = &target.error {
            writeln!(out, "  failing           {error}")?;
        }
        let source = match &target.last_good {
            None => "none yet, so A and AAAA get SERVFAIL".to_owned(),
            Some(_) if !target.uses_resolvers && target.error.is_none() => {
                "read from this server's zones".to_owned()
            }
            Some(last_good) => {
                format!("the last good ones, as stored for {}", clock::timestamp(last_good.time))
            }
        };
        writeln!(out, "  addresses         {source}")
    }

    fn write_pool(&self, out: &mut impl Write, state: &PoolState) -> io::Result<()> {
        let pool = state.pool();
        let answer = match pool.answer {
            PoolAnswer::All => "all chosen members",
            PoolAnswer::One => "one of the chosen members, drawn by weight",
        };
        writeln!(out, "  pool              {}, which answers with {answer}", pool.name)?;
        write!(out, "  client            {}", self.client)?;
        if let Some(location) = pool.geo.as_ref().map(|geo| geo.location_of(self.client)) {
            let show = |code: Option<[u8; 2]>| {
                code.map_or("unknown".to_owned(), |code| code.escape_ascii().to_string())
            };
            write!(
                out,
                ", in country {}, continent {}",
                show(location.country),
                show(location.continent)
            )?;
        }
        writeln!(out)?;
        for (index, (member, member_state)) in pool.members.iter().zip(state.states()).enumerate() {
            let is_chosen =
                state.chosen_members(Family::of(member.address), self.client).contains(&index);
            let mut details = vec![match member_state {
                MemberState::Healthy if self.is_health_known => "healthy".to_owned(),
                MemberState::Healthy => "taken as healthy".to_owned(),
                MemberState::Unhealthy => "unhealthy".to_owned(),
                MemberState::Disabled => "disabled".to_owned(),
            }];
            if member.is_backup {
                details.push("backup".to_owned());
            }
            if pool.answer == PoolAnswer::One {
                details.push(format!("weight {}", member.weight));
            }
            details.extend(member.clients.iter().map(|rule| format!("for {rule}")));
            let title = if is_chosen { "chosen member" } else { "other member" };
            writeln!(out, "  {title:17} {}, {}", member.address, details.join(", "))?;
        }
        Ok(())
    }
}
