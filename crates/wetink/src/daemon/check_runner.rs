//! Runs health checks and resolves aliases on a thread of their own, so that they delay no answer.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use crate::mutex::lock;
use crate::remote::health_check::{CheckRequest, HealthChecker};
use crate::remote::resolver::{AliasResolver, ResolveRequest};
use crate::zones::{Admission, CheckTicket, Message, ZonesHandle};

/// The most checks that are under way, each with one socket.
const MAX_CHECKS: usize = 4096;
/// The most names that are being resolved.
const MAX_RESOLUTIONS: usize = 256;
/// Both families are asked for at once, and a repeated question takes a new socket.
const SOCKETS_PER_NAME: usize = 6;
/// A request that waits longer for its turn is worth a warning.
const LONG_WAIT: Duration = Duration::from_secs(5);
const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// A request takes its memory only once it has a permit. Each member and each name has
/// one request at a time, so their number bounds those that wait.
pub struct CheckRunner {
    runtime: Handle,
    clients: Arc<Clients>,
}

struct Clients {
    zones: ZonesHandle,
    checker: HealthChecker,
    resolver: AliasResolver,
    check_permits: Permits,
    resolve_permits: Permits,
}

impl CheckRunner {
    /// Checks may use this many `sockets` at a time, and so may resolving.
    pub fn start(zones: ZonesHandle, sockets: usize, stop: CancellationToken) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let clients = Clients {
            zones,
            checker: HealthChecker::default(),
            resolver: AliasResolver::default(),
            check_permits: Permits::new("health checks", sockets.min(MAX_CHECKS)),
            resolve_permits: Permits::new(
                "queries for aliases",
                (sockets / SOCKETS_PER_NAME).min(MAX_RESOLUTIONS),
            ),
        };
        let runner = Self { runtime: runtime.handle().clone(), clients: Arc::new(clients) };
        thread::Builder::new()
            .name("checks".to_owned())
            .spawn(move || runtime.block_on(stop.cancelled()))?;
        Ok(runner)
    }

    pub fn check(&self, ticket: CheckTicket, request: CheckRequest, admission: Admission) {
        let clients = self.clients.clone();
        self.runtime.spawn(admission.cancel.run_until_cancelled_owned(async move {
            let _permits = clients.check_permits.acquire(admission.is_failing).await;
            let result = Box::pin(clients.checker.run(&request)).await;
            clients.zones.send(Message::CheckEnded(ticket, result)).await
        }));
    }

    pub fn resolve(&self, request: Arc<ResolveRequest>, admission: Admission) {
        let clients = self.clients.clone();
        self.runtime.spawn(admission.cancel.run_until_cancelled_owned(async move {
            let _permits = clients.resolve_permits.acquire(admission.is_failing).await;
            let result = Box::pin(clients.resolver.resolve(&request)).await;
            clients.zones.send(Message::ResolveEnded(request, Box::new(result))).await
        }));
    }
}

/// Limits the requests that are under way. One to a silent peer lasts for its whole timeout, so
/// those that are failing get only half of the permits, and cannot delay the others.
struct Permits {
    /// What the log calls the requests.
    name: &'static str,
    count: usize,
    all: Semaphore,
    failing: Semaphore,
    last_warning: Mutex<Option<Instant>>,
}

impl Permits {
    fn new(name: &'static str, count: usize) -> Self {
        let count = count.max(2);
        Self {
            name,
            count,
            all: Semaphore::new(count),
            failing: Semaphore::new(count / 2),
            last_warning: Mutex::new(None),
        }
    }

    async fn acquire(&self, is_failing: bool) -> [Option<SemaphorePermit<'_>>; 2] {
        let start = Instant::now();
        let failing = if is_failing { self.failing.acquire().await.ok() } else { None };
        let permit = self.all.acquire().await.ok();
        if start.elapsed() > LONG_WAIT {
            self.warn(start.elapsed());
        }
        [failing, permit]
    }

    fn warn(&self, waited: Duration) {
        let mut last_warning = lock(&self.last_warning);
        if last_warning.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
            *last_warning = Some(Instant::now());
            tracing::warn!(
                "{} are {} s late, since many get no answer and only {} can be under way",
                self.name,
                waited.as_secs(),
                self.count
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    #[test]
    fn failing_requests_leave_half_of_the_permits_to_the_others() {
        let permits = Permits::new("checks", 4);
        let context = &mut Context::from_waker(Waker::noop());
        let requests = [true, true, true, false, false, false];
        let results = requests.map(|is_failing| pin!(permits.acquire(is_failing)).poll(context));
        assert_eq!(results.each_ref().map(Poll::is_ready), [true, true, false, true, true, false]);
    }
}
