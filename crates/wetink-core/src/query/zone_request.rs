//! NOTIFY, UPDATE and transfer requests. The responder checks them against the ACL, and leaves the
//! rest to a thread that may wait for a disk or a connection.

use std::fmt;
use std::iter::Peekable;
use std::sync::Arc;

use wetink_wire::message::{
    Class, ExtendedError, Flags, Message, Opcode, Question, Rcode, Section,
};
use wetink_wire::{Rtype, ZoneName};

use super::reply::{Reply, ReplyTemplate};
use crate::UnixTime;
use crate::acl::{Requester, Rule};
use crate::transfer::{TransferClient, TransferSource, read_record};
use crate::tsig::Session;
use crate::update::{self, UpdateError};
use crate::zone::{Diff, Record, Zone};
use crate::zone_table::SignedZone;

/// The target size of a transfer's messages. Compression pointers reach no further than this.
const TRANSFER_MESSAGE_LEN: usize = 16 << 10;

/// What a [`ZoneRequest`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneRequestKind {
    /// NOTIFY (RFC 1996).
    Notify,
    /// A dynamic update (RFC 2136).
    Update,
    /// AXFR or IXFR.
    Transfer,
}

impl ZoneRequestKind {
    pub(super) fn of(message: &Message<'_>, question: Question<'_>) -> Option<Self> {
        match (message.header.flags.opcode(), question.rtype) {
            (Opcode::NOTIFY, _) => Some(Self::Notify),
            (Opcode::UPDATE, _) => Some(Self::Update),
            (_, Rtype::AXFR | Rtype::IXFR) => Some(Self::Transfer),
            _ => None,
        }
    }
}

/// The serial that a client asks for changes since (RFC 1995 §3).
pub(super) fn ixfr_serial(message: &Message<'_>) -> Option<u32> {
    if message.question?.rtype != Rtype::IXFR {
        return None;
    }
    let soa = message
        .records()
        .find(|raw| (raw.section, raw.rtype) == (Section::Authority, Rtype::SOA))?;
    read_record(message, &soa).ok()?.serial()
}

/// A NOTIFY, UPDATE or transfer request that has passed TSIG and the zone's ACL.
pub struct ZoneRequest {
    /// What it asks for.
    pub kind: ZoneRequestKind,
    /// The zone that it is about.
    pub zone: ZoneName,
    /// Who sent it.
    pub requester: Requester,
    /// For a transfer: whether any rule that allows it has `signed = true`.
    pub(super) signed: bool,
    pub(super) octets: Vec<u8>,
    pub(super) template: ReplyTemplate,
    pub(super) session: Option<Session>,
}

impl fmt::Debug for ZoneRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} for {}", self.kind, self.zone)
    }
}

impl ZoneRequest {
    /// The request as it arrived.
    pub fn octets(&self) -> &[u8] {
        &self.octets
    }

    /// The response, if it is to have no records.
    pub fn reply(&mut self, rcode: Rcode, why: Option<ExtendedError>, now: UnixTime) -> Vec<u8> {
        // In an update, the place of AA is reserved (RFC 2136 §2.2).
        let flags = if self.kind == ZoneRequestKind::Update { Flags::default() } else { Flags::AA };
        self.message(now, |reply, out| {
            if rcode == Rcode::NOERROR {
                reply.finish(reply.start(out), rcode, flags);
            } else {
                reply.error(rcode, why, out);
            }
        })
    }

    /// For an update: the zone after it, and the difference, unless that is none. The
    /// prerequisites are tested against what is `served`, which may have another serial.
    pub fn update(
        &self,
        zone: &Arc<Zone>,
        served: Option<&SignedZone>,
        rules: &[Rule],
    ) -> Result<Option<(Zone, Diff)>, UpdateError> {
        let unreadable = |cause| UpdateError { rcode: Rcode::FORMERR, reason: format!("{cause}") };
        let message = Message::read(&self.octets).map_err(unreadable)?;
        update::check_prerequisites(zone, served, &message)?;
        update::apply(zone, &message, rules, &self.requester)
    }

    /// For a transfer: who asks for it, and what they have.
    pub fn transfer_client(&self) -> TransferClient {
        TransferClient {
            address: self.requester.address,
            key: self.requester.key.clone().map(Arc::new),
            signed: self.signed,
            serial: Message::read(&self.octets).ok().as_ref().and_then(ixfr_serial),
        }
    }

    /// For a transfer: its messages, made one at a time at the time that `clock` gives.
    pub fn transfer<'a>(
        &'a mut self,
        source: &'a TransferSource,
        clock: impl Fn() -> UnixTime + Send + 'a,
    ) -> impl Iterator<Item = Vec<u8>> + Send {
        let mut records = source.records().peekable();
        let mut failed = false;
        std::iter::from_fn(move || {
            if failed || records.peek().is_none() {
                return None;
            }
            let message = self.message(clock(), |reply, out| {
                failed = !write_transfer_message(reply, &mut records, out);
            });
            Some(message)
        })
    }

    fn message(&mut self, now: UnixTime, write: impl FnOnce(Reply<'_>, &mut Vec<u8>)) -> Vec<u8> {
        let mut out = Vec::new();
        let Ok(message) = Message::read(&self.octets) else { return out };
        let mut options = Vec::new();
        write(self.template.to_reply(&message, &mut options), &mut out);
        if let Some(session) = &mut self.session {
            session.sign(&mut out, now);
        }
        out
    }
}

/// Makes the next message of a transfer. Returns false if that had to be an error.
fn write_transfer_message(
    reply: Reply<'_>,
    records: &mut Peekable<impl Iterator<Item = Record>>,
    out: &mut Vec<u8>,
) -> bool {
    let mut writer = reply.start_transfer(out);
    let empty_len = writer.len();
    while writer.len() < TRANSFER_MESSAGE_LEN
        && let Some(record) = records.peek()
    {
        let mark = writer.mark();
        let owner = record.owner();
        let rtype = record.rtype();
        writer.record(Section::Answer, owner, rtype, Class::IN, record.ttl(), record.rdata());
        if writer.len() > reply.room() {
            writer.rewind(mark);
            break;
        }
        records.next();
    }
    if writer.len() == empty_len {
        reply.error(
            Rcode::SERVFAIL,
            Some(ExtendedError::OTHER.with_text("a record is too large")),
            out,
        );
        return false;
    }
    reply.finish(writer, Rcode::NOERROR, Flags::AA);
    true
}
