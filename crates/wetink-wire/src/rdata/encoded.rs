//! Octets spelled in hex or base 64, which spaces may split anywhere.

use arrayvec::ArrayVec;
use data_encoding::{BASE32_DNSSEC, BASE64, Encoding, HEXUPPER_PERMISSIVE};

use crate::text::{Diagnostic, Word};

pub(super) struct Alphabet {
    encoding: &'static Encoding,
    name: &'static str,
}

pub(super) static HEX: Alphabet = Alphabet { encoding: &HEXUPPER_PERMISSIVE, name: "hex" };
pub(super) static BASE_32: Alphabet = Alphabet { encoding: &BASE32_DNSSEC, name: "base 32" };
pub(super) static BASE_64: Alphabet = Alphabet { encoding: &BASE64, name: "base 64" };

/// A whole number of octets in each alphabet.
const BLOCK_LEN: usize = 64;

impl Alphabet {
    pub fn encode(&self, octets: &[u8], out: &mut String) {
        self.encoding.encode_append(octets, out);
    }

    /// Appends the octets that the words spell together.
    pub fn decode<'a>(
        &self,
        words: impl IntoIterator<Item = Word<'a>>,
        out: &mut Vec<u8>,
    ) -> Result<(), Diagnostic> {
        let mut block = ArrayVec::<u8, BLOCK_LEN>::new();
        let mut last = None;
        let mut padded = false;
        for word in words {
            last = Some(word.unquoted()?);
            for &digit in word.text {
                let is_padding = digit == b'=';
                if !is_padding
                    && (padded || self.encoding.interpret_byte(digit).is_symbol().is_none())
                {
                    return Err(word.diagnostic(format_args!("is not {}", self.name)));
                }
                padded |= is_padding;
                if block.is_full() {
                    self.decode_block(&block, word, out)?;
                    block.clear();
                }
                block.push(digit);
            }
        }
        last.map_or(Ok(()), |word| self.decode_block(&block, word, out))
    }

    fn decode_block(
        &self,
        block: &[u8],
        word: Word<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Diagnostic> {
        let mut octets = [0; BLOCK_LEN];
        let room = self.encoding.decode_len(block.len()).ok();
        let len = room.and_then(|room| self.encoding.decode_mut(block, &mut octets[..room]).ok());
        let len = len.ok_or_else(|| {
            word.diagnostic(format_args!("does not end {} on a whole octet", self.name))
                .hint("a character is missing or extra; copy the value again")
        })?;
        out.extend_from_slice(&octets[..len]);
        Ok(())
    }
}
