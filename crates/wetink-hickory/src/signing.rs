//! Answers what it can at once, and leaves each fresh signature to threads of its own, so that a
//! flood of missing names cannot occupy the program's runtime.

use std::cell::RefCell;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};
use std::{io, thread};

use arc_swap::ArcSwap;
use hickory_server::net::xfer::Protocol;
use hickory_server::server::Request;
use tokio::sync::oneshot;
use wetink_core::query::signing_queue::{SigningQueue, Turn};
use wetink_core::query::{
    self, DeferredResponse, Outcome, Responder, Service, SignPolicy, Transport,
};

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
    queue: SigningQueue<Job>,
    is_closed: bool,
}

/// A response that waits for a signature.
struct Job {
    response: Box<DeferredResponse>,
    respond_to: oneshot::Sender<Vec<u8>>,
}

impl Job {
    /// It is shed unless it has been signed.
    fn finish(self) {
        let mut octets = Vec::new();
        RESPONDER.with_borrow_mut(|responder| responder.finish(self.response, &mut octets));
        let _ = self.respond_to.send(octets);
    }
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
        let is_datagram = request.protocol() == Protocol::Udp;
        let request = query::Request {
            octets: request.as_slice(),
            client: request.src().ip().to_canonical(),
            transport: if is_datagram { Transport::Udp } else { Transport::Tcp },
            is_tls13_with_alpn: false,
            is_verified_by_proxy: false,
            now: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            sign_policy: SignPolicy::Defer,
            overloaded: false,
        };
        let mut octets = Vec::new();
        let outcome = RESPONDER.with_borrow_mut(|responder| {
            responder.respond(&self.0.service.load(), request, &mut octets)
        });
        match outcome {
            Outcome::Responded(_) => Some(octets),
            Outcome::Deferred(response) => self.0.enqueue(response).await.ok(),
            _ => None,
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

    /// Returns where the response will come.
    fn enqueue(&self, response: Box<DeferredResponse>) -> oneshot::Receiver<Vec<u8>> {
        let (respond_to, finished) = oneshot::channel();
        let demand = response.demand();
        let queued =
            self.lock().queue.push(Job { response, respond_to }, demand, self.started.elapsed());
        match queued {
            Ok(()) => self.changed.notify_one(),
            Err(job) => job.finish(),
        }
        finished
    }

    /// Signs until the threads are to end.
    fn sign(&self) {
        let is_idle = |state: &mut State| state.queue.is_empty() && !state.is_closed;
        let mut turn = Turn::default();
        loop {
            let waited = self.changed.wait_while(self.lock(), is_idle);
            let mut state = waited.unwrap_or_else(PoisonError::into_inner);
            if state.queue.is_empty() {
                return;
            }
            state.queue.take(self.started.elapsed(), &mut turn);
            drop(state);
            RESPONDER.with_borrow_mut(|responder| {
                responder.sign(&mut turn.to_sign, |job: &mut Job| &mut job.response)
            });
            turn.drain().for_each(Job::finish);
        }
    }
}
