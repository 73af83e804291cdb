//! The backslash escapes of zone files (RFC 1035 §5.1).

/// Takes what follows a backslash off the front of `text`: `DDD` in decimal, or any other octet.
pub(crate) fn unescape(text: &mut &[u8]) -> Option<u8> {
    let (octet, rest) = match *text {
        [a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', rest @ ..] => {
            let digit = |octet: &u8| u16::from(octet - b'0');
            (u8::try_from(digit(a) * 100 + digit(b) * 10 + digit(c)).ok()?, rest)
        }
        [b'0'..=b'9', ..] | [] => return None,
        [octet, rest @ ..] => (*octet, rest),
    };
    *text = rest;
    Some(octet)
}
