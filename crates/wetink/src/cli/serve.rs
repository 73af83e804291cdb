//! `wetink serve`.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;

use super::source::Source;
use crate::config::{Config, set, values};
use crate::server;

#[derive(Args)]
pub struct Serve {
    /// An address for UDP and TCP; may be repeated [default: 127.0.0.1:5300]
    #[arg(long, short, value_name = "ADDR:PORT", value_parser = values::socket_address)]
    listen: Vec<SocketAddr>,
    /// How many threads answer and sign [default: one for each core]
    #[arg(long, value_name = "N", value_parser = values::workers)]
    workers: Option<usize>,
    #[command(flatten)]
    source: Source,
}

impl Serve {
    pub fn run(mut self) -> Result<()> {
        self.source.pin_origin()?;
        server::run(move || self.config())
    }

    fn config(&self) -> Result<Config> {
        let mut config = self.source.config()?;
        set(&mut config.listen, Some(self.listen.clone()).filter(|given| !given.is_empty()));
        set(&mut config.workers, self.workers);
        Ok(config)
    }
}
