//! What stands between a record's owner and its data: TTL, class and type.

use crate::text::{Diagnostic, Word, Words, numbered};
use crate::{Rtype, rdata};

/// The largest TTL. One with its top bit set counts as zero (RFC 2181 §8).
pub const MAX_TTL: u32 = i32::MAX as u32;

const CLASSES: [(&str, u16); 7] =
    [("IN", 1), ("CH", 3), ("CHAOS", 3), ("HS", 4), ("HESIOD", 4), ("NONE", 254), ("ANY", 255)];

/// Where a record without a TTL gets one. Unlike the origin, this outlives an included file.
#[derive(Clone, Copy, Default)]
pub(super) enum DefaultTtl {
    #[default]
    Unknown,
    /// The last that a record stated (RFC 1035 §5.1).
    Last(u32),
    /// From `$TTL` (RFC 2308 §4), or from an SOA record that came before any TTL.
    Fixed(u32),
}

impl DefaultTtl {
    /// The TTL of the record that has just been read from `words`.
    pub fn resolve(
        &mut self,
        rtype: Rtype,
        stated: Option<u32>,
        rdata: &[u8],
        words: &mut Words<'_>,
    ) -> Result<u32, Diagnostic> {
        match (stated, *self, rdata.last_chunk()) {
            (Some(ttl), ..) | (None, Self::Last(ttl) | Self::Fixed(ttl), _) => Ok(ttl),
            (None, Self::Unknown, Some(&minimum)) if rtype == Rtype::SOA => {
                let minimum = u32::from_be_bytes(minimum);
                let ttl = if minimum <= MAX_TTL { minimum } else { 0 };
                let message =
                    format!("no TTL is given, so the SOA minimum makes it {ttl} from here on");
                words.warnings.push(Diagnostic::new(words.location(), message).hint(NO_TTL_HINT));
                *self = Self::Fixed(ttl);
                Ok(ttl)
            }
            (None, Self::Unknown, _) => {
                let message = format!("the {rtype} record has no TTL, and none comes before it");
                Err(Diagnostic::new(words.line_location(), message)
                    .hint(NO_TTL_HINT)
                    .reported_once())
            }
        }
    }
}

const NO_TTL_HINT: &str = "start the file with a default, such as `$TTL 1h`";

/// The type of a record, as its line spells it.
#[derive(Clone, Copy)]
pub(super) struct WrittenType {
    pub rtype: Rtype,
    /// Whether it is the word `ALIAS`, and not that type's number.
    pub is_alias: bool,
}

impl WrittenType {
    /// Reads the rest of `words` as the record's data, which replaces what is in `out`.
    pub fn parse_data(self, words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
        if self.is_alias {
            rdata::parse_alias(words, out)
        } else {
            rdata::parse(self.rtype, words, out)
        }
    }
}

/// Reads a TTL and a class, both optional and in either order, and then the type.
pub(super) fn read(
    words: &mut Words<'_>,
    default: &mut DefaultTtl,
) -> Result<(Option<u32>, WrittenType), Diagnostic> {
    let mut stated = None;
    let mut has_class = false;
    loop {
        let word = words.plain().map_err(|diagnostic| {
            diagnostic.within("record type").hint("a record is `<name> [ttl] [IN] <type> <data>`")
        })?;
        if word.text.first().is_some_and(u8::is_ascii_digit) {
            if stated.is_some() || word.text.contains(&b'.') || word.text.contains(&b':') {
                return Err(word
                    .diagnostic("stands where the record type should")
                    .hint("a record is `<name> [ttl] [IN] <type> <data>`; a line without a name starts with a blank"));
            }
            let ttl = ttl(word, words)?;
            stated = Some(ttl);
            if !matches!(default, DefaultTtl::Fixed(_)) {
                *default = DefaultTtl::Last(ttl);
            }
        } else if let Some(class) = class(word) {
            if has_class {
                return Err(word
                    .diagnostic("stands where the record type should")
                    .hint("give the class once"));
            } else if class != 1 {
                return Err(word
                    .diagnostic("is a class other than IN")
                    .hint("write IN, or leave the class out"));
            }
            has_class = true;
        } else {
            let written = WrittenType { rtype: zone_type(word)?, is_alias: word.is("ALIAS") };
            return Ok((stated, written));
        }
    }
}

pub(super) fn ttl(word: Word<'_>, words: &mut Words<'_>) -> Result<u32, Diagnostic> {
    let ttl = word.seconds().map_err(|diagnostic| diagnostic.within("TTL"))?;
    if ttl > MAX_TTL {
        let warning = word.diagnostic(format_args!("is a TTL above {MAX_TTL}, and so counts as 0"));
        words.warnings.push(warning.hint("resolvers keep records for a week (`1w`) at most"));
        return Ok(0);
    }
    Ok(ttl)
}

fn class(word: Word<'_>) -> Option<u16> {
    let known = CLASSES.iter().find(|(name, _)| word.is(name));
    known.map(|&(_, class)| class).or_else(|| numbered("CLASS", word.text))
}

fn zone_type(word: Word<'_>) -> Result<Rtype, Diagnostic> {
    match word.rtype()? {
        rtype if rtype.is_meta() => Err(word
            .diagnostic("is a type for messages, not for zones")
            .hint("the types for private use are TYPE65280 to TYPE65534")),
        rtype if rtype.is_obsolete() => Err(word
            .diagnostic("is an obsolete type")
            .hint("use MX instead (RFC 1035 section 3.3.4)")),
        rtype => Ok(rtype),
    }
}
