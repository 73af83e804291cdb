//! Sets of types (RFC 4034 §4.1.2) and of ports (RFC 1035 §3.4.2).

use super::field::{Violation, require};
use super::mnemonics::{SERVICES, code};
use crate::Rtype;
use crate::text::{Diagnostic, Words};

/// Appends the type bitmap of an NSEC record. The types must be in ascending order, and may repeat.
pub fn write_type_bitmap(sorted_types: impl IntoIterator<Item = Rtype>, out: &mut Vec<u8>) {
    let mut window = None;
    for rtype in sorted_types {
        let [high, low] = rtype.0.to_be_bytes();
        let start = window.filter(|&start: &usize| out[start] == high).unwrap_or_else(|| {
            out.extend([high, 0]);
            out.len() - 2
        });
        window = Some(start);
        set_bit(out, start + 2, low.into());
        out[start + 1] = (out.len() - start - 2) as u8;
    }
}

/// Sets a bit of the bitmap that runs from `start` to the end of `out`, which grows to hold it.
fn set_bit(out: &mut Vec<u8>, start: usize, bit: u16) {
    let at = start + usize::from(bit / 8);
    out.resize(out.len().max(at + 1), 0);
    out[at] |= 0x80 >> (bit % 8);
}

/// The numbers of the bits that are set.
pub(super) fn bits(bitmap: &[u8]) -> impl Iterator<Item = u16> {
    let used = bitmap.iter().zip(0..8192u16).filter(|(octet, _)| **octet != 0);
    used.flat_map(|(octet, at)| {
        (0..8).filter(move |bit| octet & (0x80 >> bit) != 0).map(move |bit| at * 8 + bit)
    })
}

pub(super) fn types(octets: &[u8]) -> impl Iterator<Item = Rtype> {
    windows(octets)
        .flat_map(|(high, bitmap)| bits(bitmap).map(move |low| Rtype(u16::from(high) << 8 | low)))
}

fn windows(mut octets: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let &high = octets.split_off_first()?;
        let &len = octets.split_off_first()?;
        Some((high, octets.split_off(..usize::from(len))?))
    })
}

pub(super) fn check(octets: &[u8]) -> Result<(), Violation> {
    let len: usize = windows(octets).map(|(_, bitmap)| 2 + bitmap.len()).sum();
    let well_formed = len == octets.len()
        && windows(octets).is_sorted_by(|a, b| a.0 < b.0)
        && windows(octets).all(|(_, bitmap)| bitmap.len() <= 32 && matches!(bitmap, [.., 1..=255]));
    require(well_formed, "must be a bitmap with ascending windows and no trailing zeros")
}

pub(super) fn parse_types(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    // The types come in any order, so they are first gathered in a flat bitmap.
    let start = out.len();
    loop {
        set_bit(out, start, words.plain()?.rtype()?.0);
        if words.peek().is_none() {
            break;
        }
    }
    let flat = start..out.len();
    for (high, from) in flat.clone().step_by(32).enumerate() {
        let window = &out[from..flat.end.min(from + 32)];
        if let Some(last) = window.iter().rposition(|&octet| octet != 0) {
            out.extend([high as u8, last as u8 + 1]);
            out.extend_from_within(from..=from + last);
        }
    }
    out.drain(flat);
    Ok(())
}

pub(super) fn parse_ports(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let start = out.len();
    for word in words {
        set_bit(out, start, code(word.unquoted()?, SERVICES, u16::MAX)?);
    }
    Ok(())
}
