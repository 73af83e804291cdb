//! Decides whether a NOTIFY, UPDATE or transfer may go ahead.

use wetink_wire::Rtype;
use wetink_wire::message::{Class, ExtendedError, Flags, Message, Question, Rcode, Section};

use super::errand::known_serial;
use super::reply::Reply;
use super::{Outcome, Purpose, Service, Transport};
use crate::access::Requester;
use crate::catalog::Content;

/// Refuses an errand or, if that takes no waiting, answers it.
pub(super) fn admit(
    service: &Service,
    (purpose, question, message): (Purpose, Question<'_>, &Message<'_>),
    (requester, transport): (&Requester, Transport),
    reply: Reply<'_>,
    out: &mut Vec<u8>,
) -> Outcome {
    let malformed = match (purpose, question.rtype) {
        // RFC 5936 §4.2.
        (Purpose::Transfer, Rtype::AXFR) => transport == Transport::Udp,
        (Purpose::Transfer, _) => known_serial(message).is_none(),
        (_, rtype) => rtype != Rtype::SOA,
    };
    let zone = service
        .catalog
        .enclosing(question.name)
        .filter(|&(_, at_apex)| at_apex && question.class == Class::IN);
    let Some((slot, _)) = zone else {
        return reply.error(Rcode::NOTAUTH, Some(ExtendedError::NOT_AUTHORITATIVE), out);
    };
    let access = slot.access();
    let rules = match purpose {
        Purpose::Notify => &access.notify,
        Purpose::Update => &access.update,
        Purpose::Transfer => &access.transfer,
    };
    match (purpose, &**slot.load()) {
        _ if !rules.iter().any(|rule| rule.admits(requester)) => {
            reply.error(Rcode::REFUSED, Some(ExtendedError::PROHIBITED), out)
        }
        _ if malformed => reply.error(Rcode::FORMERR, None, out),
        // RFC 1995 §2: the SOA alone has the client come back over TCP if it is behind.
        (Purpose::Transfer, Content::Ready(signed)) if !transport.carries_transfers() => {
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
        (Purpose::Notify, _) | (_, Content::Ready(_)) => Outcome::Errand(purpose),
        (_, content) => reply.unavailable(content, out),
    }
}
