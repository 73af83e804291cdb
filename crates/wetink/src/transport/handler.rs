//! Passes the QUIC and HTTPS requests that hickory-server receives to the dispatcher.

use std::sync::Arc;

use anyhow::{Context, Result};
use hickory_proto::op::{self, Header, HeaderCounts, Metadata};
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::{self, DNSClass, RData, Record};
use hickory_proto::serialize::binary::{BinDecodable, BinEncoder};
use hickory_server::net::runtime::Time;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::MessageResponseBuilder;
use tokio::sync::mpsc;
use wetink_core::query::Transport;
use wetink_core::tsig::Session;
use wetink_wire::message::{Message, RawRecord};
use wetink_wire::{Rtype, rdata};

use super::dispatcher::{Client, Dispatched, Dispatcher};
use super::relay::Relay;
use crate::clock;

pub struct Handler {
    pub dispatcher: Arc<Dispatcher>,
    pub relay: Arc<Relay>,
}

#[async_trait::async_trait]
impl RequestHandler for Handler {
    async fn handle_request<R: ResponseHandler, T: Time>(
        &self,
        request: &Request,
        mut handle: R,
    ) -> ResponseInfo {
        let send = async {
            let Response { metadata, sections: [answers, authorities, additionals] } =
                self.answer(request).await?;
            let builder = MessageResponseBuilder::from_message_request(request);
            anyhow::Ok(
                handle
                    .send_response(builder.build(
                        metadata,
                        &answers,
                        &authorities,
                        [],
                        &additionals,
                    ))
                    .await?,
            )
        };
        // There is nobody to tell of a failure, and hickory-server only logs this.
        let metadata = Metadata::response_from_request(&request.metadata);
        send.await.unwrap_or_else(|_| Header { metadata, counts: HeaderCounts::default() }.into())
    }
}

impl Handler {
    async fn answer(&self, request: &Request) -> Result<Response> {
        let client = match request.protocol() {
            Protocol::Https => Client::new(
                self.relay.client(request.src()).context("not relayed")?,
                Transport::Https,
            ),
            _ => Client::new(request.src().ip().to_canonical(), Transport::Quic),
        };
        let (deferred_to, mut signed) = mpsc::unbounded_channel();
        let mut octets = Vec::new();
        let dispatched =
            self.dispatcher.dispatch(client, request.as_slice(), &mut octets, &deferred_to);
        drop(deferred_to);
        let octets = match dispatched {
            Dispatched::Ready => Some(octets),
            Dispatched::Deferred => signed.recv().await,
            Dispatched::ZoneRequest(request) => self.dispatcher.execute(request).await,
            Dispatched::NoResponse => None,
        };
        let octets = octets.context("no response")?;
        let mut response = Response::read(&octets)?;

        // hickory-server compresses names in its own way, so a TSIG must be made over its octets.
        let keys = &self.dispatcher.service().options.tsig_keys;
        let now = clock::unix_time();
        if let Some(mut session) = Session::of(&Message::read(request.as_slice())?, keys, now) {
            response.sections[2].pop_if(|record| u16::from(record.record_type()) == Rtype::TSIG.0);
            let mut encoded = response.encode(request)?;
            session.sign(&mut encoded, now);
            let message = Message::read(&encoded)?;
            response.sections[2].push(opaque(&message, message.tsig.as_ref().context("no TSIG")?)?);
        }
        Ok(response)
    }
}

struct Response {
    metadata: op::Metadata,
    sections: [Vec<Record>; 3],
}

impl Response {
    fn read(octets: &[u8]) -> Result<Self> {
        let message = Message::read(octets)?;
        let mut sections = <[Vec<Record>; 3]>::default();
        for record in message.records() {
            sections[record.section as usize - 1].push(opaque(&message, &record)?);
        }
        Ok(Self { metadata: Header::from_bytes(octets)?.metadata, sections })
    }

    fn encode(&self, request: &Request) -> Result<Vec<u8>> {
        let [answers, authorities, additionals] = &self.sections;
        let mut octets = Vec::new();
        let message = MessageResponseBuilder::from_message_request(request).build(
            self.metadata,
            answers,
            authorities,
            [],
            additionals,
        );
        message.destructive_emit(&mut BinEncoder::new(&mut octets))?;
        Ok(octets)
    }
}

/// A record whose data hickory cannot reinterpret, so that its signature survives.
fn opaque(message: &Message<'_>, raw: &RawRecord) -> Result<Record> {
    let mut data = Vec::new();
    if raw.rtype.is_meta()
        || rdata::decompress(raw.rtype, message.octets, raw.rdata.clone(), &mut data).is_err()
    {
        data = message.octets[raw.rdata.clone()].to_vec();
    }
    let rdata = if data.is_empty() { NULL::new() } else { NULL::with(data) };
    let owner = rr::Name::from_labels(message.owner(raw)?.as_name().labels())?;
    let mut record =
        Record::from_rdata(owner, raw.ttl, RData::Unknown { code: raw.rtype.0.into(), rdata });
    record.dns_class = DNSClass::Unknown(raw.class.0);
    Ok(record)
}
