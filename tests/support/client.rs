//! A DNS client that shares no code with the server.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::{Name, Record};

use super::{RecordType, TIMEOUT};

/// A client of the server or resolver at this address.
#[derive(Clone, Copy)]
pub struct Client(pub SocketAddr);

/// A query with DO and RD set, which suits servers and resolvers alike.
pub fn query(name: &str, rtype: RecordType) -> Message {
    let mut message = Message::query();
    let mut edns = Edns::new();
    edns.set_dnssec_ok(true).set_max_payload(1232);
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), rtype)).set_edns(edns);
    message.metadata.recursion_desired = true;
    message
}

/// The data of the records of one type, as text.
pub fn texts(records: &[Record], rtype: RecordType) -> Vec<String> {
    let of_type = records.iter().filter(|record| record.record_type() == rtype);
    of_type.map(|record| record.data.to_string()).collect()
}

impl Client {
    /// Sends a [`query`] over UDP.
    pub fn ask(self, name: &str, rtype: RecordType) -> Message {
        self.udp(&query(name, rtype))
    }

    /// The [`texts`] of the answer.
    pub fn lookup(self, name: &str, rtype: RecordType) -> Vec<String> {
        texts(&self.ask(name, rtype).answers, rtype)
    }

    pub fn udp(self, query: &Message) -> Message {
        reply_to(query, self.udp_raw(&query.to_vec().unwrap()))
    }

    pub fn tcp(self, query: &Message) -> Message {
        reply_to(query, self.tcp_raw(&query.to_vec().unwrap()))
    }

    pub fn udp_raw(self, message: &[u8]) -> io::Result<Vec<u8>> {
        let local: IpAddr = match self.0 {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        let socket = UdpSocket::bind((local, 0))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.connect(self.0)?;
        socket.send(message)?;
        let mut reply = vec![0; usize::from(u16::MAX)];
        let length = socket.recv(&mut reply)?;
        reply.truncate(length);
        Ok(reply)
    }

    /// `message` and the reply are without their length prefix.
    pub fn tcp_raw(self, message: &[u8]) -> io::Result<Vec<u8>> {
        let mut stream = TcpStream::connect(self.0)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut length = u16::try_from(message.len()).unwrap().to_be_bytes();
        stream.write_all(&[&length, message].concat())?;
        stream.read_exact(&mut length)?;
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut reply)?;
        Ok(reply)
    }
}

fn reply_to(query: &Message, reply: io::Result<Vec<u8>>) -> Message {
    let reply = reply.unwrap_or_else(|error| panic!("no reply to {:?}: {error}", query.queries));
    let reply = Message::from_vec(&reply).expect("a well-formed reply");
    assert_eq!(reply.id, query.id);
    reply
}
