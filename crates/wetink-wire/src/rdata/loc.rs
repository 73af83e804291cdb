//! Positions on the earth (RFC 1876).

use std::fmt::{self, Write};

use super::field::{Violation, number, require};
use crate::text::{Diagnostic, Word, Words, decimal};

/// Angles count thousandths of a second from here.
const EQUATOR: u32 = 1 << 31;
const DEGREE: u32 = 3_600_000;
/// Altitudes count centimetres from 100 km below the reference spheroid.
const SEA_LEVEL: i64 = 10_000_000;
/// 1 m, 10 km and 10 m, each as a digit and a power of ten in centimetres.
const DEFAULT_SIZES: [u8; 3] = [0x12, 0x16, 0x13];

struct Axis {
    max_degrees: u32,
    positive: &'static str,
    negative: &'static str,
}

const AXES: [Axis; 2] = [
    Axis { max_degrees: 90, positive: "N", negative: "S" },
    Axis { max_degrees: 180, positive: "E", negative: "W" },
];

pub(super) fn check(octets: &[u8]) -> Result<(), Violation> {
    // Nothing is known of other versions.
    if matches!(octets, [1..=255, ..]) {
        return Ok(());
    }
    require(octets.len() == 16, "must have 16 octets")?;
    let is_size = |&size: &u8| size == 0 || matches!((size >> 4, size & 15), (1..=9, 0..=9));
    require(octets[1..4].iter().all(is_size), "has a bad size or precision")?;
    let mut angles = AXES.iter().zip(octets[4..].chunks(4).map(number));
    let on_earth = angles.all(|(axis, angle)| angle.abs_diff(EQUATOR) <= axis.max_degrees * DEGREE);
    require(on_earth, "lies beyond 90 degrees of latitude or 180 of longitude")
}

pub(super) fn parse(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    parse_position(words, out).map_err(|diagnostic| {
        diagnostic.hint(
            "write latitude, longitude, altitude and up to three sizes, as in \
             `52 22 23.5 N 4 53 E -2m 1m 10000m 10m`",
        )
    })
}

fn parse_position(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    let position = [angle(words, &AXES[0])?, angle(words, &AXES[1])?, altitude(words.plain()?)?];
    out.push(0);
    for default in DEFAULT_SIZES {
        out.push(words.next().map_or(Ok(default), size)?);
    }
    out.extend(position.into_iter().flat_map(u32::to_be_bytes));
    Ok(())
}

fn angle(words: &mut Words<'_>, axis: &Axis) -> Result<u32, Diagnostic> {
    let Axis { max_degrees, positive, negative } = *axis;
    let is_number = |word: Word<'_>| !word.is(positive) && !word.is(negative);
    let mut angle = words.plain()?.number(max_degrees)? * DEGREE;
    if let Some(minutes) = words.next_if(is_number) {
        angle += minutes.unquoted()?.number(59)? * 60_000;
    }
    if let Some(seconds) = words.next_if(is_number) {
        let thousandths = fixed_point(seconds.unquoted()?.text, 3).filter(|&n| n < 60_000);
        angle +=
            thousandths.ok_or_else(|| seconds.diagnostic("is not 0 to 59.999 seconds"))? as u32;
    }
    match words.plain()? {
        side if side.text == positive.as_bytes() => Ok(EQUATOR + angle),
        side if side.text == negative.as_bytes() => Ok(EQUATOR - angle),
        side => Err(side.diagnostic(format_args!("is neither `{positive}` nor `{negative}`"))),
    }
}

fn altitude(word: Word<'_>) -> Result<u32, Diagnostic> {
    let height = match word.text {
        [b'-', depth @ ..] => centimetres(depth).map(|depth| -depth),
        height => centimetres(height),
    };
    let altitude = height.and_then(|height| u32::try_from(SEA_LEVEL + height).ok());
    altitude.ok_or_else(|| word.diagnostic("is not an altitude from -100000 to 42849672.95 metres"))
}

/// Only the first digit of a size is kept.
fn size(word: Word<'_>) -> Result<u8, Diagnostic> {
    let size = centimetres(word.unquoted()?.text).filter(|size| size / 100 <= 90_000_000);
    let size = size.ok_or_else(|| word.diagnostic("is not a size from 0 to 90000000 metres"))?;
    let exponent = size.checked_ilog10().unwrap_or(0);
    Ok(((size / 10i64.pow(exponent)) as u8) << 4 | exponent as u8)
}

fn centimetres(metres: &[u8]) -> Option<i64> {
    fixed_point(metres.strip_suffix(b"m").unwrap_or(metres), 2)
}

/// Reads a number with up to `places` decimals, in units of the last place.
fn fixed_point(text: &[u8], places: u32) -> Option<i64> {
    let text = text.strip_prefix(b"+").unwrap_or(text);
    let mut parts = text.splitn(2, |&octet| octet == b'.');
    let whole = parts.next()?;
    let fraction = parts.next().unwrap_or_default();
    let spare_places = places.checked_sub(fraction.len().try_into().ok()?)?;
    let value = |digits: &[u8]| if digits.is_empty() { Some(0) } else { decimal::<u32>(digits) };
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    Some(
        i64::from(value(whole)?) * 10i64.pow(places)
            + i64::from(value(fraction)?) * 10i64.pow(spare_places),
    )
}

pub(super) fn print(octets: &[u8], out: &mut String) -> fmt::Result {
    let &[0, size, horizontal, vertical, ref position @ ..] = octets else {
        return Err(fmt::Error);
    };
    let mut position = position.chunks(4).map(number);
    for (axis, angle) in AXES.iter().zip(position.by_ref()) {
        let side = if angle < EQUATOR { axis.negative } else { axis.positive };
        let angle = angle.abs_diff(EQUATOR);
        let degrees = angle / DEGREE;
        let minutes = angle / 60_000 % 60;
        let seconds = angle / 1000 % 60;
        write!(out, "{degrees} {minutes} {seconds}.{:03} {side} ", angle % 1000)?;
    }
    let altitude = position.map(|altitude| i64::from(altitude) - SEA_LEVEL);
    let sizes =
        [size, horizontal, vertical].map(|s| i64::from(s >> 4) * 10i64.pow(u32::from(s & 15)));
    for length in altitude.chain(sizes) {
        let sign = if length < 0 { "-" } else { "" };
        let length = length.abs();
        match length % 100 {
            0 => write!(out, "{sign}{}m ", length / 100)?,
            centimetres => write!(out, "{sign}{}.{centimetres:02}m ", length / 100)?,
        }
    }
    Ok(())
}
