//! How far a start or reload has come, and showing that: a bar on a terminal, lines in a log.

use std::fmt;
use std::io::{self, IsTerminal, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use indicatif::{HumanBytes, MultiProgress, ProgressBar, ProgressStyle};
use serde::{Deserialize, Serialize};

/// A load that ends sooner than this shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(500);
const BAR_INTERVAL: Duration = Duration::from_millis(100);
const BAR_STEPS: u64 = 1000;
/// The pause before the first line in the log. Each further pause is twice as long, up to the max.
const FIRST_LINE_DELAY: Duration = Duration::from_secs(2);
const MAX_LINE_INTERVAL: Duration = Duration::from_secs(60);
/// With more zones than this, their number says more about the progress than their octets do.
const FEW_ZONES: usize = 10;

/// How many threads are within [`Progress::wait_for`], for any load.
static THREADS_WAITING: AtomicUsize = AtomicUsize::new(0);
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Counters that the threads of one start or reload share.
#[derive(Default)]
pub struct Progress {
    zones: AtomicUsize,
    zones_done: AtomicUsize,
    octets: AtomicU64,
    octets_read: AtomicU64,
    /// How many zones are waiting for a file to open or to deliver.
    waiting: AtomicUsize,
}

/// A [`Progress`] at one moment.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgressReport {
    zones: usize,
    zones_done: usize,
    /// The size of the files that have been opened so far.
    octets: u64,
    octets_read: u64,
}

impl Progress {
    pub fn add_zone(&self) {
        self.zones.fetch_add(1, Relaxed);
    }

    pub fn finish_zone(&self) {
        self.zones_done.fetch_add(1, Relaxed);
    }

    /// Runs a file operation, which may block for any length of time.
    pub fn wait_for<T>(&self, operation: impl FnOnce() -> T) -> T {
        self.waiting.fetch_add(1, Relaxed);
        THREADS_WAITING.fetch_add(1, Relaxed);
        let result = operation();
        THREADS_WAITING.fetch_sub(1, Relaxed);
        self.waiting.fetch_sub(1, Relaxed);
        result
    }

    /// Counts a zone as waiting for its files, until the result is dropped.
    pub fn begin_wait(self: &Arc<Self>) -> Wait {
        self.waiting.fetch_add(1, Relaxed);
        Wait(self.clone())
    }

    /// Wraps a file of `len` octets, so that reading it counts.
    pub fn count_reads<R: Read>(self: &Arc<Self>, file: R, len: u64) -> impl Read + use<R> {
        self.octets.fetch_add(len, Relaxed);
        CountedReader { file, progress: self.clone() }
    }

    /// Whether every zone that is left is waiting for a file.
    pub fn all_wait_for_files(&self) -> bool {
        let report = self.report();
        let left = report.zones.saturating_sub(report.zones_done);
        left > 0 && self.waiting.load(Relaxed) >= left
    }

    pub fn report(&self) -> ProgressReport {
        ProgressReport {
            zones: self.zones.load(Relaxed),
            zones_done: self.zones_done.load(Relaxed),
            octets: self.octets.load(Relaxed),
            octets_read: self.octets_read.load(Relaxed),
        }
    }

    /// Mirrors the progress of another process.
    pub fn set(&self, report: ProgressReport) {
        self.zones.store(report.zones, Relaxed);
        self.zones_done.store(report.zones_done, Relaxed);
        self.octets.store(report.octets, Relaxed);
        self.octets_read.store(report.octets_read, Relaxed);
    }
}

pub struct Wait(Arc<Progress>);

impl Drop for Wait {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}

/// How many threads are opening or reading a zone's files right now.
pub fn threads_waiting() -> usize {
    THREADS_WAITING.load(Relaxed)
}

impl ProgressReport {
    fn bar_position(self) -> u64 {
        if self.zones > FEW_ZONES {
            BAR_STEPS * self.zones_done as u64 / self.zones as u64
        } else {
            BAR_STEPS * self.octets_read.min(self.octets) / self.octets.max(1)
        }
    }
}

impl fmt::Display for ProgressReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { zones, zones_done, octets, octets_read } = *self;
        write!(f, "{zones_done} of {zones} zones, {} read", HumanBytes(octets_read))?;
        if zones <= FEW_ZONES && octets > octets_read {
            write!(f, " of {}", HumanBytes(octets))?;
        }
        Ok(())
    }
}

struct CountedReader<R> {
    file: R,
    progress: Arc<Progress>,
}

impl<R: Read> Read for CountedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.progress.wait_for(|| self.file.read(buffer))?;
        self.progress.octets_read.fetch_add(len as u64, Relaxed);
        Ok(len)
    }
}

/// Shows a [`Progress`] until it is dropped. It has its own thread, since a terminal can block.
pub struct ProgressDisplay {
    stop: SyncSender<()>,
    stopped: Receiver<()>,
}

impl ProgressDisplay {
    /// A bar, if standard error is a terminal.
    pub fn bar(progress: &Arc<Progress>) -> Option<Self> {
        io::stderr().is_terminal().then(|| Self::spawn(progress, draw_bar))
    }

    /// Lines in the log, at growing intervals.
    pub fn log_lines(progress: &Arc<Progress>) -> Self {
        Self::spawn(progress, write_lines)
    }

    fn spawn(progress: &Arc<Progress>, show: fn(&Progress, &Receiver<()>)) -> Self {
        let (stop, stop_requests) = mpsc::sync_channel(1);
        let (running, stopped) = mpsc::channel::<()>();
        let progress = progress.clone();
        // Without the thread there is no display, which is no reason to fail.
        let _ = thread::Builder::new().name("progress".to_owned()).spawn(move || {
            show(&progress, &stop_requests);
            drop(running);
        });
        Self { stop, stopped }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        let _ = self.stop.try_send(());
        // This lets the bar be erased before the process ends.
        let _ = self.stopped.recv_timeout(BAR_INTERVAL);
    }
}

/// Takes any bar off the terminal while `write` prints.
pub fn without_bar<T>(write: impl FnOnce() -> T) -> T {
    BARS.suspend(write)
}

fn draw_bar(progress: &Progress, stop: &Receiver<()>) {
    if stop.recv_timeout(BAR_DELAY) != Err(RecvTimeoutError::Timeout) {
        return;
    }
    let style = ProgressStyle::with_template("loading {bar:30} {msg}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = BARS.add(ProgressBar::new(BAR_STEPS).with_style(style));
    while stop.recv_timeout(BAR_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let report = progress.report();
        bar.set_message(report.to_string());
        bar.set_position(report.bar_position());
    }
    bar.finish_and_clear();
    BARS.remove(&bar);
}

fn write_lines(progress: &Progress, stop: &Receiver<()>) {
    let mut pause = FIRST_LINE_DELAY;
    while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        tracing::info!("still loading: {}", progress.report());
        pause = (pause * 2).min(MAX_LINE_INTERVAL);
    }
}
