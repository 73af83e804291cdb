//! Bounds the open connections by closing the idlest (RFC 7766 §6.2.2, RFC 9210 §4.2).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

use crate::config::TcpLimits;
use crate::mutex::lock;

pub struct Connections {
    open: Mutex<Table>,
    started: Instant,
    descriptors: usize,
    /// How many connections the limit on file descriptors leaves room for.
    max_by_descriptors: OnceLock<usize>,
}

#[derive(Default)]
struct Table {
    by_client: HashMap<IpAddr, Vec<Arc<Activity>>>,
    total: usize,
}

struct Activity {
    client: IpAddr,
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
            started: Instant::now(),
            descriptors,
            max_by_descriptors: OnceLock::new(),
        }
    }

    /// The next connection. At a limit, the idlest one is closed to make room for it.
    pub async fn accept(
        self: &Arc<Self>,
        listener: &TcpListener,
        limits: impl Fn() -> TcpLimits,
    ) -> (TcpStream, IpAddr, Connection) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    // Each write is a whole response, so there is nothing to wait for.
                    let _ = stream.set_nodelay(true);
                    return (stream, peer.ip(), self.admit(peer.ip(), limits()));
                }
                Err(error) => {
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                        lock(&self.open).evict_idlest(None);
                    }
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            }
        }
    }

    pub fn count(&self) -> usize {
        lock(&self.open).total
    }

    pub async fn all_closed(&self) {
        while self.count() > 0 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    fn admit(self: &Arc<Self>, client: IpAddr, limits: TcpLimits) -> Connection {
        let client = match client {
            // One host has a whole /64 to choose from.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => client,
        };
        let activity = Arc::new(Activity {
            client,
            last: self.micros_since_start().into(),
            evicted: Notify::new(),
        });
        let mut table = lock(&self.open);
        if table.by_client.get(&client).map_or(0, Vec::len) >= limits.max_per_client {
            table.evict_idlest(Some(client));
        } else if table.total >= limits.max_connections.min(self.max_by_descriptors()) {
            table.evict_idlest(None);
        }
        table.by_client.entry(client).or_default().push(activity.clone());
        table.total += 1;
        Connection { connections: self.clone(), activity }
    }

    /// Counted at the first connection, when the server's own sockets and runtimes all exist.
    fn max_by_descriptors(&self) -> usize {
        *self.max_by_descriptors.get_or_init(|| {
            let own = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
            // A quarter stays free, so that clients cannot keep the server from its own files.
            (self.descriptors.saturating_sub(own) / 4 * 3).max(1)
        })
    }

    fn micros_since_start(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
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
    fn evict_idlest(&mut self, client: Option<IpAddr>) {
        let last = |activity: &&Arc<Activity>| activity.last.load(Ordering::Relaxed);
        let idlest = match client {
            Some(client) => self.by_client.get(&client).into_iter().flatten().min_by_key(last),
            None => self.by_client.values().flatten().min_by_key(last),
        };
        if let Some(idlest) = idlest.cloned() {
            idlest.evicted.notify_one();
            self.remove(&idlest);
        }
    }

    fn remove(&mut self, activity: &Arc<Activity>) {
        let Some(own) = self.by_client.get_mut(&activity.client) else { return };
        self.total -= own.extract_if(.., |other| Arc::ptr_eq(other, activity)).count();
        if own.is_empty() {
            self.by_client.remove(&activity.client);
        }
    }
}

impl Connection {
    /// Notes that the connection has done something useful.
    pub fn touch(&self) {
        self.activity.last.store(self.connections.micros_since_start(), Ordering::Relaxed);
    }

    /// Does `work`, or gives it up when the connection must make room for another.
    pub async fn unless_evicted(&self, work: impl Future) {
        tokio::select! {
            _ = work => {}
            () = self.activity.evicted.notified() => {}
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        lock(&self.connections.open).remove(&self.activity);
    }
}
