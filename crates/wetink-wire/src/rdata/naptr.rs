//! The substitution expressions of NAPTR records (RFC 3402 §3.2).
//!
//! BIND refuses a whole message or transfer that holds a malformed one, so none may be served.

use super::field::{Broken, require};
use crate::text::decimal;

const SHAPE: Broken = "must look like `!pattern!replacement!`, with `i` as the only flag";
const PATTERN: Broken = "must hold a valid POSIX extended regular expression";

/// The largest count that POSIX promises in `{m,n}`.
const MAX_REPEATS: u32 = 255;

const CLASSES: &[&[u8]] = &[
    b"alnum", b"alpha", b"blank", b"cntrl", b"digit", b"graph", b"lower", b"print", b"punct",
    b"space", b"upper", b"xdigit",
];

pub(super) fn check(expression: &[u8]) -> Result<(), Broken> {
    let Some((&delimiter, rest)) = expression.split_first() else { return Ok(()) };
    require(!matches!(delimiter, b'0'..=b'9' | b'\\' | b'i') && !expression.contains(&0), SHAPE)?;
    let (pattern, rest) = split_at_unescaped(rest, delimiter).ok_or(SHAPE)?;
    let (mut replacement, flags) = split_at_unescaped(rest, delimiter).ok_or(SHAPE)?;
    require(flags.iter().all(|&flag| flag == b'i'), SHAPE)?;
    let groups = count_groups(pattern).ok_or(PATTERN)?;
    while let Some(&octet) = replacement.split_off_first() {
        if octet == b'\\'
            && let Some(&digit @ b'0'..=b'9') = replacement.split_off_first()
        {
            require((1..=groups).contains(&(digit - b'0')), "refers to a group that it lacks")?;
        }
    }
    Ok(())
}

fn split_at_unescaped(text: &[u8], delimiter: u8) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    while *text.get(at)? != delimiter {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    Some((&text[..at], &text[at + 1..]))
}

/// What came last in a pattern, which decides what may follow.
#[derive(Clone, Copy, PartialEq)]
enum Last {
    Nothing,
    Bar,
    Anchor,
    Atom,
    Repeat,
}

/// How many groups a pattern has, if it is valid.
fn count_groups(mut pattern: &[u8]) -> Option<u8> {
    let (mut groups, mut depth, mut last) = (0u8, 0u8, Last::Nothing);
    while let Some(&octet) = pattern.split_off_first() {
        last = match octet {
            b'\\' => match *pattern.split_off_first()? {
                digit @ b'1'..=b'9' if digit - b'0' > groups => return None,
                _ => Last::Atom,
            },
            b'[' => skip_bracket(&mut pattern).map(|()| Last::Atom)?,
            b'(' => {
                (groups, depth) = (groups.checked_add(1)?, depth + 1);
                Last::Nothing
            }
            b')' if depth > 0 => {
                depth -= 1;
                (last != Last::Bar).then_some(Last::Atom)?
            }
            b'|' => (!matches!(last, Last::Nothing | Last::Bar)).then_some(Last::Bar)?,
            b'^' | b'$' => Last::Anchor,
            b'*' | b'+' | b'?' => (last == Last::Atom).then_some(Last::Repeat)?,
            b'{' if pattern.first().is_some_and(u8::is_ascii_digit) => {
                skip_bounds(&mut pattern)?;
                (last == Last::Atom).then_some(Last::Repeat)?
            }
            _ => Last::Atom,
        };
    }
    (depth == 0 && !matches!(last, Last::Nothing | Last::Bar)).then_some(groups)
}

/// Skips what follows the `{` of `{m}`, `{m,}` or `{m,n}`.
fn skip_bounds(pattern: &mut &[u8]) -> Option<()> {
    let len = pattern.iter().position(|&octet| octet == b'}')?;
    let mut bounds = pattern.split_off(..=len)?[..len].splitn(2, |&octet| octet == b',');
    let min: u32 = decimal(bounds.next()?)?;
    let max = bounds.next().filter(|max| !max.is_empty()).map_or(Some(min), decimal)?;
    (min <= max && max <= MAX_REPEATS).then_some(())
}

/// Skips what follows the `[` of a bracket expression.
fn skip_bracket(pattern: &mut &[u8]) -> Option<()> {
    *pattern = pattern.strip_prefix(b"^").unwrap_or(pattern);
    loop {
        let from = take_member(pattern)?;
        if let [b'-', after, ..] = **pattern
            && after != b']'
        {
            pattern.split_off_first();
            if from? > take_member(pattern)?? || pattern.starts_with(b"-") {
                return None;
            }
        }
        if let Some(rest) = pattern.strip_prefix(b"]") {
            *pattern = rest;
            return Some(());
        }
    }
}

/// Takes a character, or a class of them (which cannot bound a range), out of brackets.
fn take_member(pattern: &mut &[u8]) -> Option<Option<u8>> {
    let [b'[', kind @ (b':' | b'.' | b'='), ref rest @ ..] = **pattern else {
        return pattern.split_off_first().map(|&octet| Some(octet));
    };
    let len = rest.windows(2).position(|end| end == [kind, b']'])?;
    *pattern = &rest[len + 2..];
    match (kind, &rest[..len]) {
        (b':', name) => CLASSES.contains(&name).then_some(None),
        (b'.', &[octet, ..]) => Some(Some(octet)),
        (_, name) => (!name.is_empty()).then_some(None),
    }
}
