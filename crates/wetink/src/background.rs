//! Threads that sign ahead of time, and give way to those that answer.

use std::io;
use std::num::NonZero;
use std::sync::LazyLock;
use std::thread;

/// Beside a busy worker, such a thread gets a tenth of the core. With less, a flood of questions
/// could make signatures expire at the secondaries.
const NICENESS: i32 = 10;
/// The lowest priority that there is.
const IDLE_NICENESS: i32 = 19;

/// For signing a whole zone.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn_with(NICENESS, "signing", work)
}

/// For work that nobody waits for.
pub fn spawn_idle(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    spawn_with(IDLE_NICENESS, name, work)
}

/// A thread cannot get its priority back, so this one is not from any pool.
fn spawn_with(niceness: i32, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        // On Linux a nice value belongs to the calling thread, and to those that it starts.
        if let Err(error) = rustix::process::nice(niceness) {
            tracing::warn!("cannot lower the priority of a background thread: {error}");
        }
        work();
    };
    thread::Builder::new().name(name.to_owned()).spawn(run).map(drop)
}

/// How many threads one zone may be signed on.
pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}
