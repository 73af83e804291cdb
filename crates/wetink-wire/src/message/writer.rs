//! Builds a message, compressing its names (RFC 1035 §4.1.4).

use arrayvec::ArrayVec;

use super::{Class, Edns, Flags, Header, Question, Rcode, Section};
use crate::{Name, Rtype, rdata};

/// How many earlier names a later one can point to. A bound keeps the search short.
const MAX_TARGETS: usize = 64;
/// The highest offset that fits in the fourteen bits of a pointer.
const MAX_POINTER_OFFSET: usize = 0x3fff;

/// Whether a name may take the letter case of an earlier one, so as to point to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Case {
    /// The name arrives as it is written.
    Keep,
    /// The name arrives in any case.
    Any,
}

/// A state that a [`Writer`] can go back to.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    len: usize,
    counts: [u16; 4],
}

/// A name in the message that a compression pointer can point to.
#[derive(Clone, Copy)]
struct Target {
    offset: u16,
    uncompressed_len: u8,
}

/// Writes a message in order. It has no size limit of its own: write, look at
/// [`len`](Self::len), and [`rewind`](Self::rewind) if that was too much.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    counts: [u16; 4],
    targets: ArrayVec<Target, MAX_TARGETS>,
    owner_case: Case,
}

impl<'a> Writer<'a> {
    /// Starts a message in `out`, replacing what it held. Names in record data keep their case.
    pub fn new(out: &'a mut Vec<u8>, question: Option<Question<'_>>, owner_case: Case) -> Self {
        out.clear();
        out.extend([0; Header::LEN]);
        let mut writer = Self { out, counts: [0; 4], targets: ArrayVec::new(), owner_case };
        if let Some(question) = question {
            writer.name(question.name, Case::Keep);
            writer.out.extend(question.rtype.0.to_be_bytes());
            writer.out.extend(question.class.0.to_be_bytes());
            writer.counts[0] = 1;
        }
        writer
    }

    /// Appends a record. `rdata` is uncompressed, and at most 65,535 octets long.
    pub fn record(
        &mut self,
        section: Section,
        owner: Name<'_>,
        rtype: Rtype,
        class: Class,
        ttl: u32,
        rdata: &[u8],
    ) {
        self.name(owner, self.owner_case);
        let mut fields = [0; 10];
        fields[..2].copy_from_slice(&rtype.0.to_be_bytes());
        fields[2..4].copy_from_slice(&class.0.to_be_bytes());
        fields[4..8].copy_from_slice(&ttl.to_be_bytes());
        self.out.extend_from_slice(&fields);
        let start = self.out.len();
        let mut copied = 0;
        for range in rdata::compressible_names(rtype, rdata) {
            if let Ok((name, _)) = Name::split_from(&rdata[range.clone()]) {
                self.out.extend_from_slice(&rdata[copied..range.start]);
                self.name(name, Case::Keep);
                copied = range.end;
            }
        }
        self.out.extend_from_slice(&rdata[copied..]);
        let len = (self.out.len() - start) as u16;
        self.out[start - 2..start].copy_from_slice(&len.to_be_bytes());
        self.counts[section as usize] = self.counts[section as usize].saturating_add(1);
    }

    /// Appends the OPT record, which also carries the upper bits of `rcode`.
    pub fn edns(&mut self, edns: &Edns<'_>, rcode: Rcode) {
        let class = Class(edns.payload);
        let ttl = edns.ttl(rcode);
        self.record(Section::Additional, Name::ROOT, Rtype::OPT, class, ttl, edns.options);
    }

    /// The size of the message so far.
    #[expect(clippy::len_without_is_empty, reason = "there is always a header")]
    pub fn len(&self) -> usize {
        self.out.len()
    }

    /// The present state.
    pub fn mark(&self) -> Mark {
        Mark { len: self.out.len(), counts: self.counts }
    }

