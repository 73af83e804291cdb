//! Zone names as file names.

use std::fmt::Write;

use ring::digest;
use wetink_wire::{Name, NameBuf, ZoneName};

/// Leaves room for a prefix and a suffix in the 255 octets of a file name.
const MAX_STEM_LEN: usize = 200;

/// A zone's name as BIND spells it in file names, with a final dot. Whatever its labels hold, the
/// result is one harmless path component that no other zone has.
pub fn file_stem(zone: Name<'_>) -> String {
    if zone.is_root() {
        return ".".to_owned();
    }
    let mut stem = String::with_capacity(zone.wire().len());
    for label in zone.labels() {
        for octet in label.iter().map(u8::to_ascii_lowercase) {
            match octet {
                b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => stem.push(octet.into()),
                _ => _ = write!(stem, "%{octet:02X}"),
            }
        }
        stem.push('.');
    }
    if stem.len() > MAX_STEM_LEN {
        let digest = digest::digest(&digest::SHA256, stem.as_bytes());
        stem.truncate(MAX_STEM_LEN / 2);
        stem += &format!("~{}.", data_encoding::HEXLOWER.encode(digest.as_ref()));
    }
    stem
}

/// The name of a zone's own file or folder.
pub fn file_name(zone: Name<'_>) -> String {
    if zone.is_root() {
        return "@".to_owned();
    }
    let mut name = file_stem(zone);
    name.pop();
    name
}

/// The zone that a [`file_stem`] or [`file_name`] stands for, unless that was shortened.
pub fn zone_of(file_name: &str) -> Option<ZoneName> {
    if file_name == "@" || file_name == "." {
        return Some(Name::ROOT.into());
    }
    let unescape = |label: &str| {
        let mut parts = label.split('%');
        let mut octets = parts.next()?.as_bytes().to_vec();
        for part in parts {
            let (hex, rest) = part.split_at_checked(2)?;
            octets.push(u8::from_str_radix(hex, 16).ok()?);
            octets.extend_from_slice(rest.as_bytes());
        }
        Some(octets)
    };
    let labels: Option<Vec<_>> = file_name.split_terminator('.').map(unescape).collect();
    NameBuf::from_labels(labels?, Name::ROOT).ok().map(ZoneName::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn zone(text: &str) -> ZoneName {
        text.parse::<NameBuf>().unwrap().into()
    }

    #[test]
    fn no_zone_name_escapes_its_folder() {
        let name = |text: &str| file_name(zone(text).as_name());
        assert_eq!(name("Example.COM"), "example.com");
        assert_eq!(name("."), "@");
        assert_eq!(name(r"\.\./\000.\@"), "%2E%2E%2F%00.%40");
        let long = |last: &str| name(&format!("{0}.{0}.{last}", "/".repeat(63)));
        assert!(long("a").len() < MAX_STEM_LEN && long("a") != long("b"));
    }

    #[test]
    fn a_file_name_leads_back_to_its_zone() {
        for zone in ["example.com", ".", r"\.\./\000.\@", "0/26.2.0.192.in-addr.arpa"].map(zone) {
            assert_eq!(zone_of(&file_name(zone.as_name())).as_ref(), Some(&zone));
            assert_eq!(zone_of(&file_stem(zone.as_name())).as_ref(), Some(&zone));
        }
        assert_eq!(zone_of("..data"), None);
    }
}
