//! `frontend = "hickory"`: UDP and TCP through hickory-server's own `Server`.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use hickory_server::Server;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::Request;
use hickory_server::zone_handler::Catalog;
use tokio::task::JoinHandle;
use wetink_core::query::Transport;
use wetink_core::tsig::Session;
use wetink_hickory::{Handler, Responder};
use wetink_wire::message::Message;

use super::client::Client;
use super::dispatcher::Answer;
use super::{Dispatcher, Transports};
use crate::clock;

/// The responses that may wait to be written to one connection.
const MAX_QUEUED_RESPONSES: usize = 32;
/// hickory-server drops what is in flight when it stops, so it is stopped this much later. That is
/// longer than a request can wait for a signature.
const LAST_RESPONSES: Duration = Duration::from_millis(400);

/// Begins to answer. The task ends after the server has begun to stop.
pub fn start(
    udp: Vec<UdpSocket>,
    tcp: Vec<TcpListener>,
    transports: &Transports,
) -> io::Result<JoinHandle<()>> {
    let responder = DispatchingResponder(transports.dispatcher.clone());
    let mut server = Server::new(Handler::new(responder, Catalog::new()));
    tracing::info!("UDP and TCP are served by hickory-server");
    for socket in udp {
        let address = socket.local_addr()?;
        if address.ip().is_unspecified() {
            tracing::warn!(
                "on {address}, hickory-server may answer from another address than was asked; list each address"
            );
        }
        server.register_socket(socket.try_into()?);
    }
    for listener in tcp {
        let idle_timeout = transports.limits().idle_timeout;
        server.register_listener(listener.try_into()?, idle_timeout, MAX_QUEUED_RESPONSES);
    }
    let stop = transports.stop.clone();
    Ok(tokio::spawn(async move {
        stop.cancelled().await;
        tokio::time::sleep(LAST_RESPONSES).await;
        let _ = server.shutdown_gracefully().await;
    }))
}

struct DispatchingResponder(Arc<Dispatcher>);

impl Responder for DispatchingResponder {
    fn handles(&self, _: &Request, _: &Catalog) -> bool {
        true
    }

    async fn respond(&self, request: &Request) -> Option<Vec<u8>> {
        let is_datagram = request.protocol() == Protocol::Udp;
        let transport = if is_datagram { Transport::Udp } else { Transport::Tcp };
        // hickory-server does not say which address was asked. Only dnstap would need it.
        let server = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        match self.0.answer(Client::new(request.src(), server, transport), request.as_slice()).await
        {
            Answer::Response(response) => Some(response),
            // With this front end, the settings can allow no transfer.
            Answer::Transfer(_) | Answer::Ignored | Answer::Failed => None,
        }
    }

    fn renew_tsig(&self, request: &Request, mut encoded: Vec<u8>) -> Option<Vec<u8>> {
        let now = clock::unix_time();
        let request = Message::read(request.as_slice()).ok()?;
        Session::of(&request, &self.0.service().options.tsig_keys, now)?.sign(&mut encoded, now);
        Some(encoded)
    }
}
