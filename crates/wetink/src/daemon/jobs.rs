//! Runs the zones' jobs on threads that may wait for a disk.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::background;
use crate::mutex::lock;
use crate::telemetry::progress;
use crate::zones::{Environment, Job, JobClass, ZonesHandle};

/// The threads of each class. They are more than there are cores, because a job mostly waits for
/// the disk, which syncs the files of many threads together.
const THREADS: usize = 32;
/// The most threads of one class, when some are blocked on their files and others take their place.
const MAX_THREADS: usize = 4096;
/// The most threads of all classes together, and some for the server's other blocking work.
pub const MAX_THREADS_IN_ALL: usize = JobClass::ALL.len() * MAX_THREADS + 64;
/// A queue has stalled if no job has been taken from it for this long.
const STALL_TIME: Duration = Duration::from_secs(1);
/// Inspections count as stalled sooner, since it is known whether their threads are blocked.
pub const INSPECTION_STALL_TIME: Duration = Duration::from_millis(50);

/// A zone has few jobs at a time, so the number of zones bounds the queues.
pub struct JobRunner {
    queues: [Arc<JobQueue>; JobClass::ALL.len()],
    runtime: Handle,
}

struct JobQueue {
    class: JobClass,
    state: Mutex<QueueState>,
    env: Arc<Environment>,
    zones: ZonesHandle,
    stop: CancellationToken,
}

#[derive(Default)]
struct QueueState {
    waiting: VecDeque<Job>,
    threads: usize,
    /// When a thread was last started, or last took a job.
    last_move: Option<Instant>,
}

impl JobRunner {
    pub fn new(env: Arc<Environment>, zones: ZonesHandle, stop: CancellationToken) -> Self {
        let new_queue = |class| {
            Arc::new(JobQueue {
                class,
                state: Mutex::default(),
                env: env.clone(),
                zones: zones.clone(),
                stop: stop.clone(),
            })
        };
        Self { queues: JobClass::ALL.map(new_queue), runtime: Handle::current() }
    }

    pub fn push(&self, job: Job) {
        let queue = &self.queues[job.class as usize];
        let mut state = lock(&queue.state);
        if job.is_urgent {
            state.waiting.push_front(job);
        } else {
            state.waiting.push_back(job);
        }
        if state.threads < threads_of(queue.class) {
            self.start_thread(queue, &mut state);
        }
    }

    pub fn is_busy(&self) -> bool {
        self.queues.iter().any(|queue| lock(&queue.state).threads > 0)
    }

    pub fn has_waiting_inspections(&self) -> bool {
        !lock(&self.queues[JobClass::Inspection as usize].state).waiting.is_empty()
    }

    /// Gives each queue that has stalled more threads, so that zones whose files hang do not keep
    /// the others waiting.
    pub fn add_threads_if_stalled(&self) {
        for (class, queue) in JobClass::ALL.into_iter().zip(&self.queues) {
            let mut state = lock(&queue.state);
            let idle_time = state.last_move.map_or(Duration::ZERO, |time| time.elapsed());
            let wanted = match class {
                // Parsing large files takes long too, and more threads would only slow it.
                JobClass::Inspection if idle_time >= INSPECTION_STALL_TIME => {
                    let busy = state.threads.saturating_sub(progress::threads_waiting());
                    if busy == 0 { state.threads } else { THREADS.saturating_sub(busy) }
                }
                JobClass::Inspection => 0,
                // Signing never blocks. This only makes up for threads that could not be started.
                JobClass::Signing => threads_of(class).saturating_sub(state.threads),
                // A token does one thing at a time, however many wait for it.
                JobClass::Token => 0,
                _ if idle_time >= STALL_TIME => threads_of(class),
                _ => 0,
            };
            for _ in 0..wanted.min(state.waiting.len()).min(MAX_THREADS - state.threads) {
                self.start_thread(queue, &mut state);
            }
        }
    }

    fn start_thread(&self, queue: &Arc<JobQueue>, state: &mut QueueState) {
        state.threads += 1;
        state.last_move = Some(Instant::now());
        let queue = queue.clone();
        if queue.class != JobClass::Signing {
            self.runtime.spawn_blocking(move || queue.run_jobs());
            return;
        }
        if background::spawn(move || queue.run_jobs()).is_err() {
            // The next look for stalled queues leads here again.
            state.threads -= 1;
        }
    }
}

/// Each signing job uses all cores if it is large, and never waits. A second one keeps small zones
/// from waiting for it.
fn threads_of(class: JobClass) -> usize {
    match class {
        JobClass::Signing => 2,
        JobClass::Token => 1,
        _ => THREADS,
    }
}

impl JobQueue {
    fn run_jobs(&self) {
        while let Some(job) = self.take_job() {
            self.zones.blocking_send(job.run(&self.env));
        }
    }

    /// The calling thread must end if there is none.
    fn take_job(&self) -> Option<Job> {
        let mut state = lock(&self.state);
        let job = state.waiting.pop_front().filter(|_| !self.stop.is_cancelled());
        state.last_move = Some(Instant::now());
        if job.is_none() {
            state.threads -= 1;
            state.waiting.shrink_to_fit();
        }
        job
    }
}
