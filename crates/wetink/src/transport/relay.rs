//! Bounds HTTPS connections. hickory-server accepts all that come, so it listens on loopback, and
//! this stands in front of it.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::Transports;
use super::connections::Connection;
use crate::mutex::lock;

/// Each client and its connection, by the address that it is relayed from.
#[derive(Default)]
pub struct Relay(Mutex<HashMap<SocketAddr, (IpAddr, Arc<Connection>)>>);

impl Relay {
    pub async fn listen(
        self: Arc<Self>,
        listener: TcpListener,
        inner: SocketAddr,
        transports: Arc<Transports>,
    ) {
        while let Some((stream, client, connection)) = transports.accept(&listener).await {
            tokio::spawn(self.clone().forward(stream, inner, client, Arc::new(connection)));
        }
    }

    /// The client behind a request that came from `relayed`. There is none if a local program has
    /// connected to hickory-server directly.
    pub fn client(&self, relayed: SocketAddr) -> Option<IpAddr> {
        let (client, connection) = lock(&self.0).get(&relayed)?.clone();
        connection.touch();
        Some(client)
    }

    async fn forward(
        self: Arc<Self>,
        mut outer: TcpStream,
        inner: SocketAddr,
        client: IpAddr,
        connection: Arc<Connection>,
    ) -> io::Result<()> {
        let socket = TcpSocket::new_v4()?;
        socket.set_nodelay(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let relayed = socket.local_addr()?;
        let mut inner = socket.connect(inner).await?;
        lock(&self.0).insert(relayed, (client, connection.clone()));
        let (mut from_client, mut to_client) = outer.split();
        let (mut from_server, mut to_server) = inner.split();
        // When either end has finished, so has the connection: HTTP/2 does not half-close.
        let forward = async {
            tokio::select! {
                _ = tokio::io::copy(&mut from_client, &mut to_server) => {}
                _ = tokio::io::copy(&mut from_server, &mut to_client) => {}
            }
        };
        connection.unless_evicted(forward).await;
        // This comes before the port is freed, so that its next user is not taken for this client.
        lock(&self.0).remove(&relayed);
        Ok(())
    }
}
