//! The substitution expressions of NAPTR records (RFC 3402 §3.2).
//!
//! BIND refuses a whole message or transfer that holds a malformed one, so none may be served.

use super::field::{Violation, require};
use crate::text::decimal;

const BAD_SYNTAX: Violation = "must look like `!pattern!replacement!`, with `i` as the only flag";
const BAD_PATTERN: Violation = "must hold a valid POSIX extended regular expression";

/// The largest count that POSIX promises in `{m,n}`.
const MAX_REPEATS: u32 = 255;

const CLASSES: &[&[u8]] = &[
    b"alnum", b"alpha", b"blank", b"cntrl", b"digit", b"graph", b"lower", b"print", b"punct",
    b"space", b"upper", b"xdigit",
];

pub(super) fn check(expression: &[u8]) -> Result<(), Violation> {
    let Some((&delimiter, rest)) = expression.split_first() else { return Ok(()) };
    require(
        !matches!(delimiter, b'0'..=b'9' | b'\\' | b'i') && !expression.contains(&0),
        BAD_SYNTAX,
    )?;
    let (pattern, rest) = split_at_unescaped(rest, delimiter).ok_or(BAD_SYNTAX)?;
    let (mut replacement, flags) = split_at_unescaped(rest, delimiter).ok_or(BAD_SYNTAX)?;
    require(flags.iter().all(|&flag| flag == b'i'), BAD_SYNTAX)?;
    let groups = count_groups(pattern).ok_or(BAD_PATTERN)?;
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
enum Previous {
    Nothing,
    Bar,
    Anchor,
    Atom,
    Repeat,
}

/// How many groups a pattern has, if it is valid.
fn count_groups(mut pattern: &[u8]) -> Option<u8> {
    let mut groups = 0u8;
    let mut depth = 0u8;
    let mut previous = Previous::Nothing;
    while let Some(&octet) = pattern.split_off_first() {
        previous = match octet {
            b'\\' => match *pattern.split_off_first()? {
                digit @ b'1'..=b'9' if digit - b'0' > groups => return None,
                _ => Previous::Atom,
            },
            b'[' => {
                skip_bracket(&mut pattern)?;
                Previous::Atom
            }
            b'(' => {
                groups = groups.checked_add(1)?;
                depth += 1;
                Previous::Nothing
            }
            b')' if depth > 0 && previous == Previous::Bar => return None,
            b')' if depth > 0 => {
                depth -= 1;
                Previous::Atom
            }
            b'|' if matches!(previous, Previous::Nothing | Previous::Bar) => return None,
            b'|' => Previous::Bar,
            b'^' | b'$' => Previous::Anchor,
            b'*' | b'+' | b'?' if previous != Previous::Atom => return None,
            b'*' | b'+' | b'?' => Previous::Repeat,
            b'{' if pattern.first().is_some_and(u8::is_ascii_digit) => {
                skip_bounds(&mut pattern)?;
                if previous != Previous::Atom {
                    return None;
                }
                Previous::Repeat
            }
            _ => Previous::Atom,
        };
    }
    if depth > 0 || matches!(previous, Previous::Nothing | Previous::Bar) {
        return None;
    }
    Some(groups)
}

/// Skips what follows the `{` of `{m}`, `{m,}` or `{m,n}`.
fn skip_bounds(pattern: &mut &[u8]) -> Option<()> {
    let len = pattern.iter().position(|&octet| octet == b'}')?;
    let mut bounds = pattern.split_off(..=len)?[..len].splitn(2, |&octet| octet == b',');
    let min: u32 = decimal(bounds.next()?)?;
    let max = bounds.next().filter(|max| !max.is_empty()).map_or(Some(min), decimal)?;
    if min <= max && max <= MAX_REPEATS { Some(()) } else { None }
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
            let (Member::Character(from), Member::Character(to)) = (from, take_member(pattern)?)
            else {
                return None;
            };
            if from > to || pattern.starts_with(b"-") {
                return None;
            }
        }
        if let Some(rest) = pattern.strip_prefix(b"]") {
            *pattern = rest;
            return Some(());
        }
    }
}

/// One member of a bracket expression.
enum Member {
    Character(u8),
    /// A class of characters, which cannot be the bound of a range.
    Class,
}

/// Takes the next member of a bracket expression, if it is valid.
fn take_member(pattern: &mut &[u8]) -> Option<Member> {
    let [b'[', kind @ (b':' | b'.' | b'='), ref rest @ ..] = **pattern else {
        return pattern.split_off_first().map(|&octet| Member::Character(octet));
    };
    let len = rest.windows(2).position(|end| end == [kind, b']'])?;
    *pattern = &rest[len + 2..];
    match (kind, &rest[..len]) {
        (b':', name) => CLASSES.contains(&name).then_some(Member::Class),
        (b'.', &[octet, ..]) => Some(Member::Character(octet)),
        (_, []) => None,
        _ => Some(Member::Class),
    }
}
