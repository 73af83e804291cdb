//! What every response has, whatever its records: header, question, OPT record and size limit.

use std::net::IpAddr;

use wetink_wire::message::{
    self, Case, Class, ClientSubnet, Edns, ExtendedError, Flags, Header, Message, Opcode,
    OptionCode, Rcode, Section, Writer,
};
use wetink_wire::{Name, Rtype};

use super::cookie::Cookie;
use super::{Options, Outcome, Request, ResponseSummary, Transport, Withheld, zone_options};
use crate::UnixTime;
use crate::zone::Zone;
use crate::zone_table::{ZoneSlot, ZoneStatus};

/// Responses are padded to a multiple of this many octets (RFC 8467 §4.1).
const PADDING_BLOCK: usize = 468;

/// Starts and finishes the response to one request.
pub(super) struct Reply<'a> {
    request: &'a Message<'a>,
    max_udp_size: u16,
    limit: usize,
    pads: bool,
    options: &'a mut Vec<u8>,
    pub(super) cookie: Cookie,
    /// Whether the client's address is known not to be forged.
    pub(super) verified: bool,
    /// Whether CO is set (RFC 9824 §5.1).
    pub(super) compact_ok: bool,
    /// The first address of the client's subnet, if the resolver gives one (RFC 7871).
    pub(super) client_subnet: Option<IpAddr>,
}

/// What is kept of a [`Reply`] for a request that is answered later, or with many messages.
#[derive(Default)]
pub(super) struct ReplyTemplate {
    compact_ok: bool,
    max_udp_size: u16,
    limit: usize,
    pads: bool,
    options: Vec<u8>,
}

impl ReplyTemplate {
    /// `options` is scratch space.
    pub(super) fn to_reply<'a>(
        &self,
        request: &'a Message<'a>,
        options: &'a mut Vec<u8>,
    ) -> Reply<'a> {
        options.clone_from(&self.options);
        Reply {
            request,
            max_udp_size: self.max_udp_size,
            limit: self.limit,
            pads: self.pads,
            options,
            cookie: Cookie::Absent,
            verified: false,
            compact_ok: self.compact_ok,
            client_subnet: None,
        }
    }
}

impl<'a> Reply<'a> {
    /// Works out the size limit and the EDNS options from the request. `options` is scratch space.
    pub(super) fn new(
        message: &'a Message<'a>,
        settings: &Options,
        request: Request<'_>,
        options: &'a mut Vec<u8>,
    ) -> Self {
        options.clear();
        let mut cookie = Cookie::Absent;
        let mut client_subnet = None;
        if let Some(edns) = message.edns.filter(|edns| edns.version == 0) {
            // This option comes first, so that `set_scope` can find it.
            if let Some(subnet) =
                edns.option(OptionCode::CLIENT_SUBNET).and_then(ClientSubnet::read)
            {
                subnet.write(options);
                client_subnet = subnet.address();
            }
            if let Some(client_cookie) = edns.option(OptionCode::COOKIE) {
                let secrets = &settings.cookie_secrets;
                let Request { client, now, .. } = request;
                cookie = secrets.check(client_cookie, client, now);
                if cookie != Cookie::Malformed
                    && let Some(response_cookie) = secrets.answer(client_cookie, client, now)
                {
                    OptionCode::COOKIE.write(&[&response_cookie], options);
                }
            }
            if edns.option(OptionCode::NSID).is_some() && !settings.identity.is_empty() {
                OptionCode::NSID.write(&[settings.identity.as_bytes()], options);
            }
        }
        // A payload size below 512 counts as 512 (RFC 6891 §6.2.3).
        let payload = message.edns.map_or(0, |edns| edns.payload.min(settings.max_udp_size));
        let limit = match request.transport {
            Transport::Udp => usize::from(payload).max(message::MIN_UDP_LEN),
            _ => message::MAX_LEN,
        };
        let pads = request.transport.is_encrypted()
            && message.edns.is_some_and(|edns| edns.option(OptionCode::PADDING).is_some());
        let verified = cookie == Cookie::Valid || request.has_connection();
        Self {
            request: message,
            pads,
            verified,
            max_udp_size: settings.max_udp_size,
            limit,
            options,
            cookie,
            compact_ok: false,
            client_subnet,
        }
    }

    /// Sets the scope of the client subnet option, which is otherwise 0.
    pub(super) fn set_scope(&mut self, scope: u8) {
        if self.client_subnet.is_some() {
            self.options[ClientSubnet::SCOPE_OFFSET] = scope;
        }
    }

    /// Adds the EXPIRE option, if the request has it.
    pub(super) fn add_expire(&mut self, slot: &ZoneSlot, zone: &Zone, now: UnixTime) {
        if self.is_asked_for(OptionCode::EXPIRE) {
            zone_options::write_expire(slot, zone, now, self.options);
        }
    }

    /// Adds the ZONEVERSION option, if the request has it.
    pub(super) fn add_zone_version(&mut self, zone: &Zone) {
        if self.is_asked_for(OptionCode::ZONEVERSION) {
            zone_options::write_zone_version(zone, self.options);
        }
    }

    fn is_asked_for(&self, code: OptionCode) -> bool {
        self.request.edns.is_some_and(|edns| edns.option(code).is_some())
    }

    /// Replaces `template`, whose memory is used again.
    pub(super) fn save_as(&self, template: &mut ReplyTemplate) {
        template.compact_ok = self.compact_ok;
        template.max_udp_size = self.max_udp_size;
        template.limit = self.limit;
        template.pads = self.pads;
        template.options.clone_from(self.options);
    }

