//! Decides whether a NOTIFY, UPDATE or transfer may go ahead.

use wetink_wire::Rtype;
use wetink_wire::message::{Class, ExtendedError, Flags, Message, Question, Rcode, Section};

use super::reply::Reply;
use super::zone_request::known_serial;
use super::{Outcome, Service, Transport, ZoneRequestKind};
use crate::acl::Requester;
use crate::zone_table::ZoneStatus;

/// Refuses an errand or, if that takes no waiting, answers it.
pub(super) fn authorize(
    service: &Service,
    (purpose, question, message): (ZoneRequestKind, Question<'_>, &Message<'_>),
    (requester, transport): (&Requester, Transport),
    reply: Reply<'_>,
    out: &mut Vec<u8>,
) -> Outcome {
    let malformed = match (purpose, question.rtype) {
        // RFC 5936 §4.2.
        (ZoneRequestKind::Transfer, Rtype::AXFR) => transport == Transport::Udp,
        (ZoneRequestKind::Transfer, _) => known_serial(message).is_none(),
        (_, rtype) => rtype != Rtype::SOA,
    };
    let zone = service
        .zones
        .enclosing(question.name)
        .filter(|&(_, at_apex)| at_apex && question.class == Class::IN);
    let Some((slot, _)) = zone else {
        return reply.error(Rcode::NOTAUTH, Some(ExtendedError::NOT_AUTHORITATIVE), out);
    };
    let access = slot.acl();
    let rules = match purpose {
        ZoneRequestKind::Notify => &access.notify,
        ZoneRequestKind::Update => &access.update,
        ZoneRequestKind::Transfer => &access.transfer,
    };
    match (purpose, &**slot.load()) {
        _ if !rules.iter().any(|rule| rule.matches(requester)) => {
            reply.error(Rcode::REFUSED, Some(ExtendedError::PROHIBITED), out)
        }
        _ if malformed => reply.error(Rcode::FORMERR, None, out),
        // RFC 1995 §2: the SOA alone has the client come back over TCP if it is behind.
        (ZoneRequestKind::Transfer, ZoneStatus::Serving(signed))
            if !transport.carries_transfers() =>
        {
            if question.rtype == Rtype::AXFR {
                return reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_SUPPORTED), out);
            }
            let (mut writer, soa) = (reply.start(out), signed.zone.soa_record());
            writer.record(
                Section::Answer,
                soa.owner(),
                soa.rtype(),
                Class::IN,
                soa.ttl(),
                soa.rdata(),
            );
            if writer.len() > reply.room() {
                return reply.truncated(Rcode::NOERROR, true, out);
            }
            Outcome::Responded(reply.finish(writer, Rcode::NOERROR, Flags::AA))
        }
        (ZoneRequestKind::Notify, _) | (_, ZoneStatus::Serving(_)) => Outcome::ZoneRequest(purpose),
        (_, content) => reply.unavailable(content, out),
    }
}
