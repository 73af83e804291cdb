//! Tells secondaries that a zone has changed (RFC 1996).

use std::sync::Arc;

use anyhow::Result;
use hickory_proto::op::OpCode;
use hickory_proto::rr::RecordType;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::config::{Peer, ZoneConfig};
use crate::transport::client;

static AT_ONCE: Semaphore = Semaphore::const_new(64);

pub async fn send_all(zone: Arc<ZoneConfig>) {
    let each = zone.policy.notify.iter().map(|peer| {
        let (zone, peer) = (zone.clone(), peer.clone());
        async move {
            if let Err(error) = send(&zone, &peer).await {
                tracing::warn!(zone = %zone.name, "cannot notify {}: {error:#}", peer.address);
            }
        }
    });
    each.collect::<JoinSet<()>>().join_all().await;
}

async fn send(zone: &ZoneConfig, peer: &Peer) -> Result<()> {
    let _turn = AT_ONCE.acquire().await;
    let mut message = client::query(zone.name.as_name(), RecordType::SOA)?;
    (message.metadata.op_code, message.metadata.authoritative) = (OpCode::Notify, true);
    client::Request::new(&message, peer)?.ask().await.map(drop)
}