    /// How long the message may be before its OPT record.
    pub(super) fn room(&self) -> usize {
        let opt = self.request.edns.map_or(0, |_| Edns::EMPTY_LEN + self.options.len());
        self.limit.saturating_sub(opt)
    }

    /// Leaves room for a TSIG record.
    pub(super) fn reserve(&mut self, octets: usize) {
        self.limit = self.limit.saturating_sub(octets);
    }

    /// A transfer keeps the case of every name (RFC 5936 §3.4).
    pub(super) fn start_transfer<'o>(&self, out: &'o mut Vec<u8>) -> Writer<'o> {
        Writer::new(out, self.request.question, Case::Keep)
    }

    pub(super) fn start<'o>(&self, out: &'o mut Vec<u8>) -> Writer<'o> {
        Writer::new(out, self.request.question, Case::Any)
    }

    pub(super) fn finish(
        &self,
        mut writer: Writer<'_>,
        rcode: Rcode,
        flags: Flags,
    ) -> ResponseSummary {
        if let Some(request_edns) = self.request.edns {
            let padded = self.padded_options(writer.len());
            let options = padded.as_deref().unwrap_or(self.options);
            // DO is copied from the request (RFC 3225 §3).
            let edns = Edns {
                payload: self.max_udp_size,
                version: 0,
                dnssec_ok: request_edns.dnssec_ok,
                compact_ok: self.compact_ok,
                options,
            };
            writer.edns(&edns, rcode);
        }
        let Header { id, flags: request_flags, .. } = self.request.header;
        writer.finish(id, request_flags.response(rcode).with(flags));
        summary(rcode, flags.has(Flags::TC))
    }

    /// The options with padding, if the client has padded too (RFC 7830 §4) and there is room.
    fn padded_options(&self, len: usize) -> Option<Vec<u8>> {
        if !self.pads {
            return None;
        }
        let unpadded = len + Edns::EMPTY_LEN + self.options.len() + 4;
        let padded = unpadded.next_multiple_of(PADDING_BLOCK);
        if padded > self.limit {
            return None;
        }
        let mut options = self.options.clone();
        OptionCode::PADDING.write(&[&[0; PADDING_BLOCK][..padded - unpadded]], &mut options);
        Some(options)
    }

    pub(super) fn error(
        self,
        rcode: Rcode,
        why: Option<ExtendedError>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        Outcome::Responded(self.error_summary(rcode, why, out))
    }

    pub(super) fn error_summary(
        self,
        rcode: Rcode,
        why: Option<ExtendedError>,
        out: &mut Vec<u8>,
    ) -> ResponseSummary {
        if let Some(why) = why {
            why.write(self.options);
        }
        self.finish(self.start(out), rcode, Flags::default())
    }

    /// For a zone that is not in service.
    pub(super) fn unavailable(self, status: &ZoneStatus, out: &mut Vec<u8>) -> Outcome {
        let (rcode, why) = match status {
            ZoneStatus::Catalog => (Rcode::REFUSED, ExtendedError::PROHIBITED),
            ZoneStatus::Expired => {
                (Rcode::SERVFAIL, ExtendedError::INVALID_DATA.with_text("the zone has expired"))
            }
            _ => (Rcode::SERVFAIL, ExtendedError::NOT_READY.with_text("the zone is not loaded")),
        };
        self.error(rcode, Some(why), out)
    }

    pub(super) fn chaos_text(self, owner: Name<'_>, text: &str, out: &mut Vec<u8>) -> Outcome {
        let mut writer = self.start(out);
        let rdata = [&[text.len() as u8], text.as_bytes()].concat();
        writer.record(Section::Answer, owner, Rtype::TXT, Class::CH, 0, &rdata);
        Outcome::Responded(self.finish(writer, Rcode::NOERROR, Flags::AA))
    }

    /// A reply about as small as the request, which claims nothing about the name.
    pub(super) fn send_to_tcp(self, why: Withheld, out: &mut Vec<u8>) -> ResponseSummary {
        let summary = self.finish(self.start(out), Rcode::NOERROR, Flags::TC);
        ResponseSummary { withheld: Some(why), ..summary }
    }

    /// Sends the client to TCP. Part of an answer would be of no use to it (RFC 2181 §9).
    pub(super) fn truncated(self, rcode: Rcode, authoritative: bool, out: &mut Vec<u8>) -> Outcome {
        let flags = if authoritative { Flags::TC.with(Flags::AA) } else { Flags::TC };
        Outcome::Responded(self.finish(self.start(out), rcode, flags))
    }
}

/// The response to a request of which only the header can be read.
pub(super) fn to_unreadable(header: Header, out: &mut Vec<u8>) -> Outcome {
    // Another opcode may lay its message out in another way.
    let known = matches!(header.flags.opcode(), Opcode::QUERY | Opcode::NOTIFY | Opcode::UPDATE);
    let rcode = if known { Rcode::FORMERR } else { Rcode::NOTIMP };
    Writer::new(out, None, Case::Any).finish(header.id, header.flags.response(rcode));
    Outcome::Responded(summary(rcode, false))
}

fn summary(rcode: Rcode, truncated: bool) -> ResponseSummary {
    ResponseSummary {
        rcode,
        truncated,
        withheld: None,
        refusal: None,
        fresh_signatures: 0,
        cached_signatures: 0,
    }
}