    /// Takes back everything written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        self.out.truncate(mark.len);
        self.counts = mark.counts;
        self.targets.retain(|target| usize::from(target.offset) < mark.len);
    }

    /// Fills in the header.
    pub fn finish(self, id: u16, flags: Flags) {
        let words = [id, flags.0].into_iter().chain(self.counts);
        for (field, word) in self.out.chunks_exact_mut(2).zip(words) {
            field.copy_from_slice(&word.to_be_bytes());
        }
    }

    fn name(&mut self, name: Name<'_>, case: Case) {
        let start = self.out.len();
        let suffixes = || name.ancestors().take_while(|suffix| !suffix.is_root());
        let known = suffixes().find_map(|suffix| Some((suffix, self.find(suffix, case)?)));
        let known_len = known.map_or(0, |(suffix, _)| suffix.wire().len());
        self.out.extend_from_slice(&name.wire()[..name.wire().len() - known_len]);
        if let Some((_, offset)) = known {
            self.out.extend((0xc000 | offset).to_be_bytes());
        }
        for len in suffixes().map(|suffix| suffix.wire().len()).take_while(|&len| len > known_len) {
            self.remember(start + name.wire().len() - len, len);
        }
    }

    fn remember(&mut self, offset: usize, uncompressed_len: usize) {
        if offset > MAX_POINTER_OFFSET {
            return;
        }
        if self.targets.is_full() {
            // The first names (the apex) and the latest (neighbours) are the likely matches.
            self.targets.remove(MAX_TARGETS / 2);
        }
        self.targets
            .push(Target { offset: offset as u16, uncompressed_len: uncompressed_len as u8 });
    }

    fn find(&self, name: Name<'_>, case: Case) -> Option<u16> {
        let same_length =
            self.targets.iter().filter(|t| usize::from(t.uncompressed_len) == name.wire().len());
        same_length
            .map(|target| target.offset)
            .find(|&offset| self.has_name_at(offset.into(), name, case))
    }

    /// Whether the name written at `at`, which is as long as `name`, is `name`.
    fn has_name_at(&self, mut at: usize, name: Name<'_>, case: Case) -> bool {
        name.labels().all(|label| {
            if self.out[at] >= 0xc0 {
                at = usize::from(u16::from_be_bytes([self.out[at] & 0x3f, self.out[at + 1]]));
            }
            let written = &self.out[at + 1..][..usize::from(self.out[at])];
            at += 1 + written.len();
            written == label || (case == Case::Any && written.eq_ignore_ascii_case(label))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NameBuf;
    use crate::message::Message;

    fn name(text: &str) -> NameBuf {
        text.parse().unwrap()
    }

    fn alias(writer: &mut Writer<'_>, owner: &str, target: &str) {
        let owner = name(owner);
        let target = name(target);
        let rdata = target.as_name().wire();
        writer.record(Section::Answer, owner.as_name(), Rtype::CNAME, Class::IN, 60, rdata);
    }

    #[test]
    fn owners_borrow_the_case_of_the_question_and_data_keeps_its_own() {
        let asked = name("wWw.eXample");
        let mut out = Vec::new();
        let question = Question { name: asked.as_name(), rtype: Rtype::A, class: Class::IN };
        let mut writer = Writer::new(&mut out, Some(question), Case::Any);
        alias(&mut writer, "www.example", "Host.example");
        writer.finish(7, Flags::QR);
        let decoded = hickory_proto::op::Message::from_vec(&out).unwrap();
        assert_eq!(decoded.answers[0].to_string(), "wWw.eXample. 60 IN CNAME Host.example.");
    }

    #[test]
    fn names_survive_rewinding_and_a_message_too_long_for_pointers() {
        let mut out = Vec::new();
        let mut writer = Writer::new(&mut out, None, Case::Keep);
        for n in 0..1500 {
            let mark = writer.mark();
            alias(&mut writer, &format!("gone.h{n}.example"), "gone.example");
            writer.rewind(mark);
            alias(&mut writer, &format!("h{n}.example"), &format!("h{}.example", n + 1));
        }
        writer.finish(7, Flags::QR);
        assert!(out.len() > MAX_POINTER_OFFSET);
        assert_eq!(Message::read(&out).unwrap().records().count(), 1500);
        let decoded = hickory_proto::op::Message::from_vec(&out).unwrap();
        for (n, record) in decoded.answers.iter().enumerate() {
            assert_eq!(
                record.to_string(),
                format!("h{n}.example. 60 IN CNAME h{}.example.", n + 1)
            );
        }
    }
}
