//! The log, on standard error. A server's log never blocks: a thread of its own writes it, and
//! lines that find its queue full are dropped and counted.

use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use tracing::Level;
use tracing_appender::non_blocking::{ErrorCounter, NonBlocking, NonBlockingBuilder};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use wetink_core::query::Transport;
use wetink_wire::message::{Message, Rcode};

use super::counters::total;
use super::progress;
use crate::config::{LogConfig, LogFormat};

const QUERY_TARGET: &str = "queries";
/// Goes through the queue after the last line. No line is like it.
const END_OF_LOG: &[u8] = b"\0";
const MAX_QUEUED_LINES: usize = 16_384;
/// How long a server that stops waits for its last lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// The least time between two reports of requests that were turned away or lines that were lost.
const LOSS_REPORT_INTERVAL: Duration = Duration::from_secs(60);
const LOSS_POLL_INTERVAL: Duration = Duration::from_secs(1);

static DROPPED_LINES: OnceLock<ErrorCounter> = OnceLock::new();

/// A server's log. Call [`close`](Self::close) before the process ends.
pub struct ServerLog {
    format: LogFormat,
    queue: NonBlocking,
    ended: mpsc::Receiver<()>,
}

impl ServerLog {
    pub fn start(config: LogConfig) -> Self {
        let (end, ended) = mpsc::channel();
        let (queue, guard) = NonBlockingBuilder::default()
            .buffered_lines_limit(MAX_QUEUED_LINES)
            .lossy(true)
            .thread_name("log")
            .finish(Stderr { end: Some(end) });
        // With a full queue, dropping the guard would print to standard output, which may block too.
        std::mem::forget(guard);
        DROPPED_LINES.get_or_init(|| queue.error_counter());
        // Libraries log each request and each bad handshake, which would let clients fill the log.
        let filter = Targets::new()
            .with_target("wetink", config.level)
            .with_target(QUERY_TARGET, Level::INFO);
        let layer = tracing_subscriber::fmt::layer()
            .with_writer(queue.clone())
            .with_target(false)
            .log_internal_errors(false);
        let registry = tracing_subscriber::registry().with(filter);
        match config.format {
            LogFormat::Text => registry.with(layer).init(),
            LogFormat::Json => registry.with(layer.json().flatten_event(true)).init(),
        }
        // The default hook writes to standard error itself, and so could block.
        std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
        Self { format: config.format, queue, ended }
    }

    /// Logs the error that ends the server, as a command would print it if the log is text.
    pub fn fatal_error(&mut self, message: &str) {
        match self.format {
            LogFormat::Text => _ = self.queue.write_all(format!("{message}\n").as_bytes()),
            LogFormat::Json => tracing::error!("{message}"),
        }
    }

    /// Writes the lines that are queued, unless that takes too long.
    pub fn close(mut self) {
        let _ = self.queue.write_all(END_OF_LOG);
        let _ = self.ended.recv_timeout(FLUSH_TIMEOUT);
    }
}

pub fn start_for_command() {
    tracing_subscriber::fmt()
        .with_writer(|| Stderr { end: None })
        .with_target(false)
        .without_time()
        .log_internal_errors(false)
        .init();
}

/// Standard error, shared with the progress bar.
struct Stderr {
    /// Is told when [`END_OF_LOG`] has come through the queue.
    end: Option<mpsc::Sender<()>>,
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &self.end {
            Some(end) if line == END_OF_LOG => _ = end.send(()),
            _ => progress::without_bar(|| io::stderr().write_all(line))?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn dropped_lines() -> u64 {
    DROPPED_LINES.get().map_or(0, |counter| counter.dropped_lines() as u64)
}

/// A line of the query log. A name prints as ASCII with escapes, so a client cannot forge a line.
#[cold]
pub fn query(request: &[u8], client: IpAddr, transport: Transport, rcode: Rcode, truncated: bool) {
    let Some(question) = Message::read(request).ok().and_then(|message| message.question) else {
        return;
    };
    tracing::info!(
        target: QUERY_TARGET,
        %client,
        transport = %transport.name(),
        name = %question.name,
        r#type = %question.rtype,
        %rcode,
        truncated,
        "query"
    );
}

/// Sums up what has been turned away or dropped, so that a flood adds only a line a minute.
pub async fn report_losses() {
    let mut reported = Losses::default();
    loop {
        let losses = Losses::now();
        let shed = losses.shed - reported.shed;
        let rate_limited = losses.rate_limited - reported.rate_limited;
        let lines = losses.lines - reported.lines;
        if shed + rate_limited > 0 {
            tracing::warn!(shed, rate_limited, "requests were turned away since the last report");
        }
        if lines > 0 {
            tracing::warn!(lines, "log lines were dropped, because the log was not read in time");
        }
        let pause = if losses == reported { LOSS_POLL_INTERVAL } else { LOSS_REPORT_INTERVAL };
        reported = losses;
        tokio::time::sleep(pause).await;
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Losses {
    shed: u64,
    rate_limited: u64,
    lines: u64,
}

impl Losses {
    fn now() -> Self {
        Self {
            shed: total(|counters| &counters.shed),
            rate_limited: total(|counters| &counters.slipped) + total(|counters| &counters.dropped),
            lines: dropped_lines(),
        }
    }
}
