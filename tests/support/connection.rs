//! A TCP connection that a test drives step by step.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use hickory_proto::op::Message;
use socket2::{Domain, Socket, Type};

use super::TIMEOUT;

pub struct Connection(pub TcpStream);

/// A message after its length.
pub fn framed(message: &[u8]) -> Vec<u8> {
    [&u16::try_from(message.len()).unwrap().to_be_bytes(), message].concat()
}

impl Connection {
    /// Connects from 127.0.0.`client`.
    pub fn open(server: SocketAddr, client: u8) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::new(127, 0, 0, client), 0)).into()).unwrap();
        socket.connect_timeout(&server.into(), TIMEOUT).unwrap();
        let stream = TcpStream::from(socket);
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    #[track_caller]
    pub fn write(&mut self, octets: &[u8]) {
        self.0.write_all(octets).unwrap();
    }

    /// The next message, without its length.
    #[track_caller]
    pub fn read(&mut self) -> Vec<u8> {
        let mut length = [0; 2];
        self.0.read_exact(&mut length).unwrap();
        let mut message = vec![0; u16::from_be_bytes(length).into()];
        self.0.read_exact(&mut message).unwrap();
        message
    }

    #[track_caller]
    pub fn receive(&mut self) -> Message {
        Message::from_vec(&self.read()).expect("a well-formed reply")
    }

    /// Waits for the server to close the connection without sending more.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        let read = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(ErrorKind::ConnectionReset)), "still open: {read:?}");
    }
}
