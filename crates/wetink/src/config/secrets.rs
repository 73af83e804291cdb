//! Secrets that settings point to. They are in files of their own, and no error quotes them.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER_PERMISSIVE;
use ring::rand::{SystemRandom, generate};
use wetink_core::query::CookieSecrets;
use zeroize::Zeroizing;

/// A secret that lasts as long as the process, so that a reload keeps cookies valid.
pub fn own_cookie_secret() -> CookieSecrets {
    static SECRET: LazyLock<Option<[u8; 16]>> =
        LazyLock::new(|| generate(&SystemRandom::new()).ok().map(|secret| secret.expose()));
    CookieSecrets(SECRET.iter().copied().collect())
}

pub fn cookie_secrets(path: &Path) -> Result<CookieSecrets> {
    let text = read(path)?;
    let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let secret = |(number, line): (usize, &str)| {
        let octets = HEXLOWER_PERMISSIVE
            .decode(line.as_bytes())
            .ok()
            .and_then(|octets| octets.try_into().ok());
        octets.with_context(|| {
            format!("line {number} is not 32 hex digits; `openssl rand -hex 16` makes them")
        })
    };
    let secrets = lines.map(secret).collect::<Result<Vec<_>>>()?;
    ensure!(!secrets.is_empty(), "it is empty; `openssl rand -hex 16` makes a secret");
    Ok(CookieSecrets(secrets))
}

pub(super) fn read(path: &Path) -> Result<Zeroizing<String>> {
    let text = Zeroizing::new(std::fs::read_to_string(path)?);
    Ok(text.trim_start_matches('\u{feff}').to_owned().into())
}
