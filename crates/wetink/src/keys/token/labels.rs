//! The labels of a zone's KSKs in a token: a first one, and then the same with `-2`, `-3`...

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use wetink_core::sign::{Algorithm, Dnskey};
use wetink_wire::Name;

use super::{PublicKey, Token, TokenKsk};

/// How many labels are looked for at most.
const MAX_LABELS: u32 = 100;

pub struct Labels {
    first: String,
    /// The number of the first label that is looked at.
    from: u32,
}

pub enum LabelLookup {
    Found(TokenKsk),
    /// There is no such key, and this is the label to make it under.
    FreeLabel(String),
}

pub struct LabelledKey {
    pub label: String,
    pub key: PublicKey,
}

impl LabelledKey {
    /// The key as a KSK of `algorithm`, unless it is of another kind.
    pub fn into_ksk(self, algorithm: Algorithm) -> Option<TokenKsk> {
        Some(TokenKsk { dnskey: self.key.as_ksk(algorithm)?, label: self.label })
    }
}

impl Labels {
    /// Without a `first` label, that is the zone's name without its final dot.
    pub fn new(first: Option<&str>, apex: Name<'_>) -> Self {
        let name = apex.to_string();
        let name = name.strip_suffix('.').filter(|name| !name.is_empty()).unwrap_or(&name);
        Self { first: first.unwrap_or(name).to_owned(), from: 1 }
    }

    pub fn first(&self) -> &str {
        &self.first
    }

    /// Leaves out `label` and those before it, if it is one of these. They are those of keys that
    /// the zone has or has retired, and that the operator may have deleted.
    pub fn skip_past(&mut self, label: &str) {
        let number = match label.strip_prefix(&self.first) {
            Some("") => Some(1),
            Some(rest) => rest.strip_prefix('-').and_then(|number| number.parse().ok()),
            None => None,
        };
        self.from = self.from.max(number.map_or(0, |number: u32| number.saturating_add(1)));
    }

    /// The keys that have these labels, oldest first, though older ones may have been deleted. Also
    /// returns the label for a successor.
    pub fn list_all(&self, token: &Token<'_>) -> Result<(Vec<LabelledKey>, String)> {
        let mut keys = Vec::new();
        let mut next = self.from;
        for number in self.numbers() {
            let label = self.label(number);
            if let Some(key) = token.find(&label)? {
                keys.push(LabelledKey { label, key });
                next = number + 1;
            }
        }
        ensure!(self.numbers().contains(&next), self.too_many());
        Ok((keys, self.label(next)))
    }

    /// The same, up to the first label that no key has. A server cannot afford to look further.
    fn list(&self, token: &Token<'_>) -> Result<(Vec<LabelledKey>, String)> {
        let mut keys = Vec::new();
        for label in self.numbers().map(|number| self.label(number)) {
            match token.find(&label)? {
                Some(key) => keys.push(LabelledKey { label, key }),
                None => return Ok((keys, label)),
            }
        }
        bail!(self.too_many())
    }

    fn numbers(&self) -> Range<u32> {
        self.from..self.from.saturating_add(MAX_LABELS)
    }

    fn label(&self, number: u32) -> String {
        if number == 1 { self.first.clone() } else { format!("{}-{number}", self.first) }
    }

    fn too_many(&self) -> String {
        format!("the token has {MAX_LABELS} keys labelled `{}`; choose another label", self.first)
    }

    /// The one KSK of `algorithm` that has such a label and `is_free`. This also finds a key that
    /// the token has made after its caller gave up waiting.
    pub fn find_unused(
        &self,
        token: &Token<'_>,
        algorithm: Algorithm,
        is_free: impl Fn(&Dnskey) -> bool,
    ) -> Result<LabelLookup> {
        let (keys, free_label) = self.list(token)?;
        let ksks = keys.into_iter().filter_map(|key| key.into_ksk(algorithm));
        let mut found: Vec<TokenKsk> = ksks.filter(|ksk| is_free(&ksk.dnskey)).collect();
        if found.len() > 1 {
            let name = |ksk: &TokenKsk| format!("`{}` (tag {})", ksk.label, ksk.dnskey.tag());
            let names: Vec<String> = found.iter().map(name).collect();
            bail!(
                "the token has several keys that could be the KSK: {}; set `ksk-label` to the one \
                 that is meant, or to a new label",
                names.join(", ")
            );
        }
        Ok(found.pop().map_or(LabelLookup::FreeLabel(free_label), LabelLookup::Found))
    }
}
