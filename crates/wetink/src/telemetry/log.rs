//! The log, on standard error.

use std::io;
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use wetink_core::query::{Outcome, Request};
use wetink_wire::message::Message;

use super::counters::total;
use crate::config::{LogConfig, LogFormat};

const QUERIES: &str = "queries";
const FLOOD_REPORTS: Duration = Duration::from_secs(60);

pub fn for_a_server(config: LogConfig) {
    // Libraries log each request and each bad handshake, which would let clients fill the log.
    let ours = Targets::new().with_target("wetink", config.level).with_target(QUERIES, Level::INFO);
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let registry = tracing_subscriber::registry().with(ours);
    match config.format {
        LogFormat::Text => registry.with(layer).init(),
        LogFormat::Json => registry.with(layer.json().flatten_event(true)).init(),
    }
}

pub fn for_a_command() {
    tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).without_time().init();
}

/// A line of the query log. A name prints as ASCII with escapes, so a client cannot forge a line.
#[cold]
pub fn query(request: Request<'_>, outcome: Outcome) {
    let question = Message::read(request.octets).ok().and_then(|message| message.question);
    if let (Some(question), Outcome::Responded(summary)) = (question, outcome) {
        let (client, transport, rcode) = (request.client, request.transport.name(), summary.rcode);
        tracing::info!(
            target: QUERIES,
            %client,
            %transport,
            name = %question.name,
            r#type = %question.rtype,
            %rcode,
            truncated = summary.truncated,
            "query"
        );
    }
}

/// All that a flood adds to the log: a line a minute.
pub async fn report_floods() {
    let read = || [total(|c| &c.shed), total(|c| &c.slipped) + total(|c| &c.dropped)];
    let (mut reported, mut pause) = (read(), Duration::from_secs(1));
    loop {
        tokio::time::sleep(pause).await;
        let now = read();
        let [shed, rate_limited] = [0, 1].map(|index| now[index] - reported[index]);
        pause = if now == reported { Duration::from_secs(1) } else { FLOOD_REPORTS };
        if now != reported {
            tracing::warn!(shed, rate_limited, "requests were turned away since the last report");
        }
        reported = now;
    }
}
