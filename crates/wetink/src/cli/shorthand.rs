//! Names for people, with RFC 4471's `\255{63}` for a run of one octet.

use anyhow::{Context, Result};
use wetink_wire::{Name, NameBuf};

/// Reads a name given on the command line. It is absolute, but `@` and a lone label without a
/// final dot are relative to `origin`.
pub fn parse(text: &str, origin: Option<Name<'_>>) -> Result<NameBuf> {
    if let Some(origin) = origin.filter(|_| text == "@") {
        return Ok(origin.to_buf());
    }
    let context = || format!("`{text}` is not a name");
    let parsed: dns_adjacent::Name = text.parse().with_context(context)?;
    let (name, _) = Name::split_from(parsed.as_wire())?;
    let lone = name.labels().count() == 1 && !text.ends_with('.');
    let origin = origin.filter(|&origin| lone && name != origin).unwrap_or(Name::ROOT);
    name.replace_suffix(Name::ROOT, origin).with_context(context)
}

pub fn show(name: &NameBuf) -> String {
    let folded = dns_adjacent::Name::from_wire(name.as_name().wire());
    folded.map_or_else(|_| name.to_string(), |name| format!("{name:#}"))
}
