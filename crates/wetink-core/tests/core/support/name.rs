//! Names that share no code with those under test.

use std::fmt;

/// Lower-case labels from the root down, so that the derived order is that of RFC 4034 §6.1.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Domain(pub Vec<Vec<u8>>);

impl Domain {
    pub fn from_wire(mut wire: &[u8]) -> Self {
        let mut labels = Vec::new();
        while wire[0] > 0 {
            let (label, rest) = wire[1..].split_at(wire[0].into());
            labels.insert(0, label.to_ascii_lowercase());
            wire = rest;
        }
        Self(labels)
    }

    pub fn wire(&self) -> Vec<u8> {
        let mut wire = Vec::new();
        for label in self.0.iter().rev() {
            wire.push(label.len() as u8);
            wire.extend_from_slice(label);
        }
        wire.push(0);
        wire
    }

    pub fn octets(&self) -> usize {
        1 + self.0.iter().map(|label| 1 + label.len()).sum::<usize>()
    }

    pub fn is_valid(&self) -> bool {
        self.octets() <= 255 && self.0.iter().all(|label| (1..=63).contains(&label.len()))
    }

    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.0.starts_with(&ancestor.0)
    }

    pub fn first_label(&self) -> &[u8] {
        self.0.last().map_or(&[], Vec::as_slice)
    }

    pub fn child(&self, label: &[u8]) -> Self {
        Self([&self.0[..], &[label.to_vec()]].concat())
    }

    /// The ancestor with this many labels.
    pub fn top(&self, labels: usize) -> Self {
        Self(self.0[..labels].to_vec())
    }
}

impl From<&hickory_proto::rr::Name> for Domain {
    fn from(name: &hickory_proto::rr::Name) -> Self {
        Self(name.iter().rev().map(<[u8]>::to_ascii_lowercase).collect())
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for label in self.0.iter().rev() {
            for &octet in label {
                match octet {
                    b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'*' => {
                        write!(f, "{}", octet as char)?
                    }
                    _ => write!(f, "\\{octet:03}")?,
                }
            }
            f.write_str(".")?;
        }
        f.write_str(if self.0.is_empty() { "." } else { "" })
    }
}

impl fmt::Debug for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
