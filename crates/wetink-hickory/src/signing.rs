//! Answers what it can at once, and leaves each fresh signature to threads of its own, so that a
//! flood of missing names cannot occupy the program's runtime.

use std::cell::RefCell;
use std::net::IpAddr;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};
use std::{io, thread};

use arc_swap::ArcSwap;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::Request;
use tokio::sync::oneshot;
use wetink_core::query::signing_queue::{MAX_QUEUED_LEN, SigningQueue, Turn};
use wetink_core::query::{self, Outcome, Responder, Service, SignPolicy, Transport};

thread_local! {
    static RESPONDER: RefCell<Responder> = RefCell::default();
}

/// The threads end when this is dropped.
pub(crate) struct SigningThreads(Arc<Shared>);

struct Shared {
    service: Arc<ArcSwap<Service>>,
    state: Mutex<State>,
    changed: Condvar,
    started: Instant,
}

#[derive(Default)]
struct State {
    queue: SigningQueue<Option<Job>>,
    is_closed: bool,
}

/// A request that waits for a signature.
struct Job {
    octets: Vec<u8>,
    client: Client,
    respond_to: oneshot::Sender<Vec<u8>>,
}

#[derive(Clone, Copy)]
struct Client {
    address: IpAddr,
    transport: Transport,
}

impl SigningThreads {
    pub(crate) fn start(service: Arc<ArcSwap<Service>>, count: NonZero<usize>) -> io::Result<Self> {
        let threads = Self(Arc::new(Shared {
            service,
            state: Mutex::default(),
            changed: Condvar::new(),
            started: Instant::now(),
        }));
        for _ in 0..count.get() {
            let shared = threads.0.clone();
            // No request should be able to cause a panic. If one does, the others must go on.
            let sign = move || while catch_unwind(AssertUnwindSafe(|| shared.sign())).is_err() {};
            thread::Builder::new().name("wetink-signing".to_owned()).spawn(sign)?;
        }
        Ok(threads)
    }

    pub(crate) async fn answer(&self, request: &Request) -> Option<Vec<u8>> {
        let shared = &self.0;
        let octets = request.as_slice();
        let is_datagram = request.protocol() == Protocol::Udp;
        let client = Client {
            address: request.src().ip().to_canonical(),
            transport: if is_datagram { Transport::Udp } else { Transport::Tcp },
        };
        let verified = match shared.respond(octets, client, SignPolicy::Defer) {
            (Outcome::Responded(_), response) => return Some(response),
            (Outcome::Deferred { verified }, _) => verified,
            _ => return None,
        };
        match shared.enqueue(octets, client, verified) {
            Some(signed) => signed.await.ok(),
            None => Some(shared.respond(octets, client, SignPolicy::Shed).1),
        }
    }
}

impl Drop for SigningThreads {
    fn drop(&mut self) {
        self.0.lock().is_closed = true;
        self.0.changed.notify_all();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns where the response will come, if there is room for the request.
    fn enqueue(
        &self,
        octets: &[u8],
        client: Client,
        verified: bool,
    ) -> Option<oneshot::Receiver<Vec<u8>>> {
        if octets.len() > MAX_QUEUED_LEN {
            return None;
        }
        let (respond_to, signed) = oneshot::channel();
        let job = Job { octets: octets.to_vec(), client, respond_to };
        *self.lock().queue.admit(client.address, verified, self.started.elapsed())? = Some(job);
        self.changed.notify_one();
        Some(signed)
    }

    fn sign(&self) {
        while let Some((job, sign_policy)) = self.next_job() {
            let (_, response) = self.respond(&job.octets, job.client, sign_policy);
            let _ = job.respond_to.send(response);
        }
    }

    /// Waits for a job, until the threads are to end.
    fn next_job(&self) -> Option<(Job, SignPolicy)> {
        let is_idle = |state: &mut State| state.queue.is_empty() && !state.is_closed;
        let waited = self.changed.wait_while(self.lock(), is_idle);
        match waited.unwrap_or_else(PoisonError::into_inner).queue.take(self.started.elapsed())? {
            Turn::Sign(job) => Some((job.take()?, SignPolicy::Sign)),
            Turn::Shed(job) => Some((job.take()?, SignPolicy::Shed)),
        }
    }

    fn respond(
        &self,
        octets: &[u8],
        client: Client,
        sign_policy: SignPolicy,
    ) -> (Outcome, Vec<u8>) {
        let request = query::Request {
            octets,
            client: client.address,
            transport: client.transport,
            is_tls13_with_alpn: false,
            is_verified_by_proxy: false,
            now: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            sign_policy,
            overloaded: false,
        };
        let service = self.service.load();
        let mut response = Vec::new();
        let outcome = RESPONDER.with_borrow_mut(|responder| match sign_policy {
            SignPolicy::Defer => responder.respond(&service, request, &mut response),
            SignPolicy::Sign | SignPolicy::Shed => {
                responder.resume(&service, request, &mut response)
            }
        });
        (outcome, response)
    }
}
