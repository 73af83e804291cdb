//! Rejects the requests that are malformed or unsupported, whatever zone they are for.

use wetink_wire::Rtype;
use wetink_wire::message::{
    Class, ClientSubnet, Edns, ExtendedError, Message, Opcode, OptionCode, Question, Rcode,
};

use super::cookie::Cookie;
use super::zone_options;

/// The question of a request that is to be answered, or else the response code to send.
pub(super) fn validate<'a>(
    message: &Message<'a>,
    cookie: Cookie,
) -> Result<Question<'a>, (Rcode, Option<ExtendedError>)> {
    let unsupported = Some(ExtendedError::NOT_SUPPORTED);
    if message.edns.is_some_and(|edns| edns.version > 0) {
        return Err((Rcode::BADVERS, None));
    }
    let is_malformed = |edns: Edns<'_>| {
        !edns.is_whole() || zone_options::are_malformed(edns) || has_malformed_subnet(edns)
    };
    if cookie == Cookie::Malformed || message.edns.is_some_and(is_malformed) {
        return Err((Rcode::FORMERR, None));
    }
    if !matches!(message.header.flags.opcode(), Opcode::QUERY | Opcode::NOTIFY | Opcode::UPDATE) {
        return Err((Rcode::NOTIMP, unsupported));
    }
    // A query without a question may ask for nothing but a cookie (RFC 7873 §5.4).
    let question = message.question.ok_or(match cookie {
        _ if message.header.flags.opcode() != Opcode::QUERY => (Rcode::FORMERR, None),
        Cookie::ClientOnly | Cookie::Valid => (Rcode::NOERROR, None),
        Cookie::Invalid => (Rcode::BADCOOKIE, None),
        Cookie::Absent | Cookie::Malformed => (Rcode::FORMERR, None),
    })?;
    match (question.class, question.rtype) {
        (_, Rtype::OPT | Rtype::TSIG) => Err((Rcode::FORMERR, None)),
        (_, Rtype::NXNAME) => Err((Rcode::FORMERR, Some(ExtendedError::INVALID_QUERY_TYPE))),
        (_, Rtype::MAILA | Rtype::MAILB | Rtype::TKEY) => Err((Rcode::NOTIMP, unsupported)),
        (Class::IN | Class::CH | Class::ANY, _) => Ok(question),
        _ => Err((Rcode::REFUSED, unsupported)),
    }
}

/// RFC 7871 §6 and §7.2.1. With two such options, it would be unclear which one the scope is about.
fn has_malformed_subnet(edns: Edns<'_>) -> bool {
    let mut subnets = edns.options().filter(|&(code, _)| code == OptionCode::CLIENT_SUBNET);
    subnets.next().is_some_and(|(_, data)| ClientSubnet::read(data).is_none())
        || subnets.next().is_some()
}
