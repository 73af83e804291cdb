//! The version that a zone with signed transfers shows to the world.
//!
//! New signatures need a new serial too, so such a zone has a served serial beside the one of its
//! file or primary. No served serial is transferred before it is stored, and each is given to one
//! version only.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use wetink_core::UnixTime;
use wetink_core::presigned::PresignedZone;
use wetink_core::zone::{Soa, Zone};
use wetink_core::zone_table::SignedZone;

use super::Environment;
use super::computed::{ComputedState, with_default_addresses};
use crate::config::ZoneConfig;
use crate::storage::served_serial;

/// How far the stored serial is put ahead, so that few changes wait for it to be written. A
/// restart skips those that were not used.
const RESERVED_SERIALS: u32 = 100;
/// Within the expire time, a serial must rise by less than 2^31 (RFC 1982 §7). Raises leave a
/// million of that for ordinary changes.
const MAX_RAISE: u32 = (1 << 31) - 1_000_000;

#[derive(Clone)]
pub struct ServedVersion {
    /// The records with the served serial.
    pub zone: Arc<Zone>,
    /// The same with the addresses of its pools and aliases.
    pub to_sign: Arc<Zone>,
    /// That with signatures, if there are signed transfers and the first signing is done.
    pub presigned: Option<Arc<PresignedZone>>,
    /// A secondary with this serial or a later one has the keys of `presigned` throughout, and no
    /// TTL that is longer than the longest of `zone`.
    pub phase_serial: u32,
    source: Source,
    /// No serial above this has been transferred. None if nothing could be stored at the start.
    reserved_up_to: Option<u32>,
    /// The serial before the first raise within the SOA's expire time, and the time of that raise.
    before_raises: Option<(u32, UnixTime)>,
}

/// What a served version is made from.
#[derive(Clone)]
pub struct Source {
    /// The records with their own serial.
    pub zone: Arc<Zone>,
    pub config: Arc<ZoneConfig>,
    pub computed: Option<Arc<ComputedState>>,
}

impl Source {
    fn has_same_transfers_as(&self, other: &Self) -> bool {
        let same_addresses = ComputedState::same_signed_transfer(
            self.computed.as_deref(),
            other.computed.as_deref(),
        );
        // With other rules, a secondary may be due the other kind of transfer.
        Arc::ptr_eq(&self.zone, &other.zone)
            && self.config.acl.transfer == other.config.acl.transfer
            && (same_addresses || !self.config.has_signed_transfers())
    }

    fn max_ttl(&self) -> u32 {
        self.config.max_ttl(&self.zone)
    }
}

impl ServedVersion {
    /// For a zone that has no served serial in memory, and may need none. `in_service` is the
    /// serial that queries get now, if they are answered.
    pub fn first(
        env: &Environment,
        source: Source,
        in_service: Option<u32>,
    ) -> Result<Option<Self>> {
        let config = &source.config;
        if in_service.is_some() && !config.has_signed_transfers() {
            return Ok(None);
        }
        let Some(serial) = first_serial(env, config, &source.zone, in_service)? else {
            return Ok(None);
        };
        let reserved_up_to = match store(env, config, serial) {
            Ok(()) => Some(serial),
            // A full disk must not keep queries from being answered. The first signing tries again,
            // and reports the error.
            Err(_) if in_service.is_none() && config.has_signed_transfers() => None,
            Err(error) => return Err(error),
        };
        let zone = Arc::new(source.zone.with_serial(serial)?);
        Ok(Some(Self {
            to_sign: with_default_addresses(&zone, source.computed.as_deref(), None)?,
            zone,
            presigned: None,
            phase_serial: serial,
            source,
            reserved_up_to,
            before_raises: None,
        }))
    }

    pub fn serial(&self) -> u32 {
        self.zone.soa().serial
    }

    /// Has transfers show this version.
    pub fn apply_to(&self, signed: &mut SignedZone) {
        signed.written = self.zone.clone();
        signed.presigned.clone_from(&self.presigned);
        signed.may_transfer = self.reserved_up_to.is_some();
    }

    /// The version for these records and settings, unless the zone can go back to its own serial.
    pub fn updated_for(
        self: &Arc<Self>,
        env: &Environment,
        source: Source,
    ) -> Result<Option<Arc<Self>>> {
        if self.source.has_same_transfers_as(&source) {
            return Ok(Some(self.clone()));
        }
        let Some(serial) = next_served_serial(&source.config, &source.zone, Some(self.serial()))
        else {
            return Ok(None);
        };
        let lowers_ttl = source.max_ttl() < self.source.max_ttl();
        let next = Self {
            phase_serial: if lowers_ttl { serial } else { self.phase_serial },
            presigned: self.presigned.clone().filter(|_| source.config.has_signed_transfers()),
            source,
            ..Self::clone(self)
        };
        Ok(Some(Arc::new(next.with_serial(env, serial)?)))
    }

