//! One request to another server, and what its responses mean.

use anyhow::{Context, Result, bail};
use wetink_core::UnixTime;
use wetink_core::lifecycle::PrimarySerial;
use wetink_core::transfer::{self, TransferReceiver};
use wetink_core::tsig::Session;
use wetink_wire::Rtype;
use wetink_wire::message::{Flags, Message, Rcode, Section};

use super::request::{self, Form};
use super::{Answer, Query, QueryKind, apex};

pub struct Exchange {
    query: Query,
    form: Form,
    /// Signed, if the peer has a key.
    request: Vec<u8>,
    session: Option<Session>,
    started: UnixTime,
    /// The error that made the request change its form.
    earlier_error: Option<Rcode>,
    receiver: Option<Box<TransferReceiver>>,
}

/// What to do after a message has come.
pub enum Step {
    /// Wait for another.
    Continue,
    /// Send [`Exchange::request`] over a new TCP connection. After an error it has another form.
    RetryOverTcp,
    Done(Answer),
}

impl Exchange {
    pub fn new(query: Query, now: UnixTime) -> Result<Self> {
        let form = Form::first(&query.kind);
        let (request, session) = signed_request(&query, form, now)?;
        let receiver = match &query.kind {
            QueryKind::Transfer { base, max_octets } => Some(Box::new(TransferReceiver::new(
                query.zone.as_name(),
                base.clone(),
                *max_octets,
            ))),
            _ => None,
        };
        Ok(Self { query, form, request, session, started: now, earlier_error: None, receiver })
    }

    pub fn query(&self) -> &Query {
        &self.query
    }

    pub fn earlier_error(&self) -> Option<Rcode> {
        self.earlier_error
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
        let rcode = response.rcode();
        // The TSIG of an error may say more than its code does, so it is checked first.
        if let Some(session) = &mut self.session
            && (rcode == Rcode::NOERROR || response.tsig.is_some())
        {
            session.verify(response, now)?;
        }
        if rcode != Rcode::NOERROR {
            let is_first_message = self.transfer_size().is_none_or(|(octets, _)| octets == 0);
            match self.form.after(rcode, &self.query.kind) {
                Some(form) if is_first_message => self.form = form,
                _ => bail!("it answers {rcode}"),
            }
            self.earlier_error = Some(rcode);
            (self.request, self.session) = signed_request(&self.query, self.form, now)?;
            return Ok(Step::RetryOverTcp);
        }
        let apex = self.query.zone.as_name();
        let answer = match self.query.kind {
            QueryKind::Soa { .. } => Answer::Serial(self.read_serial(response)?),
            QueryKind::Notify(_) => Answer::NotifyAcknowledged,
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
                receiver.reduce_expire_option(now.saturating_sub(self.started));
                Answer::Transfer(receiver)
            }
        };
        Ok(Step::Done(answer))
    }

    fn read_serial(&self, response: &Message<'_>) -> Result<PrimarySerial> {
        // Not all primaries set AA in a transfer, and only one that has the zone sends any.
        let is_authoritative =
            response.header.flags.has(Flags::AA) || self.form.rtype != Rtype::SOA;
        let serial = response
            .records()
            .filter(|raw| raw.section == Section::Answer)
            .filter_map(|raw| transfer::read_record(response, &raw).ok())
            .filter(|record| record.owner() == self.query.zone.as_name())
            .find_map(|record| record.serial())
            .filter(|_| is_authoritative)
            .context("it is not authoritative for the zone")?;
        Ok(PrimarySerial { serial, expire_option: transfer::read_expire_option(response) })
    }
}

fn signed_request(query: &Query, form: Form, now: UnixTime) -> Result<(Vec<u8>, Option<Session>)> {
    let mut request = request::make(query, form)?;
    let mut session = query.peer.key.clone().map(Session::new);
    if let Some(session) = &mut session {
        session.sign(&mut request, now);
    }
    Ok((request, session))
}
