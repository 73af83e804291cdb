//! The thread that writes frames out, and opens its file or socket again when that fails.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{mem, thread};

use super::output::Output;
use super::{DROPPED, Order, Queue, frame_streams};
use crate::config::DnstapTarget;
use crate::mutex::lock;

/// How long frames gather between two writes. Nothing wakes the writer for a frame, since that would
/// cost an answer a system call.
const WRITE_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Writer {
    target: Option<DnstapTarget>,
    output: Option<Output>,
    /// Whole frames that have been taken from the queue, and not written yet.
    frames: Vec<u8>,
    /// When the latest failure was, unless there has been a success since.
    failed_at: Option<Instant>,
}

pub(super) fn run(queue: &Mutex<Queue>) {
    let mut writer = Writer::default();
    loop {
        let order = lock(queue).order.take();
        writer.write(queue);
        match order {
            Some(Order::Open(target)) => writer.switch_to(target, queue),
            Some(Order::Stop) => return writer.switch_to(None, queue),
            None => {}
        }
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
        self.failed_at = None;
        self.write(queue);
    }

    /// Without an output, frames stay in the queue until that is full.
    fn write(&mut self, queue: &Mutex<Queue>) {
        let Some(target) = self.target.clone() else { return };
        if self.failed_at.is_some_and(|time| time.elapsed() < RETRY_INTERVAL) {
            return;
        }
        match self.try_write(&target, queue) {
            Ok(()) if self.failed_at.take().is_some() => {
                tracing::info!("dnstap is written to {target} again");
            }
            Ok(()) => {}
            Err(error) => {
                if self.failed_at.replace(Instant::now()).is_none() {
                    tracing::warn!(
                        "cannot write dnstap to {target}, and will keep trying: {error}"
                    );
                }
            }
        }
    }

    fn try_write(&mut self, target: &DnstapTarget, queue: &Mutex<Queue>) -> std::io::Result<()> {
        let mut output = match self.output.take() {
            Some(output) => output,
            None => Output::open(target)?,
        };
        // The first round is for frames that are left from a failure.
        for takes_more in [false, true] {
            if takes_more {
                mem::swap(&mut self.frames, &mut lock(queue).frames);
            }
            let (written, result) = output.write(&self.frames);
            self.discard(written);
            result?;
        }
        self.output = Some(output);
        Ok(())
    }

    /// Forgets the first `written` octets. A frame that has gone out in part is lost.
    fn discard(&mut self, written: usize) {
        if written == 0 || written == self.frames.len() {
            return drop(self.frames.drain(..written));
        }
        let end = frame_streams::frame_ends(&self.frames).find(|&end| end >= written);
        DROPPED.fetch_add(u64::from(end != Some(written)), Relaxed);
        self.frames.drain(..end.unwrap_or(self.frames.len()));
    }
}
