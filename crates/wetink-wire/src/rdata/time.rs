//! The times of signatures, as `YYYYMMDDHHmmSS` in UTC or as seconds (RFC 4034 §3.2).

use std::fmt::{self, Write};

use crate::text::decimal;

const DAY: i64 = 86400;

/// Times outside 1970 to 2106 wrap around (RFC 4034 §3.1.5).
pub(super) fn parse(text: &[u8]) -> Option<u32> {
    if text.len() != 14 {
        return decimal(text).filter(|_| text.len() <= 10);
    }
    let part = |at: usize, min, max| decimal(&text[at..at + 2]).filter(|n| (min..=max).contains(n));
    let year = decimal(&text[..4])?;
    let month = part(4, 1, 12)?;
    let day = part(6, 1, days_in_month(year, month))?;
    let days = days_before_year(year) + (1..month).map(|m| days_in_month(year, m)).sum::<i64>();
    let seconds = part(8, 0, 23)? * 3600 + part(10, 0, 59)? * 60 + part(12, 0, 60)?;
    Some(((days + day - 1) * DAY + seconds) as u32)
}

pub(super) fn print(time: u32, out: &mut String) -> fmt::Result {
    let mut days = i64::from(time) / DAY;
    let seconds = i64::from(time) % DAY;
    let mut year = 1970 + days / 366;
    let mut month = 1;
    while days_before_year(year + 1) <= days {
        year += 1;
    }
    days -= days_before_year(year);
    while days >= days_in_month(year, month) {
        days -= days_in_month(year, month);
        month += 1;
    }
    let hour = seconds / 3600;
    let minute = seconds / 60 % 60;
    let second = seconds % 60;
    write!(out, "{year}{month:02}{:02}{hour:02}{minute:02}{second:02}", days + 1)
}

/// Counted from 1970.
fn days_before_year(year: i64) -> i64 {
    let leap_years =
        |until: i64| until.div_euclid(4) - until.div_euclid(100) + until.div_euclid(400);
    (year - 1970) * 365 + leap_years(year - 1) - leap_years(1969)
}

fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + (days_before_year(year + 1) - days_before_year(year) - 365),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_calendar_both_ways() {
        let known =
            [("19700101000000", 0), ("20000229120000", 951_825_600), ("21060207062815", u32::MAX)];
        for (text, time) in known {
            assert_eq!(parse(text.as_bytes()), Some(time));
            let mut printed = String::new();
            print(time, &mut printed).unwrap();
            assert_eq!(printed, text);
        }
        assert_eq!(parse(b"21060207062816"), Some(0));
        assert_eq!(parse(b"21000229000000"), None);
    }
}
