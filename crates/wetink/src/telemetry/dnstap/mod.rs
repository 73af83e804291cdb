//! dnstap: a copy of every request and response, for a file or a Unix socket.
//!
//! The threads that answer append frames to a bounded buffer. A thread of its own writes them out,
//! so no disk or receiver can slow an answer.

mod frame_streams;
mod message;
mod output;
mod writer;

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
pub use message::{Direction, Endpoints};
use message::{Encoder, Identity};

use crate::clock;
use crate::config::{Config, DnstapTarget};
use crate::mutex::lock;

/// The most octets that wait for the writer. The writer may hold the same amount.
const MAX_BUFFERED: usize = 8 << 20;
/// How long a server that stops waits for the last frames to be written.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);
static IS_FAILING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static ENCODER: RefCell<Encoder> = RefCell::default();
}

/// How many messages have found no room, or were lost with a connection.
pub fn dropped_messages() -> u64 {
    DROPPED.load(Relaxed)
}

/// Whether the latest attempt to write has failed.
pub fn is_failing() -> bool {
    IS_FAILING.load(Relaxed)
}

#[derive(Default)]
pub struct Dnstap {
    is_on: AtomicBool,
    identity: ArcSwap<Identity>,
    queue: Arc<Mutex<Queue>>,
    /// It starts when dnstap is first turned on.
    writer: Mutex<Option<JoinHandle<()>>>,
}

/// What waits for the writer.
#[derive(Default)]
struct Queue {
    frames: Vec<u8>,
    command: Option<Command>,
}

enum Command {
    /// Write to this from now on, and open a file anew.
    Open(Option<DnstapTarget>),
    Stop,
}

impl Dnstap {
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// For the start, and for each reload.
    pub fn configure(&self, config: &Config) {
        let options = &config.options;
        let identity =
            Identity { name: options.identity.clone(), version: options.version.clone() };
        self.identity.store(Arc::new(identity));
        let mut writer = lock(&self.writer);
        if writer.is_none() && config.dnstap.is_some() {
            let queue = self.queue.clone();
            match thread::Builder::new()
                .name("dnstap".to_owned())
                .spawn(move || writer::run(&queue))
            {
                Ok(thread) => *writer = Some(thread),
                Err(error) => tracing::error!("cannot start a thread for dnstap: {error}"),
            }
        }
        if let Some(writer) = &*writer {
            self.is_on.store(config.dnstap.is_some(), Relaxed);
            self.send_command(Command::Open(config.dnstap.clone()), writer);
        }
    }

    pub fn record(&self, direction: Direction, endpoints: Endpoints, message: &[u8]) {
        let time = clock::wall();
        ENCODER.with_borrow_mut(|encoder| {
            let frame = encoder.frame(&self.identity.load(), direction, endpoints, time, message);
            let mut queue = lock(&self.queue);
            if queue.frames.len() + frame.len() <= MAX_BUFFERED {
                queue.frames.extend_from_slice(frame);
            } else {
                DROPPED.fetch_add(1, Relaxed);
            }
        });
    }

    /// Writes what is left, and ends the stream.
    pub async fn close(&self) {
        let Some(writer) = lock(&self.writer).take() else { return };
        self.send_command(Command::Stop, &writer);
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        while !writer.is_finished() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    fn send_command(&self, command: Command, writer: &JoinHandle<()>) {
        lock(&self.queue).command = Some(command);
        writer.thread().unpark();
    }
}
