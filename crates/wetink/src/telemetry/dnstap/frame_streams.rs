//! Frame Streams, the framing of dnstap. A data frame follows its length. A control frame follows
//! a length of zero, and then its own.

use std::io::{self, ErrorKind, Read};

const CONTENT_TYPE: &[u8] = b"protobuf:dnstap.Dnstap";
const CONTENT_TYPE_FIELD: u32 = 1;
/// The protocol's own limit.
const MAX_CONTROL_LEN: u32 = 512;
/// The octets of a length.
pub const LENGTH_LEN: usize = 4;

#[derive(Clone, Copy)]
pub enum Control {
    Accept = 1,
    Start = 2,
    Stop = 3,
    Ready = 4,
    Finish = 5,
}

impl Control {
    pub fn frame(self) -> Vec<u8> {
        let mut content = (self as u32).to_be_bytes().to_vec();
        if matches!(self, Self::Start | Self::Ready) {
            content.extend(CONTENT_TYPE_FIELD.to_be_bytes());
            content.extend((CONTENT_TYPE.len() as u32).to_be_bytes());
            content.extend(CONTENT_TYPE);
        }
        [&[0; LENGTH_LEN], &(content.len() as u32).to_be_bytes(), &content[..]].concat()
    }

    /// Reads the next frame, which must be of this kind.
    pub fn expect(self, from: &mut impl Read) -> io::Result<()> {
        let unexpected =
            || io::Error::new(ErrorKind::InvalidData, "it does not speak Frame Streams");
        if read_length(from)? != 0 {
            return Err(unexpected());
        }
        let length = Some(read_length(from)?).filter(|&length| length <= MAX_CONTROL_LEN);
        let mut content = vec![0; length.ok_or_else(unexpected)? as usize];
        from.read_exact(&mut content)?;
        content.starts_with(&(self as u32).to_be_bytes()).then_some(()).ok_or_else(unexpected)
    }
}

pub fn read_length(from: &mut impl Read) -> io::Result<u32> {
    let mut length = [0; LENGTH_LEN];
    from.read_exact(&mut length)?;
    Ok(u32::from_be_bytes(length))
}

/// Where each of a run of whole data frames ends.
pub fn frame_ends(frames: &[u8]) -> impl Iterator<Item = usize> {
    let end_after = |&start: &usize| {
        let length = u32::from_be_bytes(*frames.get(start..)?.first_chunk()?);
        Some(start + LENGTH_LEN + length as usize)
    };
    std::iter::successors(Some(0), end_after).skip(1)
}
