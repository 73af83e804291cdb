//! Requests that are more than a question: NOTIFY, UPDATE and transfers. The responder decides
//! whether they are allowed, and leaves the rest to whoever can wait for a disk or a connection.

use std::iter::Peekable;
use std::sync::Arc;

use wetink_wire::message::{
    Class, ExtendedError, Flags, Message, Opcode, Question, Rcode, Section,
};
use wetink_wire::{NameBuf, Rtype};

use super::reply::Reply;
use super::{Request, Service, SignPolicy, Transport};
use crate::UnixTime;
use crate::acl::{Requester, Rule};
use crate::transfer::{History, read_record};
use crate::tsig::Session;
use crate::update::{self, Refusal};
use crate::zone::{Diff, Record, Soa, Zone};

/// As far as compression pointers reach.
const TRANSFER_MESSAGE_LEN: usize = 16 << 10;

/// What an [`ZoneRequest`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneRequestKind {
    /// RFC 1996.
    Notify,
    /// RFC 2136.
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
pub(super) fn known_serial(message: &Message<'_>) -> Option<u32> {
    message.question.filter(|question| question.rtype == Rtype::IXFR)?;
    let soa = message
        .records()
        .find(|raw| (raw.section, raw.rtype) == (Section::Authority, Rtype::SOA))?;
    read_record(message, &soa).ok()?.serial()
}

/// A request for which the outcome was [`ZoneRequest`](super::Outcome::ZoneRequest).
pub struct ZoneRequest {
    /// The zone that it is about.
    pub zone: NameBuf,
    /// Who sent it.
    pub requester: Requester,
    octets: Vec<u8>,
    transport: Transport,
    service: Arc<Service>,
    session: Option<Session>,
}

impl ZoneRequest {
    /// Takes the request over. `service` is the one that gave the outcome.
    pub fn new(service: Arc<Service>, request: Request<'_>) -> Option<Self> {
        let message = Message::read(request.octets).ok()?;
        let session = Session::accept(&message, &service.options.tsig_keys, request.now).ok()?;
        let (zone, requester) =
            (message.question?.name.to_lowercase(), requester(request, session.as_ref()));
        Some(Self {
            zone,
            requester,
            octets: request.octets.to_vec(),
            transport: request.transport,
            service,
            session,
        })
    }

    /// The response, if it is to have no records.
    pub fn reply(&mut self, rcode: Rcode, why: Option<ExtendedError>, now: UnixTime) -> Vec<u8> {
        self.message(now, |reply, out| {
            if rcode == Rcode::NOERROR {
                reply.finish(reply.start(out), rcode, Flags::AA);
            } else {
                reply.error(rcode, why, out);
            }
        })
    }

    /// For an update: the zone after it, and the difference, unless that is none.
    pub fn update(
        &self,
        zone: &Arc<Zone>,
        rules: &[Rule],
    ) -> Result<Option<(Zone, Diff)>, Refusal> {
        let unreadable = |cause| Refusal { rcode: Rcode::FORMERR, reason: format!("{cause}") };
        update::apply(
            zone,
            &Message::read(&self.octets).map_err(unreadable)?,
            rules,
            &self.requester,
        )
    }

    /// For a transfer: the changes to send instead of the whole zone, if they are wanted and known.
    pub fn steps(&self, zone: &Zone, history: &History) -> Option<Vec<Arc<Diff>>> {
        let (theirs, ours) = (known_serial(&Message::read(&self.octets).ok()?)?, zone.soa().serial);
        if Soa::is_newer(ours, theirs) { history.steps(theirs, ours) } else { Some(Vec::new()) }
    }

    /// For a transfer: its messages, made one at a time at the time that `clock` gives.
    pub fn transfer<'a>(
        &'a mut self,
        zone: &'a Zone,
        steps: Option<&'a [Arc<Diff>]>,
        clock: fn() -> UnixTime,
    ) -> impl Iterator<Item = Vec<u8>> + Send {
        let soa = || [zone.soa_record()].into_iter();
        let records: Box<dyn Iterator<Item = Record> + Send> = match steps {
            None => Box::new(zone.records().chain(soa())),
            Some([]) => Box::new(soa()),
            Some(steps) => {
                let changes =
                    steps.iter().flat_map(|diff| diff.removed.iter().chain(&diff.added)).cloned();
                Box::new(soa().chain(changes).chain(soa()))
            }
        };
        let mut records = Some(records.peekable());
        std::iter::from_fn(move || {
            let (rest, mut goes_on) = (records.as_mut()?, true);
            rest.peek()?;
            let message = self.message(clock(), |reply, out| goes_on = fill(reply, rest, out));
            if !goes_on {
                records = None;
            }
            Some(message)
        })
    }

    fn message(&mut self, now: UnixTime, write: impl FnOnce(Reply<'_>, &mut Vec<u8>)) -> Vec<u8> {
        let (mut out, mut options) = (Vec::new(), Vec::new());
        let Ok(message) = Message::read(&self.octets) else { return out };
        let (octets, client, transport) =
            (&self.octets[..], self.requester.address, self.transport);
        let request = Request {
            octets,
            client,
            transport,
            now,
            sign_policy: SignPolicy::Defer,
            overloaded: false,
        };
        let mut reply = Reply::new(&message, &self.service.options, request, &mut options);
        reply.reserve(self.session.as_ref().map_or(0, Session::overhead));
        write(reply, &mut out);
        self.session.iter_mut().for_each(|session| session.sign(&mut out, now));
        out
    }
}

/// Makes the next message of a transfer. Returns false if that had to be an error.
fn fill(
    reply: Reply<'_>,
    records: &mut Peekable<impl Iterator<Item = Record>>,
    out: &mut Vec<u8>,
) -> bool {
    let mut writer = reply.start_transfer(out);
    let empty = writer.len();
    while writer.len() < TRANSFER_MESSAGE_LEN
        && let Some(record) = records.peek()
    {
        let (mark, owner, rtype) = (writer.mark(), record.owner(), record.rtype());
        writer.record(Section::Answer, owner, rtype, Class::IN, record.ttl(), record.rdata());
        if writer.len() > reply.room() {
            writer.rewind(mark);
            break;
        }
        records.next();
    }
    if writer.len() == empty {
        reply.error(
            Rcode::SERVFAIL,
            Some(ExtendedError::OTHER.saying("a record is too large")),
            out,
        );
        return false;
    }
    reply.finish(writer, Rcode::NOERROR, Flags::AA);
    true
}

pub(super) fn requester(request: Request<'_>, session: Option<&Session>) -> Requester {
    Requester { address: request.client, key: session.map(|session| session.key().name().clone()) }
}
