//! A zone's latest changes, for incremental transfers.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use wetink_wire::NameBuf;

use crate::zone::{Diff, Soa};

/// With more clients than this, the one whose last transfer is oldest is forgotten.
const MAX_REMEMBERED_CLIENTS: usize = 1024;

/// Who asks for a transfer.
#[derive(Clone, Debug)]
pub struct TransferClient {
    /// Its address.
    pub address: IpAddr,
    /// The key of its TSIG.
    pub key: Option<Arc<NameBuf>>,
    /// Whether it gets the zone with its signatures.
    pub signed: bool,
    /// The serial that it asks for the changes since. AXFR has none.
    pub serial: Option<u32>,
}

/// A zone's history for each kind of transfer. Both kinds have the same serials.
#[derive(Default)]
pub struct Histories {
    unsigned: History,
    /// Only a zone with signed transfers has this.
    signed: Option<Box<SignedHistory>>,
}

#[derive(Default)]
struct SignedHistory {
    history: History,
    /// The last transfer of each kind to each address and key, with the serial that it sent.
    last_transfers: VecDeque<TransferClient>,
}

impl Histories {
    /// No history yet, for a zone with or without signed transfers.
    pub fn new(has_signed_transfers: bool) -> Self {
        Self { unsigned: History::default(), signed: has_signed_transfers.then(Box::default) }
    }

    /// Whether it was made for a zone with signed transfers.
    pub fn has_signed_transfers(&self) -> bool {
        self.signed.is_some()
    }

    /// Notes the change that led to the present version, if it is known. Changes of up to
    /// `max_len` records in all are kept.
    pub fn push_unsigned(&mut self, diff: Option<Diff>, max_len: usize) {
        self.unsigned.push(diff, max_len);
    }

    /// The same for the signed version.
    pub fn push_signed(&mut self, diff: Option<Diff>, max_len: usize) {
        if let Some(signed) = &mut self.signed {
            signed.history.push(diff, max_len);
        }
    }

    /// Notes that `client` is brought to `serial`. Returns the changes that do that, or none if it
    /// needs the whole zone.
    pub fn start_transfer(
        &mut self,
        client: &TransferClient,
        serial: u32,
    ) -> Option<Vec<Arc<Diff>>> {
        let Some(signed) = &mut self.signed else {
            return self.unsigned.diffs(client.serial?, serial);
        };
        let from = client.serial.filter(|_| !signed.may_hold_other_kind(client));
        let history = if client.signed { &mut signed.history } else { &mut self.unsigned };
        // A served serial that no transfer has had can only be from another signer.
        let from = from.filter(|&from| Soa::is_at_least(from, serial) || history.has_sent(from));
        let diffs = from.and_then(|from| history.diffs(from, serial));
        if diffs.as_ref().is_none_or(|diffs| !diffs.is_empty()) {
            history.note_sent(serial);
            signed.note_transfer(TransferClient { serial: Some(serial), ..client.clone() });
        }
        diffs
    }

    /// Whether `serial`, the present one of a zone with signed transfers, has gone to any client.
    pub fn has_sent(&self, serial: u32) -> bool {
        self.last_transfers().any(|transfer| transfer.serial == Some(serial))
    }

    /// Whether a zone with signed transfers has gone to `address` unsigned.
    pub fn has_sent_unsigned_to(&self, address: IpAddr) -> bool {
        self.last_transfers().any(|transfer| transfer.address == address && !transfer.signed)
    }

    fn last_transfers(&self) -> impl Iterator<Item = &TransferClient> {
        self.signed.iter().flat_map(|signed| &signed.last_transfers)
    }
}

impl SignedHistory {
    /// Whether the client may have its serial from a transfer of the other kind. It may have
    /// changed its key or address since, so it is judged by the transfers that are most like it.
    fn may_hold_other_kind(&self, client: &TransferClient) -> bool {
        let likeness = |sent: &TransferClient| {
            u8::from(sent.address == client.address) + u8::from(sent.key == client.key)
        };
        let transfers = self.last_transfers.iter().filter(|sent| sent.serial == client.serial);
        let best = transfers.clone().map(likeness).max();
        transfers
            .filter(|sent| Some(likeness(sent)) == best)
            .any(|sent| sent.signed != client.signed)
    }

    fn note_transfer(&mut self, transfer: TransferClient) {
        self.last_transfers.retain(|sent| {
            (sent.address, &sent.key, sent.signed)
                != (transfer.address, &transfer.key, transfer.signed)
        });
        if self.last_transfers.len() == MAX_REMEMBERED_CLIENTS {
            self.last_transfers.pop_front();
        }
        self.last_transfers.push_back(transfer);
    }
}

/// An unbroken chain of differences that ends at the zone's present version.
#[derive(Default)]
struct History {
    diffs: VecDeque<Arc<Diff>>,
    records: usize,
    /// With signed transfers: the serials of the chain that have gone to a client, oldest first.
    sent: VecDeque<u32>,
}

impl History {
    /// Without a change, or without a higher serial, no secondary can follow step by step.
    fn push(&mut self, diff: Option<Diff>, max_len: usize) {
        match diff {
            Some(diff) if diff.is_empty() => {}
            Some(diff) if diff.serials().is_some_and(|(old, new)| Soa::is_newer(new, old)) => {
                self.records += diff.len();
                self.diffs.push_back(Arc::new(diff));
            }
            _ => *self = Self::default(),
        }
        while self.records > max_len {
            self.records -= self.diffs.pop_front().map_or(self.records, |oldest| oldest.len());
        }
        match self.diffs.front().and_then(|oldest| oldest.serials()) {
            Some((first, _)) => {
                while self.sent.front().is_some_and(|&sent| Soa::is_newer(first, sent)) {
                    self.sent.pop_front();
                }
            }
            // Only the present serial can be the start of a later chain.
            None => {
                self.sent.drain(..self.sent.len().saturating_sub(1));
            }
        }
    }

    fn has_sent(&self, serial: u32) -> bool {
        self.sent.contains(&serial)
    }

    fn note_sent(&mut self, serial: u32) {
        if !self.has_sent(serial) {
            self.sent.push_back(serial);
        }
    }

    /// The steps from one serial to another, if they are all known. A client that is not behind
    /// needs none (RFC 1995 §2).
    fn diffs(&self, from: u32, to: u32) -> Option<Vec<Arc<Diff>>> {
        if !Soa::is_newer(to, from) {
            return Some(Vec::new());
        }
        let first = self
            .diffs
            .iter()
            .rposition(|diff| diff.serials().is_some_and(|(old, _)| old == from))?;
        let last =
            self.diffs.iter().rposition(|diff| diff.serials().is_some_and(|(_, new)| new == to))?;
        (first <= last).then(|| self.diffs.range(first..=last).cloned().collect())
    }
}
