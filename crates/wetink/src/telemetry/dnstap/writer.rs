//! The thread that writes frames out, and opens its file or socket again when that fails.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use super::output::Output;
use super::{Command, DROPPED, IS_FAILING, Queue, frame_streams};
use crate::config::DnstapTarget;
use crate::mutex::lock;

/// How long frames gather between two writes. Nothing wakes the writer for a frame, since that would
/// cost an answer a system call.
const WRITE_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two warnings, for a receiver that comes and goes.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Writer {
    target: Option<DnstapTarget>,
    output: Option<Output>,
    /// Whole frames that have been taken from the queue, and not written yet.
    frames: Vec<u8>,
    /// When the latest failure was, unless there has been a success since.
    failed_at: Option<Instant>,
    warned_at: Option<Instant>,
    /// Whether the log has told of the present failure.
    is_failure_logged: bool,
}

pub(super) fn run(queue: &Mutex<Queue>) {
    let mut writer = Writer::default();
    loop {
        let command = lock(queue).command.take();
        writer.write(queue);
        match command {
            Some(Command::Open(target)) => writer.switch_to(target, queue),
            Some(Command::Stop) => return writer.switch_to(None, queue),
            None => {}
        }
        IS_FAILING.store(writer.failed_at.is_some(), Relaxed);
        match writer.target {
            Some(_) => thread::park_timeout(WRITE_INTERVAL),
            None => thread::park(),
        }
    }
}

impl Writer {
    fn switch_to(&mut self, target: Option<DnstapTarget>, queue: &Mutex<Queue>) {
        // A file may have been moved away, but a connection is as good as before.
        if target == self.target && matches!(target, Some(DnstapTarget::Socket(_))) {
            return;
        }
        if let Some(output) = self.output.take() {
            output.close();
        }
        if target.is_none() {
            let left = [mem::take(&mut self.frames), mem::take(&mut lock(queue).frames)];
            let count = left.iter().flat_map(|frames| frame_streams::frame_ends(frames)).count();
            DROPPED.fetch_add(count as u64, Relaxed);
        }
        self.target = target;
        (self.failed_at, self.warned_at, self.is_failure_logged) = (None, None, false);
        self.write(queue);
    }

    /// Without an output, frames stay in the queue until that is full.
    fn write(&mut self, queue: &Mutex<Queue>) {
        let Some(target) = self.target.clone() else { return };
        if self.failed_at.is_some_and(|time| time.elapsed() < RETRY_INTERVAL) {
            return;
        }
        let Err(error) = self.try_write(&target, queue) else {
            self.failed_at = None;
            if mem::take(&mut self.is_failure_logged) {
                tracing::info!("dnstap is written to {target} again");
            }
            return;
        };
        self.failed_at = Some(Instant::now());
        let may_warn = self.warned_at.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL);
        if may_warn && !self.is_failure_logged {
            tracing::warn!("cannot write dnstap to {target}, and will keep trying: {error}");
            (self.warned_at, self.is_failure_logged) = (self.failed_at, true);
        }
    }

    fn try_write(&mut self, target: &DnstapTarget, queue: &Mutex<Queue>) -> io::Result<()> {
        let mut output = match self.output.take() {
            Some(output) if !output.is_deleted() => output,
            _ => Output::open(target)?,
        };
        // Frames that are left from a failure come first.
        let result = self.write_frames(&mut output).and_then(|()| {
            mem::swap(&mut self.frames, &mut lock(queue).frames);
            self.write_frames(&mut output)
        });
        // A file stays open after a failure, since opening it again would mean reading all of it.
        self.output =
            Some(output).filter(|output| result.is_ok() || matches!(output, Output::File(_)));
        result
    }

    fn write_frames(&mut self, output: &mut Output) -> io::Result<()> {
        let (written, result) = output.write(&self.frames);
        self.discard(written);
        result
    }

    /// Forgets the first `written` octets. A frame that has gone out in part is lost.
    fn discard(&mut self, written: usize) {
        if written == 0 || written == self.frames.len() {
            self.frames.drain(..written);
            return;
        }
        let end = frame_streams::frame_ends(&self.frames).find(|&end| end >= written);
        DROPPED.fetch_add(u64::from(end != Some(written)), Relaxed);
        self.frames.drain(..end.unwrap_or(self.frames.len()));
    }
}
