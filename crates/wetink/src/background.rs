//! Threads that sign whole zones, and give way to those that answer.

use std::io;
use std::num::NonZero;
use std::sync::LazyLock;
use std::thread;

/// Beside a busy worker, such a thread gets a tenth of the core. With less, a flood of questions
/// could make signatures expire at the secondaries.
const NICENESS: i32 = 10;

/// A thread cannot get its priority back, so this one is not from any pool.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        // On Linux a nice value belongs to the calling thread, and to those that it starts.
        if let Err(error) = rustix::process::nice(NICENESS) {
            tracing::warn!("cannot lower the priority of signing: {error}");
        }
        work();
    };
    thread::Builder::new().name("signing".to_owned()).spawn(run).map(drop)
}

/// How many threads one zone may be signed on.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}
