//! DNS cookies (RFC 7873) in the form that servers of any make can share (RFC 9018).

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;

use crate::UnixTime;

const CLIENT_LEN: usize = 8;
/// The lengths that a server cookie may have (RFC 7873 §4.2).
const SERVER_LENS: std::ops::RangeInclusive<usize> = 8..=32;
const VERSION: u8 = 1;
/// Seconds that a cookie may be old, or from the future (RFC 9018 §4.3).
const VALID_AGES: std::ops::RangeInclusive<i32> = -300..=3600;

/// The secrets behind server cookies. The first makes cookies, and all are accepted, so that a
/// fleet can roll to a new one (RFC 9018 §5). Without any, cookies are ignored.
#[derive(Clone, Default)]
pub struct CookieSecrets(pub Vec<[u8; 16]>);

/// What a request's cookie shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cookie {
    Absent,
    Malformed,
    ClientOnly,
    Invalid,
    /// The client has had a response at this address, so the address is not forged.
    Valid,
}

impl CookieSecrets {
    pub(super) fn check(&self, option: &[u8], client: IpAddr, now: UnixTime) -> Cookie {
        let server = match option.get(CLIENT_LEN..) {
            _ if self.0.is_empty() => return Cookie::Absent,
            Some([]) => return Cookie::ClientOnly,
            Some(server) if SERVER_LENS.contains(&server.len()) => server,
            _ => return Cookie::Malformed,
        };
        let (&[[VERSION, ..], timestamp, ..], &[]) = server.as_chunks::<4>() else {
            return Cookie::Invalid;
        };
        let (hashed, received_hash) = option.split_at(CLIENT_LEN + 8);
        let age = (now as u32).wrapping_sub(u32::from_be_bytes(timestamp)).cast_signed();
        // The hashes are compared as numbers, so that the comparison takes the same time wherever
        // they differ.
        let received_hash = received_hash.try_into().map(u64::from_le_bytes).ok();
        let genuine =
            self.0.iter().any(|secret| Some(hash(secret, hashed, client)) == received_hash);
        if genuine && VALID_AGES.contains(&age) { Cookie::Valid } else { Cookie::Invalid }
    }

    /// The option that answers a well-formed one: the client's cookie and a new one of ours.
    pub(super) fn answer(&self, option: &[u8], client: IpAddr, now: UnixTime) -> Option<[u8; 24]> {
        let mut cookie = [0; 24];
        cookie[..CLIENT_LEN].copy_from_slice(option.get(..CLIENT_LEN)?);
        cookie[CLIENT_LEN] = VERSION;
        cookie[12..16].copy_from_slice(&(now as u32).to_be_bytes());
        let hash = hash(self.0.first()?, &cookie[..16], client);
        cookie[16..].copy_from_slice(&hash.to_le_bytes());
        Some(cookie)
    }
}

/// The hash that ends a server cookie (RFC 9018 §4.4).
fn hash(secret: &[u8; 16], start_of_option: &[u8], client: IpAddr) -> u64 {
    let mut hasher = SipHasher24::new_with_key(secret);
    hasher.write(start_of_option);
    match client {
        IpAddr::V4(address) => hasher.write(&address.octets()),
        IpAddr::V6(address) => hasher.write(&address.octets()),
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(text: &str) -> Vec<u8> {
        data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap()
    }

    fn secrets(all: &[&str]) -> CookieSecrets {
        CookieSecrets(all.iter().map(|secret| hex(secret).try_into().unwrap()).collect())
    }

    const SECRET: &str = "e5e973e5a6b2a43f48e7dc849e37bfcf";
    const FIRST: &str = "2464c4abcf10c957010000005cf79f111f8130c3eee29480";

    #[test]
    fn cookies_match_the_examples_of_rfc_9018() {
        let rolled = ["445536bcd2513298075a5d379663c962", "dd3bdf9344b678b185a6f5cb60fca715"];
        #[rustfmt::skip]
        let examples = [
            (&[SECRET][..], "198.51.100.100", 1559731985, &FIRST[..16], Cookie::ClientOnly, FIRST),
            (&[SECRET], "198.51.100.100", 1559734385, FIRST, Cookie::Valid,
                "2464c4abcf10c957010000005cf7a871d4a564a1442aca77"),
            // This one is genuine, but nearly two hours old.
            (&[SECRET], "203.0.113.203", 1559734700,
                "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5", Cookie::Invalid,
                "fc93fc62807ddb86010000005cf7a9acf73a7810aca2381e"),
            (&[SECRET], "203.0.113.203", 1559727985,
                "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5", Cookie::Valid, ""),
            (&rolled, "2001:db8:220:1:59de:d0f4:8769:82b8", 1559741961,
                "22681ab97d52c298010000005cf7c57926556bd0934c72f8", Cookie::Valid,
                "22681ab97d52c298010000005cf7c609a6bb79d16625507a"),
        ];
        for (known, client, now, sent, verdict, answer) in examples {
            let known = secrets(known);
            let client = client.parse().unwrap();
            assert_eq!(known.check(&hex(sent), client, now), verdict, "{sent}");
            assert!(known.answer(&hex(sent), client, now).unwrap().starts_with(&hex(answer)));
        }
    }

    #[test]
    fn a_cookie_holds_for_one_address_and_one_hour() {
        let check = |cookie: &[u8], client: &str, age: i64| {
            secrets(&[SECRET]).check(cookie, client.parse().unwrap(), (1559731985 + age) as u64)
        };
        let cookie = hex(FIRST);
        let client = "198.51.100.100";
        assert_eq!([-300, 3600].map(|age| check(&cookie, client, age)), [Cookie::Valid; 2]);
        assert_eq!([-301, 3601].map(|age| check(&cookie, client, age)), [Cookie::Invalid; 2]);
        assert_eq!(check(&cookie, "198.51.100.101", 0), Cookie::Invalid);
        assert_eq!(check(&cookie[..16], client, 0), Cookie::Invalid);
        for len in [0, 7, 9, 15, 41] {
            assert_eq!(check(&vec![1; len], client, 0), Cookie::Malformed);
        }
    }
}
