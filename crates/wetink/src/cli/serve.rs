//! `wetink serve`.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;
use tracing::Level;

use super::one_of;
use super::source::Source;
use crate::config::{Config, LOG_FORMATS, LOG_LEVELS, LogFormat, set, values};
use crate::diagnostic::{Diagnostics, describe};
use crate::server;
use crate::telemetry::log;

#[derive(Args)]
pub struct Serve {
    /// An address for UDP and TCP; may be repeated [default: 127.0.0.1:5300]
    #[arg(long, short, value_name = "ADDR:PORT", value_parser = values::socket_address)]
    listen: Vec<SocketAddr>,
    /// How many threads answer and sign [default: one for each core]
    #[arg(long, value_name = "N", value_parser = values::workers)]
    workers: Option<usize>,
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
        log::for_a_server(config.log);
        let json = config.log.format == LogFormat::Json;
        server::run(config, Box::new(move || self.config())).map_err(|error| {
            // Whatever reads a JSON log would choke on anything else.
            json.then(|| tracing::error!("{}", describe(&error)))
                .map_or(error, |()| Diagnostics(Vec::new()).into())
        })
    }

    fn config(&self) -> Result<Config> {
        let mut config = self.source.config()?;
        set(&mut config.listen, Some(self.listen.clone()).filter(|given| !given.is_empty()));
        set(&mut config.workers, self.workers);
        set(&mut config.log.format, self.log_format);
        set(&mut config.log.level, self.log_level);
        config.user = self.user.clone().or(config.user);
        config.log_queries |= self.log_queries;
        Ok(config)
    }
}
