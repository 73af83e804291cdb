//! What the parent zone says about a zone's keys, as resolvers see it.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::RecordType;
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, Phase};
use wetink_wire::message::{Flags, Message, Section};
use wetink_wire::{Name, Rtype, rdata};

use super::Keyring;
use crate::config::{Peer, ZoneConfig};
use crate::transport::client;

/// The DS RRset that one resolver has.
pub struct DsSet {
    records: Vec<Vec<u8>>,
    ttl: u32,
}

/// How the parent's DS compares with the published keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum DsStatus {
    #[default]
    Unchecked,
    Absent,
    Matches,
    /// Some DS matches no key.
    Stray,
    /// No DS matches a key, so the zone is bogus.
    Mismatch,
}

pub async fn ask(resolver: SocketAddr, apex: Name<'_>) -> Result<DsSet> {
    let read = async {
        let mut query = client::query(apex, RecordType::DS)?;
        query.metadata.recursion_desired = true;
        let response =
            client::Request::new(&query, &Peer { address: resolver, key: None })?.ask().await?;
        let message = Message::read(&response)?;
        let flags = message.header.flags;
        // An empty referral would pass for "no DS".
        ensure!(flags.has(Flags::RA) || flags.has(Flags::AA), "it is not a resolver");
        let mut set = DsSet { records: Vec::new(), ttl: 0 };
        for record in message
            .records()
            .filter(|record| (record.section, record.rtype) == (Section::Answer, Rtype::DS))
        {
            if message.owner(&record)?.as_name() == apex {
                set.ttl = set.ttl.max(record.ttl);
                set.records.push(response[record.rdata].to_vec());
            }
        }
        Ok(set)
    };
    read.await.with_context(|| format!("cannot get the DS from {resolver}"))
}

impl Keyring {
    pub fn awaits_parent(&self) -> bool {
        let Self::Own(own) = self else { return false };
        own.state.rollover().is_some_and(|rollover| rollover.phase == Phase::Parent)
    }

    /// Compares what every resolver has with the published keys, and warns of any DS without one.
    pub fn judge_parent(&self, seen: &[DsSet], zone: &ZoneConfig) -> DsStatus {
        let (apex, published) = (zone.name.as_name(), self.key_set(&zone.policy.keys).published);
        let is_ours = |ds: &&Vec<u8>| published.iter().any(|key| key.matches_ds(apex, ds));
        let text = |ds: &Vec<u8>| rdata::display(Rtype::DS, ds).to_string();
        let all = || seen.iter().flat_map(|set| &set.records);
        let bogus = seen
            .iter()
            .find(|set| !set.records.iter().any(|ds| is_ours(&ds)) && !set.records.is_empty());
        if let Some(DsSet { records, .. }) = bogus {
            let ds = records.iter().map(text).collect::<Vec<_>>().join("; ");
            tracing::error!(
                zone = %apex,
                "THE ZONE IS BOGUS: the parent's DS matches none of its keys ({ds}); give the \
                 parent what `wetink keys ds` prints"
            );
            DsStatus::Mismatch
        } else if let Some(stray) = all().find(|ds| !is_ours(ds)) {
            tracing::warn!(
                zone = %apex,
                "the parent has a DS that matches none of the zone's keys ({}); have it removed",
                text(stray)
            );
            DsStatus::Stray
        } else if all().next().is_some() {
            DsStatus::Matches
        } else {
            DsStatus::Absent
        }
    }

    /// Lets a rollover go on if every resolver shows what it waits for. Says whether it did.
    pub fn follow_parent(
        &mut self,
        seen: &[DsSet],
        apex: Name<'_>,
        now: UnixTime,
    ) -> anyhow::Result<bool> {
        let duties = self.roles();
        let had_ds = matches!(self, Self::Own(own) if own.state.has_seen_ds());
        let shows = |set: &DsSet, key: &Key| {
            self.dnskey(key)
                .is_some_and(|key| set.records.iter().any(|ds| key.matches_ds(apex, ds)))
        };
        let is_ready = |set: &DsSet| match &duties.cds {
            Cds::Keys(wanted) => {
                // An old DS may stay, unless its algorithm is about to go (RFC 6781 §4.1.4).
                let stays =
                    |ds: &Vec<u8>| wanted.iter().any(|key| ds.get(2) == Some(&key.algorithm));
                wanted.iter().all(|key| shows(set, key)) && set.records.iter().all(stays)
            }
            // Otherwise the resolvers may only be remembering a time before there was a DS.
            Cds::Delete => set.records.is_empty() && had_ds,
            Cds::Absent => false,
        };
        let ready = !seen.is_empty() && seen.iter().all(is_ready);
        self.note(now, |state| {
            seen.iter().for_each(|set| state.saw_ds_ttl(set.ttl));
            if ready {
                // In a later phase there is nothing left to confirm.
                let _ = state.parent_is_ready();
            }
        })
    }
}
