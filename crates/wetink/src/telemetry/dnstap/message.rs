//! The fields of `dnstap.proto` that an authoritative server fills in.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use prost::Message as _;
use wetink_core::query::Transport;
use wetink_wire::message::{Header, Opcode};

/// The values of the schema's enumerations.
const TYPE_MESSAGE: i32 = 1;
const AUTH_QUERY: i32 = 1;
const AUTH_RESPONSE: i32 = 2;
const UPDATE_QUERY: i32 = 13;
const UPDATE_RESPONSE: i32 = 14;
const INET: i32 = 1;
const INET6: i32 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Request,
    Response,
}

#[derive(Clone, Copy)]
pub struct Endpoints {
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub transport: Transport,
}

/// What the server calls itself.
#[derive(Default)]
pub struct Identity {
    pub name: String,
    pub version: String,
}

/// An empty field of octets is left out.
#[derive(prost::Message)]
struct Dnstap {
    #[prost(bytes = "vec", tag = "1")]
    identity: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    version: Vec<u8>,
    #[prost(message, required, tag = "14")]
    message: Message,
    #[prost(int32, required, tag = "15")]
    r#type: i32,
}

#[derive(prost::Message)]
struct Message {
    #[prost(int32, required, tag = "1")]
    r#type: i32,
    #[prost(int32, required, tag = "2")]
    socket_family: i32,
    #[prost(int32, required, tag = "3")]
    socket_protocol: i32,
    #[prost(bytes = "vec", tag = "4")]
    query_address: Vec<u8>,
    #[prost(bytes = "vec", tag = "5")]
    response_address: Vec<u8>,
    #[prost(uint32, required, tag = "6")]
    query_port: u32,
    #[prost(uint32, required, tag = "7")]
    response_port: u32,
    #[prost(uint64, optional, tag = "8")]
    query_time_sec: Option<u64>,
    #[prost(fixed32, optional, tag = "9")]
    query_time_nsec: Option<u32>,
    #[prost(bytes = "vec", tag = "10")]
    query_message: Vec<u8>,
    #[prost(uint64, optional, tag = "12")]
    response_time_sec: Option<u64>,
    #[prost(fixed32, optional, tag = "13")]
    response_time_nsec: Option<u32>,
    #[prost(bytes = "vec", tag = "14")]
    response_message: Vec<u8>,
}

/// It keeps its buffers, so that it does not allocate once it is warm.
#[derive(Default)]
pub struct Encoder {
    dnstap: Dnstap,
    frame: Vec<u8>,
}

impl Encoder {
    /// The data frame for a message that was received or sent at `time`, counted from 1970.
    pub fn frame(
        &mut self,
        identity: &Identity,
        direction: Direction,
        endpoints: Endpoints,
        time: Duration,
        octets: &[u8],
    ) -> &[u8] {
        let dnstap = &mut self.dnstap;
        dnstap.r#type = TYPE_MESSAGE;
        identity.name.as_bytes().clone_into(&mut dnstap.identity);
        identity.version.as_bytes().clone_into(&mut dnstap.version);
        dnstap.message.set_endpoints(endpoints);
        dnstap.message.set_content(direction, time, octets);

        self.frame.clear();
        self.frame.extend((dnstap.encoded_len() as u32).to_be_bytes());
        dnstap.encode(&mut self.frame).expect("a vector has room for anything");
        &self.frame
    }
}

impl Message {
    fn set_endpoints(&mut self, endpoints: Endpoints) {
        let Endpoints { client, server, transport } = endpoints;
        // Both addresses have one family, though a proxy may have mapped only one of them.
        let is_ipv4 = client.is_ipv4() && server.is_ipv4();
        let write = |address: IpAddr, out: &mut Vec<u8>| match address {
            IpAddr::V4(address) if is_ipv4 => address.octets()[..].clone_into(out),
            IpAddr::V4(address) => address.to_ipv6_mapped().octets()[..].clone_into(out),
            IpAddr::V6(address) => address.octets()[..].clone_into(out),
        };
        self.socket_family = if is_ipv4 { INET } else { INET6 };
        write(client.ip(), &mut self.query_address);
        write(server.ip(), &mut self.response_address);
        self.query_port = client.port().into();
        self.response_port = server.port().into();
        self.socket_protocol = match transport {
            Transport::Udp => 1,
            Transport::Tcp => 2,
            Transport::Tls => 3,
            Transport::Https => 4,
            Transport::Quic => 7,
        };
    }

    fn set_content(&mut self, direction: Direction, time: Duration, octets: &[u8]) {
        let is_update =
            Header::read(octets).is_some_and(|header| header.flags.opcode() == Opcode::UPDATE);
        let time = (Some(time.as_secs()), Some(time.subsec_nanos()));
        self.query_message.clear();
        self.response_message.clear();
        if direction == Direction::Request {
            self.r#type = if is_update { UPDATE_QUERY } else { AUTH_QUERY };
            (self.query_time_sec, self.query_time_nsec) = time;
            (self.response_time_sec, self.response_time_nsec) = (None, None);
            self.query_message.extend_from_slice(octets);
        } else {
            self.r#type = if is_update { UPDATE_RESPONSE } else { AUTH_RESPONSE };
            (self.query_time_sec, self.query_time_nsec) = (None, None);
            (self.response_time_sec, self.response_time_nsec) = time;
            self.response_message.extend_from_slice(octets);
        }
    }
}
