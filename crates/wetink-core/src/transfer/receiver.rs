//! Makes a zone from the messages of a transfer. There is no result until the last has been read.

use std::sync::Arc;

use wetink_wire::message::{Class, Message, Section};
use wetink_wire::{Name, Rtype, ZoneName};

use super::{read_expire_option, read_record};
use crate::zone::{Builder, ChangeLog, Diff, InvalidZone, Record, Soa, Zone};

/// A transfer that is being received.
pub struct TransferReceiver {
    apex: ZoneName,
    /// The version that an incremental transfer was asked from.
    base: Option<Arc<Zone>>,
    /// The SOA that opens and closes the transfer.
    soa: Option<Record>,
    body: Body,
    done: bool,
    octets_left: u64,
    expire_option: Option<u32>,
    left_out: Option<LeftOut>,
}

/// The records of a transfer that no zone may hold, but that need not spoil the rest.
pub struct LeftOut {
    /// What is wrong with the first.
    pub first: String,
    /// How many there are.
    pub count: u64,
}

enum Body {
    /// The second record will tell whether the transfer is full or incremental (RFC 1995 §4).
    Unknown,
    Full(Box<Builder>),
    Incremental {
        base: Arc<Zone>,
        changes: ChangeLog,
        serial: u32,
        adding: bool,
    },
}

/// What a transfer brought.
pub enum Received {
    /// Nothing newer.
    UpToDate,
    /// The whole zone.
    Full(Arc<Zone>),
    /// The zone after an incremental transfer, and the difference unless that is too large to keep.
    Incremental(Arc<Zone>, Option<Diff>),
}

fn invalid<T>(cause: &str) -> Result<T, InvalidZone> {
    Err(InvalidZone(cause.to_owned()))
}

impl TransferReceiver {
    /// For the response to AXFR or, given `base`, IXFR. Its records may take `max_octets`.
    pub fn new(apex: Name<'_>, base: Option<Arc<Zone>>, max_octets: u64) -> Self {
        Self {
            apex: apex.into(),
            base,
            soa: None,
            body: Body::Unknown,
            done: false,
            octets_left: max_octets,
            expire_option: None,
            left_out: None,
        }
    }

    /// How many more octets its records may take.
    pub fn octets_left(&self) -> u64 {
        self.octets_left
    }

    /// The primary's EXPIRE option (RFC 7314), if it has sent one.
    pub fn expire_option(&self) -> Option<u32> {
        self.expire_option
    }

    /// Takes the seconds that the transfer has lasted off the EXPIRE option of its first message.
    pub fn reduce_expire_option(&mut self, seconds: u64) {
        let seconds = seconds.try_into().unwrap_or(u32::MAX);
        self.expire_option = self.expire_option.map(|expire| expire.saturating_sub(seconds));
    }

    /// What has been left out so far.
    pub fn left_out(&self) -> Option<&LeftOut> {
        self.left_out.as_ref()
    }

    /// Takes the next message, and says whether it was the last.
    pub fn read(&mut self, message: &Message<'_>) -> Result<bool, InvalidZone> {
        if message.header.counts[Section::Answer as usize] == 0 {
            if self.soa.is_none() {
                return invalid("its first message has no records");
            }
            // Empty messages must not keep a transfer going for ever.
            self.count_octets(message.octets.len())?;
        }
        self.expire_option = self.expire_option.or_else(|| read_expire_option(message));
        for raw in message.records().filter(|raw| raw.section == Section::Answer) {
            let record = read_record(message, &raw)?;
            if self.done {
                return invalid("records follow the closing SOA");
            }
            if raw.class != Class::IN {
                return invalid("a record is not of class IN");
            }
            self.count_octets(record.octets().len())?;
            self.read_one(record)?;
            if self.done && matches!(self.body, Body::Unknown) {
                break;
            }
        }
        Ok(self.done)
    }

    /// The result, once [`read`](Self::read) has had the last message.
    pub fn finish(self) -> Result<Received, InvalidZone> {
        if !self.done {
            return invalid("it is cut off");
        }
        match self.body {
            Body::Unknown => Ok(Received::UpToDate),
            Body::Full(builder) => Ok(Received::Full(Arc::new(builder.finish_secondary()?))),
            Body::Incremental { base, changes, .. } => {
                let (zone, diff) = changes.apply(base)?;
                Ok(Received::Incremental(zone, diff))
            }
        }
    }

    fn count_octets(&mut self, octets: usize) -> Result<(), InvalidZone> {
        let Some(left) = self.octets_left.checked_sub(octets as u64) else {
            return invalid("it is larger than `max-transfer-size`");
        };
        self.octets_left = left;
        Ok(())
    }

    /// Says whether the record is left out. BIND takes a transfer that has such records.
    fn leave_out(&mut self, record: &Record) -> bool {
        let (owner, rtype) = (record.owner(), record.rtype());
        let cause = if !owner.is_within(self.apex.as_name()) {
            "is outside the zone"
        } else if rtype == Rtype::DS && owner == self.apex.as_name() {
            "belongs in the parent zone"
        } else {
            return false;
        };
        let describe =
            || LeftOut { first: format!("the {rtype} record of {owner} {cause}"), count: 0 };
        self.left_out.get_or_insert_with(describe).count += 1;
        true
    }

    fn read_one(&mut self, record: Record) -> Result<(), InvalidZone> {
        let serial = record.serial().filter(|_| record.owner() == self.apex.as_name());
        if self.soa.is_some() && self.leave_out(&record) {
            return Ok(());
        }
        let Some(opening) = &self.soa else {
            let Some(serial) = serial else {
                return invalid("it does not start with the zone's SOA");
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
                    Some(base) => Body::Incremental {
                        serial: base.soa().serial,
                        changes: ChangeLog::new(base.apex()),
                        base,
                        adding: true,
                    },
                    None => {
                        let mut builder = Builder::new(self.apex.as_name());
                        builder.add_record(opening);
                        Body::Full(Box::new(builder))
                    }
                };
                return self.read_one(record);
            }
            (Body::Full(_), Some(_)) if closes => self.done = true,
            (Body::Full(_), Some(_)) => return invalid("its closing SOA is not the opening one"),
            (Body::Full(builder), None) => builder.add_record(&record),
            (Body::Incremental { serial: reached, adding: true, .. }, Some(from))
                if from != *reached =>
            {
                return invalid("a step does not start where the last one ended");
            }
            (Body::Incremental { adding: true, .. }, Some(_)) if closes => self.done = true,
            (Body::Incremental { changes, serial: reached, adding, .. }, _) => {
                if let Some(serial) = serial {
                    *adding = !*adding;
                    *reached = serial;
                }
                if *adding {
                    changes.add(&record);
                } else {
                    changes.remove(&record);
                }
            }
        }
        Ok(())
    }
}
