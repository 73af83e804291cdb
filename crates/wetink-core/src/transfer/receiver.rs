//! Makes a zone from the messages of a transfer. Nothing comes of it until the last has been read.

use std::sync::Arc;

use wetink_wire::message::{Class, Message, Section};
use wetink_wire::{Name, NameBuf};

use super::read_record;
use crate::zone::{Builder, Diff, Editor, InvalidZone, Record, Soa, Zone};

/// A transfer that is being received.
pub struct TransferReceiver {
    apex: NameBuf,
    /// The version that an incremental transfer was asked from.
    base: Option<Arc<Zone>>,
    /// The SOA that opens and closes the transfer.
    soa: Option<Record>,
    body: Body,
    done: bool,
    octets_left: u64,
}

enum Body {
    /// The second record will tell (RFC 1995 §4).
    Unknown,
    Whole(Box<Builder>),
    Steps {
        editor: Editor,
        serial: u32,
        adding: bool,
    },
}

/// What a transfer brought.
pub enum Received {
    /// Nothing newer.
    UpToDate,
    /// The whole zone.
    Whole(Zone),
    /// Changes, and the zone with them.
    Changed(Zone, Diff),
}

fn unsound<T>(cause: &str) -> Result<T, InvalidZone> {
    Err(InvalidZone(cause.to_owned()))
}

impl TransferReceiver {
    /// For the response to AXFR or, given `base`, IXFR. Its records may take `most_octets`.
    pub fn new(apex: Name<'_>, base: Option<Arc<Zone>>, most_octets: u64) -> Self {
        Self {
            apex: apex.to_buf(),
            base,
            soa: None,
            body: Body::Unknown,
            done: false,
            octets_left: most_octets,
        }
    }

    /// Takes the next message, and says whether it was the last.
    pub fn read(&mut self, message: &Message<'_>) -> Result<bool, InvalidZone> {
        if message.header.counts[Section::Answer as usize] == 0 {
            return unsound("a message has no records");
        }
        for raw in message.records().filter(|raw| raw.section == Section::Answer) {
            let record = read_record(message, &raw)?;
            match self.octets_left.checked_sub(record.octets().len() as u64) {
                _ if self.done => return unsound("records follow the closing SOA"),
                _ if raw.class != Class::IN => return unsound("a record is not of class IN"),
                None => return unsound("it is larger than `max-transfer-size`"),
                Some(left) => self.octets_left = left,
            }
            self.take(record)?;
            if self.done && matches!(self.body, Body::Unknown) {
                break;
            }
        }
        Ok(self.done)
    }

    /// The result, once [`read`](Self::read) has had the last message.
    pub fn finish(self) -> Result<Received, InvalidZone> {
        match self.body {
            _ if !self.done => unsound("it is cut off"),
            Body::Unknown => Ok(Received::UpToDate),
            Body::Whole(builder) => builder.finish_copy().map(Received::Whole),
            Body::Steps { editor, .. } => {
                editor.finish().map(|(zone, diff)| Received::Changed(zone, diff))
            }
        }
    }

    fn take(&mut self, record: Record) -> Result<(), InvalidZone> {
        let serial = record.serial().filter(|_| record.owner() == self.apex.as_name());
        let Some(opening) = &self.soa else {
            let Some(serial) = serial else {
                return unsound("it does not start with the zone's SOA");
            };
            self.done =
                self.base.as_ref().is_some_and(|base| !Soa::is_newer(serial, base.soa().serial));
            self.soa = Some(record);
            return Ok(());
        };
        let closes = serial.is_some() && record.identity() == opening.identity();
        match (&mut self.body, serial) {
            (Body::Unknown, _) => {
                self.body = match self.base.take().filter(|_| serial.is_some() && !closes) {
                    Some(base) => Body::Steps {
                        serial: base.soa().serial,
                        editor: Editor::new(base),
                        adding: true,
                    },
                    None => {
                        let mut builder = Builder::new(self.apex.as_name());
                        builder.add_copy(opening);
                        Body::Whole(Box::new(builder))
                    }
                };
                return self.take(record);
            }
            (Body::Whole(_), Some(_)) if closes => self.done = true,
            (Body::Whole(_), Some(_)) => return unsound("its closing SOA is not the opening one"),
            (Body::Whole(builder), None) => builder.add_copy(&record),
            (Body::Steps { serial: reached, adding: true, .. }, Some(from)) if from != *reached => {
                return unsound("a step does not start where the last one ended");
            }
            (Body::Steps { adding: true, .. }, Some(_)) if closes => self.done = true,
            (Body::Steps { editor, serial: reached, adding }, _) => {
                if let Some(serial) = serial {
                    (*adding, *reached) = (!*adding, serial);
                }
                if *adding {
                    editor.add(&record);
                } else if !editor.remove(&record) {
                    return Err(InvalidZone(format!(
                        "it removes a record that the zone lacks: {record}"
                    )));
                }
            }
        }
        Ok(())
    }
}
