//! Addresses for programs that run side by side.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Mutex;

/// A loopback address that no other test has, in this process or another, until it is dropped.
///
/// Another test could take a free port before a program binds it, or while it restarts. So each
/// test gets a whole IP address, derived from the number of a port that this value keeps bound.
pub struct Loopback(TcpListener);

impl Loopback {
    pub fn new() -> Self {
        // The thread of a mock keeps its sockets for a moment after its test has ended, so this
        // process uses no address twice.
        static USED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
        for _ in 0..1000 {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
            if USED.lock().unwrap().insert(listener.local_addr().unwrap().port()) {
                return Self(listener);
            }
        }
        panic!("the system offers only ports that were used before");
    }

    /// `port` should be below 32768, where the system picks none for clients.
    pub fn port(&self, port: u16) -> SocketAddr {
        let [high, low] = self.0.local_addr().unwrap().port().to_be_bytes();
        (Ipv4Addr::new(127, high, low, 53), port).into()
    }

    pub fn dns(&self) -> SocketAddr {
        self.port(10053)
    }
}
