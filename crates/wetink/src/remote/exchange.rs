//! One request to another server, and what its responses mean.

use anyhow::{Context, Result, ensure};
use hickory_proto::op::{self, OpCode};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{self, RData, RecordType};
use wetink_core::UnixTime;
use wetink_core::transfer::{self, TransferReceiver};
use wetink_core::tsig::Session;
use wetink_wire::message::{Flags, Message, Rcode, Section};
use wetink_wire::{Name, Rtype};

use super::{Answer, Query, QueryKind, apex};

/// The EDNS size that needs no fragments on any usual path.
const UDP_PAYLOAD: u16 = 1232;

pub struct Exchange {
    query: Query,
    /// Signed, if the peer has a key.
    request: Vec<u8>,
    session: Option<Session>,
    receiver: Option<Box<TransferReceiver>>,
}

/// What to do after a message has come.
pub enum Step {
    /// Wait for another.
    Continue,
    /// Send the request again, over TCP.
    RetryOverTcp,
    Done(Answer),
}

impl Exchange {
    pub fn new(query: Query, now: UnixTime) -> Result<Self> {
        let mut request = make_request(&query)?.to_vec()?;
        let mut session = query.peer.key.clone().map(Session::new);
        if let Some(session) = &mut session {
            session.sign(&mut request, now);
        }
        let receiver = match &query.kind {
            QueryKind::Transfer { base, max_octets } => Some(Box::new(TransferReceiver::new(
                query.zone.as_name(),
                base.clone(),
                *max_octets,
            ))),
            _ => None,
        };
        Ok(Self { query, request, session, receiver })
    }

    pub fn request(&self) -> &[u8] {
        &self.request
    }

    /// A transfer goes over TCP. Everything else starts with UDP.
    pub fn is_transfer(&self) -> bool {
        matches!(self.query.kind, QueryKind::Transfer { .. })
    }

    /// For a transfer: the octets that its records have taken so far, and the most that they may.
    pub fn transfer_size(&self) -> Option<(u64, u64)> {
        let QueryKind::Transfer { max_octets, .. } = self.query.kind else { return None };
        Some((max_octets - self.receiver.as_ref()?.octets_left(), max_octets))
    }

    /// Anyone can send a datagram, so one that is not the response is ignored.
    pub fn take_datagram(&mut self, octets: &[u8], now: UnixTime) -> Result<Step> {
        match self.as_response(octets) {
            None => Ok(Step::Continue),
            Some(response) if response.header.flags.has(Flags::TC) => Ok(Step::RetryOverTcp),
            Some(response) => self.take(&response, now),
        }
    }

    pub fn take_tcp_message(&mut self, octets: &[u8], now: UnixTime) -> Result<Step> {
        let response =
            self.as_response(octets).context("it sent something other than a response")?;
        self.take(&response, now)
    }

    /// Matches a message to the request (RFC 5452 §9.1). An error, and a later message of a
    /// transfer, need not repeat the question.
    fn as_response<'r>(&self, octets: &'r [u8]) -> Option<Message<'r>> {
        let response = Message::read(octets).ok()?;
        let request = Message::read(&self.request).ok()?;
        let matches = response.header.flags.has(Flags::QR)
            && response.header.id == request.header.id
            && (response.question.is_none() || response.question == request.question);
        matches.then_some(response)
    }

    fn take(&mut self, response: &Message<'_>, now: UnixTime) -> Result<Step> {
        let rcode = response.header.flags.rcode();
        // The TSIG of an error may say more than its code does, so it is checked first.
        if let Some(session) = &mut self.session
            && (rcode == Rcode::NOERROR || response.tsig.is_some())
        {
            session.verify(response, now)?;
        }
        ensure!(rcode == Rcode::NOERROR, "it answers {rcode}");
        let apex = self.query.zone.as_name();
        let answer = match self.query.kind {
            QueryKind::Soa => Answer::Serial(read_serial(response, apex)?),
            QueryKind::Notify => Answer::NotifyAcknowledged,
            QueryKind::Apex(rtype) => Answer::Apex(apex::read(response, apex, rtype)?),
            QueryKind::Transfer { .. } => {
                let mut receiver =
                    self.receiver.take().context("the transfer has already ended")?;
                if !receiver.read(response)? {
                    self.receiver = Some(receiver);
                    return Ok(Step::Continue);
                }
                // Only a TSIG on the last message vouches for all of them (RFC 8945 §5.3.1).
                if let Some(session) = &self.session {
                    session.close()?;
                }
                Answer::Transfer(receiver)
            }
        };
        Ok(Step::Done(answer))
    }
}

fn make_request(query: &Query) -> Result<op::Message> {
    let apex = rr::Name::from_labels(query.zone.as_name().labels())?;
    let mut message = op::Message::query();
    let rtype = match &query.kind {
        QueryKind::Soa => RecordType::SOA,
        QueryKind::Notify => {
            message.metadata.op_code = OpCode::Notify;
            message.metadata.authoritative = true;
            RecordType::SOA
        }
        QueryKind::Apex(rtype) => {
            message.metadata.recursion_desired = *rtype == Rtype::DS;
            let mut edns = op::Edns::new();
            edns.set_max_payload(UDP_PAYLOAD).set_dnssec_ok(true);
            message.set_edns(edns);
            rtype.0.into()
        }
        QueryKind::Transfer { base: None, .. } => RecordType::AXFR,
        QueryKind::Transfer { base: Some(base), .. } => {
            // Only the serial of this SOA matters (RFC 1995 §3).
            let soa = SOA::new(rr::Name::root(), rr::Name::root(), base.soa().serial, 0, 0, 0, 0);
            message.add_authority(rr::Record::from_rdata(apex.clone(), 0, RData::SOA(soa)));
            RecordType::IXFR
        }
    };
    message.add_query(op::Query::query(apex, rtype));
    Ok(message)
}

fn read_serial(response: &Message<'_>, apex: Name<'_>) -> Result<u32> {
    let serial = response
        .records()
        .filter(|raw| raw.section == Section::Answer)
        .filter_map(|raw| transfer::read_record(response, &raw).ok())
        .filter(|record| record.owner() == apex)
        .find_map(|record| record.serial());
    serial
        .filter(|_| response.header.flags.has(Flags::AA))
        .context("it is not authoritative for the zone")
}
