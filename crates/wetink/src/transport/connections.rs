//! Bounds the open connections by closing the idlest (RFC 7766 §6.2.2, RFC 9210 §4.2).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::config::TcpLimits;
use crate::mutex::lock;

/// How long a listener waits for an evicted connection to give up its file descriptor.
const MAX_WAIT_FOR_CLOSE: Duration = Duration::from_millis(100);

pub struct Connections {
    open: Mutex<Table>,
    /// An evicted connection has closed.
    closed: Notify,
    started: Instant,
    descriptors: usize,
    /// How many connections the limit on file descriptors leaves room for.
    max_by_descriptors: OnceLock<usize>,
}

#[derive(Default)]
struct Table {
    by_client: HashMap<IpAddr, Vec<Arc<Activity>>>,
    total: usize,
    /// Evicted connections are not in `total`, but close only when their tasks next run.
    closing: usize,
}

struct Activity {
    /// It changes only under the lock of the table.
    client: Mutex<IpAddr>,
    /// How many requests are being answered.
    busy: AtomicUsize,
    /// Microseconds from the server's start to the latest progress.
    last: AtomicU64,
    evicted: Notify,
}

/// An open connection. Dropping it removes it from the table.
pub struct Connection {
    connections: Arc<Connections>,
    activity: Arc<Activity>,
}

impl Connections {
    pub fn new() -> Self {
        let descriptors = raise_descriptor_limit();
        Self {
            open: Mutex::default(),
            closed: Notify::new(),
            started: Instant::now(),
            descriptors,
            max_by_descriptors: OnceLock::new(),
        }
    }

    /// The next connection. At a limit, the idlest one is closed to make room for it.
    pub async fn accept(
        self: &Arc<Self>,
        listener: &TcpListener,
        limits_for: impl Fn(IpAddr) -> TcpLimits,
    ) -> (TcpStream, Connection) {
        loop {
            self.wait_for_closing().await;
            match listener.accept().await {
                Ok((stream, peer)) => {
                    // Each write is a whole response, so there is nothing to wait for.
                    let _ = stream.set_nodelay(true);
                    return (stream, self.admit(peer.ip(), limits_for(peer.ip())));
                }
                Err(error) => {
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                        let mut table = lock(&self.open);
                        // An earlier eviction may still free a descriptor. Evicting at every retry
                        // would close all connections.
                        if table.closing == 0 {
                            table.evict_idlest(None);
                        }
                    }
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            }
        }
    }

    /// Keeps a burst of connections from taking the descriptors reserved for the server's files.
    async fn wait_for_closing(&self) {
        let Some(&max) = self.max_by_descriptors.get() else { return };
        let within_limit = async {
            loop {
                // This comes before the check, so that a close between the two is not missed.
                let closed = self.closed.notified();
                // At exactly the limit, the next connection evicts another.
                if lock(&self.open).open_or_closing() <= max {
                    return;
                }
                // A close wakes all listeners, and another may be the first to accept.
                closed.await;
            }
        };
        let _ = timeout(MAX_WAIT_FOR_CLOSE, within_limit).await;
    }

    pub fn count(&self) -> usize {
        lock(&self.open).total
    }

    pub async fn all_closed(&self) {
        while self.count() > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Counts a new connection. At a limit, the idlest one is closed to make room for it.
    pub fn admit(self: &Arc<Self>, client: IpAddr, limits: TcpLimits) -> Connection {
        let activity = Arc::new(Activity {
            client: Mutex::new(host_of(client)),
            busy: AtomicUsize::new(0),
            last: self.micros_since_start().into(),
            evicted: Notify::new(),
        });
        self.insert(&mut lock(&self.open), &activity, limits);
        Connection { connections: self.clone(), activity }
    }

    fn insert(&self, table: &mut Table, activity: &Arc<Activity>, limits: TcpLimits) {
        let client = *lock(&activity.client);
        if table.by_client.get(&client).map_or(0, Vec::len) >= limits.max_per_client {
            table.evict_idlest(Some(client));
        } else if table.total >= limits.max_connections.min(self.max_by_descriptors()) {
            table.evict_idlest(None);
        }
        table.by_client.entry(client).or_default().push(activity.clone());
        table.total += 1;
    }

    /// Counted at the first connection, when the server's own sockets and runtimes all exist.
    fn max_by_descriptors(&self) -> usize {
        *self.max_by_descriptors.get_or_init(|| {
            let own = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
            // A quarter is reserved, so that clients cannot keep the server from its own files.
            (self.descriptors.saturating_sub(own) / 4 * 3).max(1)
        })
    }

    fn micros_since_start(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }
}

/// One host has a whole /64 to choose from.
fn host_of(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => client,
    }
}

