//! Runs health checks and resolves aliases on a thread of their own, so that they delay no answer.

use std::io;
use std::sync::Arc;
use std::thread;

use tokio::runtime::{Builder, Handle};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::remote::health_check::{CheckRequest, HealthChecker};
use crate::remote::resolver::{AliasResolver, ResolveRequest};
use crate::zones::{CheckTicket, Message, ZonesHandle};

/// The most checks that are under way, each with one socket.
const MAX_CHECKS: usize = 4096;
/// The most names that are being resolved.
const MAX_NAMES: usize = 256;
/// Two resolvers are asked at a time, for both families.
const SOCKETS_PER_NAME: usize = 4;

/// A request takes its memory only once it has a permit. Each member and each name has one request at a time, so their number bounds those that wait.
pub struct Monitor {
    runtime: Handle,
    clients: Arc<Clients>,
}

struct Clients {
    zones: ZonesHandle,
    checker: HealthChecker,
    resolver: AliasResolver,
    check_permits: Semaphore,
    resolve_permits: Semaphore,
}

impl Monitor {
    /// Checks may use this many `sockets` at a time, and so may resolving.
    pub fn start(zones: ZonesHandle, sockets: usize, stop: CancellationToken) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let clients = Clients {
            zones,
            checker: HealthChecker::default(),
            resolver: AliasResolver::default(),
            check_permits: Semaphore::new(sockets.clamp(1, MAX_CHECKS)),
            resolve_permits: Semaphore::new((sockets / SOCKETS_PER_NAME).clamp(1, MAX_NAMES)),
        };
        let monitor = Self { runtime: runtime.handle().clone(), clients: Arc::new(clients) };
        thread::Builder::new()
            .name("monitor".to_owned())
            .spawn(move || runtime.block_on(stop.cancelled()))?;
        Ok(monitor)
    }

    pub fn check(&self, ticket: CheckTicket, request: CheckRequest) {
        let clients = self.clients.clone();
        self.runtime.spawn(async move {
            let _permit = clients.check_permits.acquire().await;
            let result = Box::pin(clients.checker.run(&request)).await;
            clients.zones.send(Message::CheckEnded(ticket, result)).await
        });
    }

    pub fn resolve(&self, request: Arc<ResolveRequest>) {
        let clients = self.clients.clone();
        self.runtime.spawn(async move {
            let _permit = clients.resolve_permits.acquire().await;
            let result = Box::pin(clients.resolver.resolve(&request)).await;
            clients.zones.send(Message::ResolveEnded(request, Box::new(result))).await
        });
    }
}
