//! The `.state` file that BIND's `dnssec-policy` keeps beside a key. Where it gives the state of a
//! record, that decides, and the times in the `.private` file are only a forecast.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::bind;
use crate::storage::FileSystem;

pub const EXTENSION: &str = "state";

/// Each field is `None` if the file does not have it. A state says whether the record is served.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct BindState {
    pub is_ksk: Option<bool>,
    pub is_zsk: Option<bool>,
    /// Whether the key is meant to be in use in the end.
    pub goal: Option<bool>,
    pub dnskey: Option<bool>,
    pub key_signature: Option<bool>,
    pub data_signature: Option<bool>,
    pub ds: Option<bool>,
    /// The tag of the key that a rollover replaces this one by.
    pub successor: Option<u16>,
}

impl BindState {
    /// The state of the key at `stem`, which is empty if it has no such file.
    pub fn read(fs: &dyn FileSystem, stem: &Path) -> Result<Self> {
        let path = stem.with_added_extension(EXTENSION);
        let read = || match fs.exists(&path)? {
            true => Self::parse(&bind::read_text(fs, &path)?),
            false => Ok(Self::default()),
        };
        read().with_context(|| format!("cannot use the key state {}", path.display()))
    }

    fn parse(text: &str) -> Result<Self> {
        let flag = |name: &str| match bind::field(text, name) {
            None => Ok(None),
            Some("yes") => Ok(Some(true)),
            Some("no") => Ok(Some(false)),
            Some(_) => bail!("its {name} is neither yes nor no"),
        };
        let state = |name: &str| match bind::field(text, name) {
            None => Ok(None),
            Some("rumoured" | "omnipresent") => Ok(Some(true)),
            Some("unretentive" | "hidden") => Ok(Some(false)),
            Some(_) => bail!("its {name} is not a state that BIND writes"),
        };
        let parsed = Self {
            is_ksk: flag("KSK")?,
            is_zsk: flag("ZSK")?,
            goal: state("GoalState")?,
            dnskey: state("DNSKEYState")?,
            key_signature: state("KRRSIGState")?,
            data_signature: state("ZRRSIGState")?,
            ds: state("DSState")?,
            successor: bind::field(text, "Successor").and_then(|tag| tag.parse().ok()),
        };
        // Half a file must not pass for one without states, whose forecast would then be obeyed.
        // BIND writes the time of each record's last change before any of the states.
        let has = |name: String| bind::field(text, &name).is_some();
        let has_its_state =
            |record| has(format!("{record}State")) || !has(format!("{record}Change"));
        let is_whole = text.ends_with('\n')
            && has("Length".to_owned())
            && ["DNSKEY", "KRRSIG", "ZRRSIG", "DS"].into_iter().all(has_its_state);
        ensure!(is_whole, "it is cut off");
        Ok(parsed)
    }
}
