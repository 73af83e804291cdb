//! Decimal numbers in zone file text.

/// Reads digits, and nothing else.
pub(crate) fn decimal<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let number = text.iter().try_fold(0u64, |number, &octet| {
        number.checked_mul(10)?.checked_add(char::from(octet).to_digit(10)?.into())
    });
    number.filter(|_| !text.is_empty())?.try_into().ok()
}

/// Reads the likes of `TYPE15` and `CLASS1` (RFC 3597 §5).
pub(crate) fn numbered(prefix: &str, text: &[u8]) -> Option<u16> {
    let (start, digits) = text.split_at_checked(prefix.len())?;
    if start.eq_ignore_ascii_case(prefix.as_bytes()) { decimal(digits) } else { None }
}
