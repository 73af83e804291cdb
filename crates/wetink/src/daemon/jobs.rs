//! Runs the zones' jobs on threads that may wait for a disk.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::mutex::lock;
use crate::zones::{Environment, Job, JobClass, ZonesHandle};

/// For each class. It is more than there are cores, because a job mostly waits for the disk, which
/// syncs the files of many threads together.
const THREADS: usize = 32;
/// For each class, when threads are stuck on their files and others take their place.
const MAX_THREADS: usize = 512;
/// That for all classes, and some for the server's other blocking work.
pub const MAX_THREADS_IN_ALL: usize = JobClass::ALL.len() * MAX_THREADS + 64;

/// A zone has few jobs at a time, so the number of zones bounds the queues.
pub struct JobRunner {
    queues: [Arc<JobQueue>; JobClass::ALL.len()],
    runtime: Handle,
}

struct JobQueue {
    state: Mutex<QueueState>,
    env: Arc<Environment>,
    zones: ZonesHandle,
    stop: CancellationToken,
}

#[derive(Default)]
struct QueueState {
    waiting: VecDeque<Job>,
    threads: usize,
    /// Whether a thread has taken a job since the last look for stalled threads.
    has_moved: bool,
}

impl JobRunner {
    pub fn new(env: Arc<Environment>, zones: ZonesHandle, stop: CancellationToken) -> Self {
        let new_queue = |_| {
            Arc::new(JobQueue {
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
        state.waiting.push_back(job);
        if state.threads < THREADS {
            self.start_thread(queue, &mut state);
        }
    }

    pub fn is_busy(&self) -> bool {
        self.queues.iter().any(|queue| lock(&queue.state).threads > 0)
    }

    /// Doubles the threads of each queue that has not moved since the last call, so that zones
    /// whose files hang do not keep the others waiting.
    pub fn replace_stalled_threads(&self) {
        for queue in &self.queues {
            let mut state = lock(&queue.state);
            if !std::mem::take(&mut state.has_moved) {
                let wanted =
                    state.waiting.len().min(state.threads).min(MAX_THREADS - state.threads);
                for _ in 0..wanted {
                    self.start_thread(queue, &mut state);
                }
            }
        }
    }

    fn start_thread(&self, queue: &Arc<JobQueue>, state: &mut QueueState) {
        state.threads += 1;
        let queue = queue.clone();
        self.runtime.spawn_blocking(move || {
            while let Some(job) = queue.take_job() {
                queue.zones.blocking_send(job.run(&queue.env));
            }
        });
    }
}

impl JobQueue {
    /// The calling thread must end if there is none.
    fn take_job(&self) -> Option<Job> {
        let mut state = lock(&self.state);
        let job = state.waiting.pop_front().filter(|_| !self.stop.is_cancelled());
        state.has_moved = true;
        if job.is_none() {
            state.threads -= 1;
            state.waiting.shrink_to_fit();
        }
        job
    }
}
