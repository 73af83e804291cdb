//! A client of the server's metrics and health pages.

use std::io::Read;
use std::net::SocketAddr;

use super::{Connection, Loopback};

pub struct Http {
    address: SocketAddr,
    _loopback: Loopback,
}

impl Http {
    pub fn new() -> Self {
        let loopback = Loopback::new();
        Self { address: loopback.port(9153), _loopback: loopback }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// The table of settings that makes a server listen for this client.
    pub fn settings(&self) -> String {
        format!("[http]\nlisten = ['{}']", self.address)
    }

    /// The status code and the body.
    #[track_caller]
    pub fn request(&self, line: &str) -> (u16, String) {
        let mut connection = Connection::open(self.address, 1);
        let request = format!("{line} HTTP/1.1\r\nHost: wetink\r\nConnection: close\r\n\r\n");
        connection.write(request.as_bytes());
        let mut response = String::new();
        let read = connection.0.read_to_string(&mut response);
        assert!(matches!(read, Ok(1..)), "no response to {line}: {read:?}");
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
    }

    #[track_caller]
    pub fn metrics(&self) -> String {
        self.request("GET /metrics").1
    }

    /// The value of a series, whose name is given without `wetink_`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let page = self.metrics();
        let start = format!("wetink_{series} ");
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
    }
}
