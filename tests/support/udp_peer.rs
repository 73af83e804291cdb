//! A primary or secondary that records the requests that it gets over UDP.

use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use hickory_proto::op::Message;

use super::Loopback;

pub struct UdpPeer {
    pub address: SocketAddr,
    zones: Arc<Mutex<BTreeSet<String>>>,
    _loopback: Loopback,
}

impl UdpPeer {
    /// It never answers. Unlike a closed port, it causes no ICMP error either.
    pub fn silent() -> Self {
        Self::start(|_| None)
    }

    /// It answers each request with NOERROR and no records, which acknowledges a NOTIFY.
    pub fn answering() -> Self {
        Self::start(|request| Some(Self::empty_response(request)))
    }

    pub fn empty_response(request: &Message) -> Message {
        let mut response = Message::response(request.id, request.op_code);
        response.queries = request.queries.clone();
        response
    }

    pub fn start(respond: impl Fn(&Message) -> Option<Message> + Send + 'static) -> Self {
        let loopback = Loopback::new();
        let address = loopback.dns();
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        let zones = Arc::<Mutex<BTreeSet<String>>>::default();
        let weak = Arc::downgrade(&zones);
        thread::spawn(move || {
            while let Some(zones) = weak.upgrade() {
                let mut buffer = [0; 1232];
                let Ok((length, client)) = socket.recv_from(&mut buffer) else { continue };
                let request = Message::from_vec(&buffer[..length]).unwrap();
                zones.lock().unwrap().insert(request.queries[0].name().to_ascii());
                if let Some(response) = respond(&request) {
                    let _ = socket.send_to(&response.to_vec().unwrap(), client);
                }
            }
        });
        Self { address, zones, _loopback: loopback }
    }

    /// The zones that it has had a request for, with their final dots.
    pub fn zones(&self) -> BTreeSet<String> {
        self.zones.lock().unwrap().clone()
    }
}
