//! `wetink serve`.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use tracing::Level;

use super::one_of;
use super::source::Source;
use crate::config::{Config, FRONTENDS, Frontend, LOG_FORMATS, LOG_LEVELS, LogFormat, set, values};
use crate::daemon;
use crate::diagnostic::{Diagnostics, describe};
use crate::telemetry::log::ServerLog;

#[derive(Args)]
pub struct Serve {
    /// An address for UDP and TCP; may be repeated [default: 127.0.0.1:5300]
    #[arg(long, short, value_name = "ADDR:PORT", value_parser = values::socket_address)]
    listen: Vec<SocketAddr>,
    /// How many threads answer and sign [default: one for each core]
    #[arg(long, value_name = "N", value_parser = values::workers)]
    workers: Option<usize>,
    /// Which code serves UDP and TCP [default: native]
    #[arg(long, value_parser = one_of(FRONTENDS))]
    frontend: Option<Frontend>,
    /// Whom to run as once the ports are bound: a name, a UID or UID:GID
    #[arg(long)]
    user: Option<String>,
    /// The form of the log [default: text]
    #[arg(long, value_name = "FORMAT", value_parser = one_of(LOG_FORMATS))]
    log_format: Option<LogFormat>,
    /// The least that is logged [default: info]
    #[arg(long, value_name = "LEVEL", value_parser = one_of(LOG_LEVELS))]
    log_level: Option<Level>,
    /// Log every question
    #[arg(long)]
    log_queries: bool,
    #[command(flatten)]
    source: Source,
}

impl Serve {
    pub fn run(mut self) -> Result<()> {
        let config = self.config()?;
        self.source.pin_origin(&config);
        let mut log = ServerLog::start(config.log);
        let result = daemon::run(config, Arc::new(move || self.config()));
        if let Err(error) = &result {
            log.fatal_error(&describe(error));
        }
        log.close();
        // The log has the error, so there is nothing left to print.
        result.map_err(|_| Diagnostics(Vec::new()).into())
    }

    fn config(&self) -> Result<Config> {
        let mut config = self.source.config()?;
        set(&mut config.listen, Some(self.listen.clone()).filter(|given| !given.is_empty()));
        set(&mut config.workers, self.workers);
        set(&mut config.frontend, self.frontend);
        set(&mut config.log.format, self.log_format);
        set(&mut config.log.level, self.log_level);
        config.user = self.user.clone().or(config.user);
        config.log_queries |= self.log_queries;
        Ok(config)
    }
}