    /// The version with new signatures, which may have been made for earlier records.
    pub fn with_signatures(&self, env: &Environment, presigned: PresignedZone) -> Result<Self> {
        if self.presigned.is_none() && self.reserved_up_to.is_some() {
            // No signed transfer has had this serial yet.
            let presigned = presigned.with_zone(self.to_sign.clone(), env.signing())?;
            let presigned = Some(Arc::new(presigned));
            return Ok(Self { presigned, phase_serial: self.serial(), ..self.clone() });
        }
        let serial = Soa::next_serial(self.serial());
        let has_same_keys = self
            .presigned
            .as_ref()
            .is_some_and(|earlier| presigned.signer().is_same_as(earlier.signer()));
        let phase_serial = if has_same_keys { self.phase_serial } else { serial };
        Self { presigned: Some(Arc::new(presigned)), phase_serial, ..self.clone() }
            .with_serial(env, serial)
    }

    /// The version that a secondary will transfer which has `foreign_serial` from another signer.
    pub fn raised_above(&self, env: &Environment, foreign_serial: u32) -> Result<Self> {
        let serial = Soa::next_serial(foreign_serial);
        let now = env.now().unix();
        let expire = u64::from(self.zone.soa().expire);
        let recent = self.before_raises.filter(|&(_, time)| now < time + expire);
        let (start, time) = recent.unwrap_or((self.serial(), now));
        ensure!(
            serial.wrapping_sub(start) <= MAX_RAISE,
            "a secondary that still has the serial {start} would take that for a step back"
        );
        // That secondary must not pass for one that has our keys.
        let raised =
            Self { phase_serial: serial, before_raises: Some((start, time)), ..self.clone() };
        raised.with_serial(env, serial)
    }

    /// Gives the source this serial, and brings the signatures up to date with it.
    fn with_serial(mut self, env: &Environment, serial: u32) -> Result<Self> {
        if !self.is_reserved(serial) {
            let last = serial.wrapping_add(RESERVED_SERIALS);
            store(env, &self.source.config, last)?;
            self.reserved_up_to = Some(last);
        }
        self.zone = Arc::new(self.source.zone.with_serial(serial)?);
        self.to_sign = with_default_addresses(
            &self.zone,
            self.source.computed.as_deref(),
            Some(&self.to_sign),
        )?;
        if let Some(presigned) = &mut self.presigned {
            *presigned = Arc::new(presigned.with_zone(self.to_sign.clone(), env.signing())?);
        }
        Ok(self)
    }

    fn is_reserved(&self, serial: u32) -> bool {
        self.reserved_up_to.is_some_and(|last| last.wrapping_sub(serial) <= RESERVED_SERIALS)
    }
}

/// The served serial that a start would give the zone, if it needs one. Nothing is written.
pub fn first_serial(
    env: &Environment,
    config: &ZoneConfig,
    source: &Zone,
    in_service: Option<u32>,
) -> Result<Option<u32>> {
    let previous = match served_serial::read(&env.state_dir, config.apex()) {
        Ok(stored) => stored.into_iter().chain(in_service).reduce(later),
        Err(error) if is_read_error(&error) => return Err(error),
        Err(error) => {
            tracing::warn!(
                zone = %config.name,
                "{error:#}; the served serial may go back until a secondary has shown a higher one"
            );
            in_service
        }
    };
    Ok(next_served_serial(config, source, previous))
}

/// The served serial after `previous`. Without signed transfers there is one only for as long as
/// the zone's own would be a step back.
fn next_served_serial(config: &ZoneConfig, source: &Zone, previous: Option<u32>) -> Option<u32> {
    let own = source.soa().serial;
    if !config.has_signed_transfers() {
        return previous.filter(|&previous| !Soa::is_newer(own, previous)).map(Soa::next_serial);
    }
    let above_own = Soa::next_serial(own);
    match previous {
        Some(previous) if !Soa::is_newer(above_own, previous) => Some(Soa::next_serial(previous)),
        _ => Some(above_own),
    }
}

fn later(serial: u32, other: u32) -> u32 {
    if Soa::is_newer(other, serial) { other } else { serial }
}

/// Whether the file may be sound, and only reading it has failed.
fn is_read_error(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() != ErrorKind::InvalidData)
}

fn store(env: &Environment, config: &ZoneConfig, serial: u32) -> Result<()> {
    served_serial::write(&env.state_dir, config.apex(), serial)
        .with_context(|| format!("cannot store the served serial of {}", config.name))
}
