//! Carries out NOTIFY and UPDATE, and finds what a transfer is to send.

use std::sync::Arc;

use anyhow::Result;
use wetink_core::query::{ZoneRequest, ZoneRequestKind};
use wetink_core::update::Refusal;
use wetink_core::zone::{Diff, Zone};
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::message::{ExtendedError, Rcode};

use super::Shared;
use super::zone::Writer;
use crate::clock;
use crate::journal::{Account, Head};
use crate::lock;

/// A version of a zone, and the steps to it if those are to be sent instead.
pub struct TransferSource {
    pub zone: Arc<Zone>,
    pub steps: Option<Vec<Arc<Diff>>>,
}

impl Shared {
    /// The response to a NOTIFY or UPDATE.
    pub async fn carry_out(&self, purpose: ZoneRequestKind, mut errand: ZoneRequest) -> Vec<u8> {
        let Some(zone) = self.zones.load().get(&errand.zone).cloned() else {
            return errand.reply(Rcode::NOTAUTH, None, clock::now());
        };
        if purpose == ZoneRequestKind::Notify {
            zone.refresh.notify_one();
            return errand.reply(Rcode::NOERROR, None, clock::now());
        }
        let update = move |writer: &mut Writer| {
            let (rcode, why) = writer.update(&errand);
            errand.reply(rcode, why, clock::now())
        };
        zone.with_writer(update).await.unwrap_or_default()
    }

    pub fn cargo_for(&self, errand: &ZoneRequest) -> Option<TransferSource> {
        let managed = self.zones.load().get(&errand.zone)?.clone();
        let ZoneStatus::Serving(signed) = &**managed.slot.load() else { return None };
        let steps = errand.steps(&signed.zone, &lock(&managed.history));
        if steps.as_ref().is_none_or(|steps| !steps.is_empty()) {
            let (how, serial) =
                (if steps.is_some() { "IXFR" } else { "AXFR" }, signed.zone.soa().serial);
            tracing::info!(
                zone = %errand.zone, serial,
                "sending {how} to {}", errand.requester.address
            );
        }
        Some(TransferSource { zone: signed.zone.clone(), steps })
    }
}

impl Writer {
    fn update(&mut self, errand: &ZoneRequest) -> (Rcode, Option<ExtendedError>) {
        let (name, client) = (&errand.zone, errand.requester.address);
        let key = errand.requester.key.as_ref().map(tracing::field::display);
        let Some(zone) = self.zone.as_ref().filter(|_| !self.config.is_secondary()) else {
            return (Rcode::NOTAUTH, None);
        };
        match errand.update(zone, &self.config.acl.update) {
            Ok(None) => (Rcode::NOERROR, None),
            Ok(Some((zone, diff))) => match self.store_update(zone, &diff) {
                Ok(()) => {
                    let (removed, added) = (diff.removed.len() - 1, diff.added.len() - 1);
                    tracing::info!(
                        zone = %name, %client, key, serial = self.head.serial, removed, added,
                        "updated"
                    );
                    (Rcode::NOERROR, None)
                }
                Err(error) => {
                    tracing::error!(zone = %name, %client, key, "an update failed: {error:#}");
                    (
                        Rcode::SERVFAIL,
                        Some(ExtendedError::OTHER.saying("the update cannot be stored")),
                    )
                }
            },
            Err(Refusal { rcode, reason }) => {
                tracing::info!(
                    zone = %name, %client, key,
                    "an update is refused with {rcode}: {reason}"
                );
                (rcode, None)
            }
        }
    }

    fn store_update(&mut self, zone: Zone, diff: &Diff) -> Result<()> {
        let (account, head) = (
            Account::updates(zone.apex()),
            Head { serial: zone.soa().serial, refreshed: clock::now(), ..self.head.clone() },
        );
        self.commit(zone.into(), head, Some(diff.clone()), |journal, head| {
            journal.append(&account, head, diff)
        })
    }
}
