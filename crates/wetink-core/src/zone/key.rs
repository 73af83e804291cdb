//! Names as octet strings whose plain order is canonical order (RFC 4034 §6.1).

use arrayvec::ArrayVec;
use wetink_wire::{Name, NameBuf};

/// Ends a label. Labels hold zeros too, so octets up to [`ESCAPE`] are written as two.
const END: u8 = 0;
const ESCAPE: u8 = 1;

/// The labels below the apex, from the top down and in lower case. The apex's key is empty, and
/// a name's key starts with the keys of its ancestors.
#[derive(Clone, Default)]
pub(super) struct Key(ArrayVec<u8, { 2 * Name::MAX_LEN }>);

impl Key {
    /// The key of `name`, which is at or below `apex`.
    pub(super) fn new(name: Name<'_>, apex: Name<'_>) -> Self {
        let mut key = Self::default();
        for ancestor in name.descent_from(apex) {
            key.push(ancestor.first_label());
        }
        key
    }

    /// Goes down one label.
    pub(super) fn push(&mut self, label: &[u8]) {
        let start = self.0.len();
        if label.iter().copied().fold(u8::MAX, u8::min) > ESCAPE {
            self.0.try_extend_from_slice(label).expect("a key has room for any name");
        } else {
            for &octet in label {
                match octet {
                    END | ESCAPE => self.0.extend([ESCAPE, octet + 1]),
                    _ => self.0.push(octet),
                }
            }
        }
        self.0[start..].make_ascii_lowercase();
        self.0.push(END);
    }

    pub(super) fn as_slice(&self) -> &[u8] {
        &self.0
    }
}

/// The keys on the way down to `key`, from the apex's (excluded) to `key` itself.
pub(super) fn descent(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..key.len()).filter(|&at| key[at] == END).map(|at| &key[..=at])
}

/// The number of labels below the apex.
pub(super) fn depth(key: &[u8]) -> usize {
    key.iter().filter(|&&octet| octet == END).count()
}

/// The octets that the labels below the apex take in wire form.
pub(super) fn wire_len(key: &[u8]) -> usize {
    // An escape pair counts as one octet. Its second octet is skipped, because that may be ESCAPE
    // too.
    let mut octets = key.iter();
    let mut len = 0;
    while let Some(&octet) = octets.next() {
        if octet == ESCAPE {
            octets.next();
        }
        len += 1;
    }
    len
}

/// Whether `test` holds for the octets of all labels. Escapes show as control characters.
pub(super) fn all_octets(key: &[u8], test: impl Fn(u8) -> bool) -> bool {
    key.iter().all(|&octet| octet == END || test(octet))
}

pub(super) fn is_wildcard(key: &[u8]) -> bool {
    matches!(key, [b'*', END] | [.., END, b'*', END])
}

/// The name whose key this is, in lower case.
pub(super) fn name(key: &[u8], apex: Name<'_>) -> NameBuf {
    let labels = key.rsplit(|&octet| octet == END).skip(1).map(|label| {
        let mut octets = label.iter().copied();
        let unescaped = || match octets.next()? {
            ESCAPE => Some(octets.next()? - 1),
            plain => Some(plain),
        };
        std::iter::from_fn(unescaped).collect::<ArrayVec<u8, { Name::MAX_LABEL_LEN }>>()
    });
    NameBuf::from_labels(labels, apex).expect("a key is made from a name below the same apex")
}

/// The start of a key as a number. An array of numbers is far quicker to search than keys.
pub(super) fn sort_prefix(key: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(padded))
}