/// Raises the limit on file descriptors as far as the system allows, and returns it.
pub fn raise_descriptor_limit() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, hard)| {
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
    });
    usize::try_from(limit).unwrap_or(usize::MAX)
}

impl Table {
    fn open_or_closing(&self) -> usize {
        self.total + self.closing
    }

    fn evict_idlest(&mut self, client: Option<IpAddr>) {
        let last = |activity: &&Arc<Activity>| activity.last.load(Ordering::Relaxed);
        let idlest = match client {
            Some(client) => self.by_client.get(&client).into_iter().flatten().min_by_key(last),
            None => self.by_client.values().flatten().min_by_key(last),
        };
        if let Some(idlest) = idlest.cloned() {
            idlest.evicted.notify_one();
            self.remove(&idlest);
            self.closing += 1;
        }
    }

    /// Says whether it was in the table.
    fn remove(&mut self, activity: &Arc<Activity>) -> bool {
        let client = *lock(&activity.client);
        let Some(own) = self.by_client.get_mut(&client) else { return false };
        let removed = own.extract_if(.., |other| Arc::ptr_eq(other, activity)).count();
        if own.is_empty() {
            self.by_client.remove(&client);
        }
        self.total -= removed;
        removed > 0
    }
}

impl Connection {
    /// Notes that the connection has done something useful.
    pub fn touch(&self) {
        self.activity.last.store(self.connections.micros_since_start(), Ordering::Relaxed);
    }

    /// Counts it as a connection of `client`, for whom a proxy has opened it.
    pub fn reassign(&self, client: IpAddr, limits: TcpLimits) {
        let mut table = lock(&self.connections.open);
        if table.remove(&self.activity) {
            *lock(&self.activity.client) = host_of(client);
            self.connections.insert(&mut table, &self.activity, limits);
        }
    }

    /// Keeps it from being idle while a request is answered.
    pub fn busy(&self) -> Busy<'_> {
        self.activity.busy.fetch_add(1, Ordering::Relaxed);
        Busy(self)
    }

    /// Completes once it has done nothing useful for `period`.
    pub async fn idle_for(&self, period: impl Fn() -> Duration) {
        loop {
            let is_busy = self.activity.busy.load(Ordering::Acquire) > 0;
            let last = self.activity.last.load(Ordering::Relaxed);
            let micros = self.connections.micros_since_start().saturating_sub(last);
            let idle_time = Duration::from_micros(if is_busy { 0 } else { micros });
            match period().checked_sub(idle_time) {
                Some(rest) => tokio::time::sleep(rest).await,
                None => return,
            }
        }
    }

    /// Does `work`, or gives it up when the connection must make room for another.
    pub async fn unless_evicted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            result = work => Some(result),
            () = self.activity.evicted.notified() => None,
        }
    }
}

pub struct Busy<'c>(&'c Connection);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.touch();
        self.0.activity.busy.fetch_sub(1, Ordering::Release);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut table = lock(&self.connections.open);
        // Only an eviction takes a connection out of the table while it is open.
        let was_evicted = !table.remove(&self.activity);
        if was_evicted {
            table.closing -= 1;
            self.connections.closed.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;
    use std::pin::pin;

    use super::*;

    #[tokio::test]
    async fn at_the_descriptor_limit_accepting_waits_for_the_evicted_connection_to_close() {
        let connections = Arc::new(Connections::new());
        connections.max_by_descriptors.set(1).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let _clients = [(); 3].map(|()| std::net::TcpStream::connect(address).unwrap());
        let accept = || connections.accept(&listener, |_| TcpLimits::default());
        let evicted = accept().await;
        let _second = accept().await;

        let mut third = pin!(accept());
        assert!(is_pending(&mut third).await, "it took a reserved descriptor");
        drop(evicted);
        let _third = third.await;
        assert_eq!(connections.count(), 1);
    }

    #[tokio::test]
    async fn one_close_lets_only_one_of_two_waiting_listeners_accept() {
        let connections = Arc::new(Connections::new());
        connections.max_by_descriptors.set(1).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let _clients = [(); 4].map(|()| std::net::TcpStream::connect(address).unwrap());
        let accept = || connections.accept(&listener, |_| TcpLimits::default());
        let evicted = accept().await;
        let _second = accept().await;

        let mut third = pin!(accept());
        let mut fourth = pin!(accept());
        assert!(is_pending(&mut third).await && is_pending(&mut fourth).await);
        drop(evicted);
        let _third = third.await;
        assert!(is_pending(&mut fourth).await, "it took a reserved descriptor");
    }

    async fn is_pending(future: impl Future) -> bool {
        tokio::select! {
            biased;
            _ = future => false,
            () = ready(()) => true,
        }
    }
}
