//! Checks a NOTIFY, UPDATE or transfer request against the zone's ACL.

use wetink_wire::Rtype;
use wetink_wire::message::{Class, ExtendedError, Flags, Message, Question, Rcode, Section};

use super::reply::{Reply, ReplyTemplate};
use super::zone_request::ixfr_serial;
use super::{Outcome, Refusal, Transport, ZoneRequest, ZoneRequestKind};
use crate::UnixTime;
use crate::acl::{Acl, Requester, Rule};
use crate::tsig::Session;
use crate::zone::Zone;
use crate::zone_table::{ZoneStatus, ZoneTable};

/// A zone request that has not been checked against the ACL yet.
pub(super) struct UncheckedRequest<'a> {
    pub(super) kind: ZoneRequestKind,
    pub(super) question: Question<'a>,
    pub(super) message: &'a Message<'a>,
    pub(super) requester: Requester,
    pub(super) transport: Transport,
    pub(super) now: UnixTime,
}

impl UncheckedRequest<'_> {
    /// Refuses the request, answers it at once, or makes it a [`ZoneRequest`], which then takes
    /// the TSIG `session` with it.
    pub(super) fn authorize(
        self,
        zones: &ZoneTable,
        mut reply: Reply<'_>,
        session: &mut Option<Session>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let slot = match zones.enclosing(self.question.name) {
            Some((slot, at_apex)) if at_apex && self.question.class == Class::IN => slot,
            _ => {
                let outcome =
                    reply.error(Rcode::NOTAUTH, Some(ExtendedError::NOT_AUTHORITATIVE), out);
                return outcome.refused(Refusal::UnknownZone);
            }
        };
        let acl = slot.acl();
        if self.matching_rules(&acl).next().is_none() {
            let outcome = reply.error(Rcode::REFUSED, Some(ExtendedError::PROHIBITED), out);
            let over_tls = Requester { is_tls13_with_alpn: true, ..self.requester.clone() };
            let needs_tls = self.rules(&acl).iter().any(|rule| rule.matches(&over_tls));
            return outcome.refused(if needs_tls { Refusal::NeedsTls } else { Refusal::NoRule });
        }
        if self.is_malformed() {
            return reply.error(Rcode::FORMERR, None, out);
        }
        let status = slot.load();
        if let (ZoneRequestKind::Transfer, ZoneStatus::Serving(signed)) = (self.kind, &**status) {
            reply.add_zone_version(&signed.zone);
            reply.add_expire(slot, &signed.zone, self.now);
        }
        match (self.kind, &**status) {
            (ZoneRequestKind::Transfer, ZoneStatus::Serving(signed))
                if !self.transport.carries_transfers() =>
            {
                self.answer_in_one_message(&signed.zone, reply, out)
            }
            (ZoneRequestKind::Notify, _) | (_, ZoneStatus::Serving(_)) => {
                let signed = self.matching_rules(&acl).any(|rule| rule.signed);
                let mut template = ReplyTemplate::default();
                reply.save_as(&mut template);
                Outcome::ZoneRequest(Box::new(ZoneRequest {
                    signed,
                    kind: self.kind,
                    zone: self.question.name.into(),
                    requester: self.requester,
                    octets: self.message.octets.to_vec(),
                    template,
                    session: session.take(),
                }))
            }
            (_, status) => reply.unavailable(status, out),
        }
    }

    fn matching_rules<'r>(&'r self, acl: &'r Acl) -> impl Iterator<Item = &'r Rule> {
        self.rules(acl).iter().filter(|rule| rule.matches(&self.requester))
    }

    fn rules<'r>(&self, acl: &'r Acl) -> &'r [Rule] {
        match self.kind {
            ZoneRequestKind::Notify => &acl.notify,
            ZoneRequestKind::Update => &acl.update,
            ZoneRequestKind::Transfer => &acl.transfer,
        }
    }

    fn is_malformed(&self) -> bool {
        match (self.kind, self.question.rtype) {
            // AXFR is not defined over UDP (RFC 5936 §4.2).
            (ZoneRequestKind::Transfer, Rtype::AXFR) => self.transport == Transport::Udp,
            (ZoneRequestKind::Transfer, _) => ixfr_serial(self.message).is_none(),
            (_, rtype) => rtype != Rtype::SOA,
        }
    }

    /// Answers IXFR with the SOA alone, so that a client that is behind asks again over TCP
    /// (RFC 1995 §2). AXFR has no such form.
    fn answer_in_one_message(&self, zone: &Zone, reply: Reply<'_>, out: &mut Vec<u8>) -> Outcome {
        if self.question.rtype == Rtype::AXFR {
            let why = ExtendedError::NOT_SUPPORTED.with_text("HTTPS carries no transfer");
            return reply.error(Rcode::REFUSED, Some(why), out);
        }
        let soa = zone.soa_record();
        let mut writer = reply.start(out);
        writer.record(Section::Answer, soa.owner(), soa.rtype(), Class::IN, soa.ttl(), soa.rdata());
        if writer.len() > reply.room() {
            return reply.truncated(Rcode::NOERROR, true, out);
        }
        Outcome::Responded(reply.finish(writer, Rcode::NOERROR, Flags::AA))
    }
}
