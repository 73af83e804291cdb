//! The servers that are measured, and the ways in which wetink is set up.

use std::path::PathBuf;
use std::process::Command;

use crate::Result;

#[derive(Clone, Copy)]
pub enum Kind {
    Modified,
    Absolute,
    Coarse,
    CryptoMb,
    Ed25519,
    P384,
    Knot,
    PowerDns,
    Nsd,
    Bind,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Modified => "wetink",
            Self::Absolute => "wetink, absolute",
            Self::Coarse => "wetink, coarse",
            Self::CryptoMb => "wetink, crypto-mb",
            Self::Ed25519 => "wetink, Ed25519",
            Self::P384 => "wetink, P-384",
            Self::Knot => "Knot",
            Self::PowerDns => "PowerDNS",
            Self::Nsd => "NSD, signed ahead",
            Self::Bind => "BIND, signed ahead",
        }
    }

    pub fn is_wetink(self) -> bool {
        !matches!(self, Self::Knot | Self::PowerDns | Self::Nsd | Self::Bind)
    }

    /// Not every processor has a build with the feature `crypto-mb`.
    pub fn is_available(&self) -> bool {
        !matches!(self, Self::CryptoMb) || path_in("WETINK_CRYPTO_MB").is_some()
    }

    /// What its settings have besides the defaults, if it is wetink.
    pub fn settings(self) -> &'static str {
        match self {
            Self::Absolute => "denial = 'absolute'\n",
            Self::Coarse => "denial = 'modified'\noverload = 'coarse'\n",
            Self::Ed25519 => "denial = 'modified'\nalgorithm = 'ED25519'\n",
            Self::P384 => "denial = 'modified'\nalgorithm = 'ECDSAP384SHA384'\n",
            _ => "denial = 'modified'\n",
        }
    }

    pub fn version(self) -> Result<String> {
        let flag = match self {
            Self::Nsd | Self::Bind => "-v",
            _ => "--version",
        };
        let product = self.name().split(',').next().unwrap_or_default();
        Ok(format!("{product} {}", version_of(Command::new(self.program()).arg(flag))?))
    }

    pub fn program(self) -> PathBuf {
        match self {
            Self::Knot => "knotd".into(),
            Self::PowerDns => "pdns_server".into(),
            Self::Nsd => "nsd".into(),
            Self::Bind => "named".into(),
            Self::CryptoMb => path_in("WETINK_CRYPTO_MB").unwrap_or_default(),
            _ => path_in("WETINK").unwrap_or_else(|| env!("CARGO_BIN_EXE_wetink").into()),
        }
    }
}

/// The first word like a version that `command` prints.
pub fn version_of(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    let mut words = text.split_whitespace();
    let version =
        words.find(|word| word.starts_with(|c: char| c.is_ascii_digit()) && word.contains('.'));
    Ok(version.ok_or_else(|| format!("{command:?} shows no version: {text}"))?.to_owned())
}

pub fn path_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}
