//! Finds listeners that the settings give the same socket.

use std::collections::HashMap;
use std::net::SocketAddr;

use anyhow::{Result, bail};

use super::Config;

impl Config {
    /// This is apart from reading the settings, because flags can choose addresses and the front end.
    pub fn check_listeners(&self) -> Result<()> {
        let listen = ("listen", &self.listen[..]);
        check_distinct(&[listen, ("encrypted.quic", &self.encrypted.quic)])?;
        check_distinct(&[
            listen,
            ("encrypted.tls", &self.encrypted.tls),
            ("encrypted.https", &self.encrypted.https),
            ("http.listen", &self.http),
            ("api.listen", &self.api.listen),
        ])?;
        self.check_frontend()
    }
}

/// With port 0, the system picks a free one for each.
fn check_distinct(settings: &[(&str, &[SocketAddr])]) -> Result<()> {
    let mut users = HashMap::new();
    for &(name, addresses) in settings {
        for address in addresses.iter().filter(|address| address.port() != 0) {
            if let Some(other) = users.insert(address, name).filter(|&other| other != name) {
                bail!("`{other}` and `{name}` both have {address}; give one another port");
            }
        }
    }
    Ok(())
}
