//! Transaction signatures (RFC 8945), for both ends and for responses of many messages.

mod record;

use std::collections::HashMap;
use std::sync::Arc;

use record::{Tsig, with_len};
use ring::hmac;
use subtle::ConstantTimeEq;
use wetink_wire::message::{Message, RawRecord};
use wetink_wire::{Name, NameBuf};

use crate::UnixTime;

/// How far the two clocks may differ, in seconds (RFC 8945 §10).
const FUDGE: u16 = 300;
/// The most messages in a row that may go without a TSIG (RFC 8945 §5.3.1).
const MAX_UNSIGNED: usize = 99;

/// The octets of a TSIG record apart from its two names and its MAC.
const FIXED_LEN: usize = 26;

/// The algorithms of RFC 8945 §6 that ring has, by name.
pub const ALGORITHMS: [(&str, &hmac::Algorithm); 4] = [
    ("hmac-sha256", &hmac::HMAC_SHA256),
    ("hmac-sha384", &hmac::HMAC_SHA384),
    ("hmac-sha512", &hmac::HMAC_SHA512),
    ("hmac-sha1", &hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
];

/// Keys by name.
pub type TsigKeys = HashMap<NameBuf, Arc<TsigKey>>;

/// A shared secret.
pub struct TsigKey {
    name: NameBuf,
    algorithm: NameBuf,
    secret: hmac::Key,
}

impl TsigKey {
    /// A key for one of the [`ALGORITHMS`].
    pub fn new(name: Name<'_>, algorithm: &str, secret: &[u8]) -> Option<Self> {
        let (_, hash) =
            ALGORITHMS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(algorithm))?;
        Some(Self {
            name: name.to_buf(),
            algorithm: algorithm.parse().ok()?,
            secret: hmac::Key::new(*hash, secret),
        })
    }

    /// The name that both ends know it by.
    pub fn name(&self) -> &NameBuf {
        &self.name
    }

    fn mac_len(&self) -> usize {
        self.secret.algorithm().digest_algorithm().output_len()
    }
}

impl PartialEq for TsigKey {
    fn eq(&self, other: &Self) -> bool {
        // ring does not give a key's secret back, but equal secrets make equal MACs.
        let same_secret =
            || hmac::verify(&self.secret, &[], hmac::sign(&other.secret, &[]).as_ref()).is_ok();
        self.name == other.name && self.algorithm == other.algorithm && same_secret()
    }
}

impl Eq for TsigKey {}

/// Why a message is not authentic. The numbers are those of the record's error field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TsigError {
    /// The record cannot be read.
    #[error("the TSIG record is malformed")]
    Malformed = 1,
    /// There is no record where there must be one.
    #[error("the response has no TSIG")]
    Unsigned = 2,
    /// The MAC does not verify (RFC 8945 §5.2.2).
    #[error("TSIG fails with BADSIG: the secrets differ")]
    BadSig = 16,
    /// The key or its algorithm is unknown (RFC 8945 §5.2.1).
    #[error("TSIG fails with BADKEY: the key's name or algorithm is not the same at both ends")]
    BadKey = 17,
    /// The time of signing is outside the fudge (RFC 8945 §5.2.3).
    #[error("TSIG fails with BADTIME: the clocks differ by more than five minutes")]
    BadTime = 18,
    /// The MAC is truncated (RFC 8945 §5.2.4). Only whole MACs are accepted.
    #[error("TSIG fails with BADTRUNC: the MAC is shortened")]
    BadTrunc = 22,
}

/// A request and its responses. Each MAC covers the one before it.
pub struct Session {
    key: Arc<TsigKey>,
    /// Holds the previous MAC, and any unsigned messages since.
    digest: hmac::Context,
    signed: usize,
    unsigned: usize,
}

/// A request that is not authentic, and what the response needs to say so (RFC 8945 §5.3.2).
pub(crate) struct Rejection {
    pub(crate) error: TsigError,
    request: Option<Tsig>,
    /// Only a client that has the secret gets a signed response.
    session: Option<Session>,
}

impl Session {
    /// For a client, which starts by [signing](Self::sign) its request.
    pub fn new(key: Arc<TsigKey>) -> Self {
        Self { digest: hmac::Context::with_key(&key.secret), key, signed: 0, unsigned: 0 }
    }

    /// For a server: the session of a request that has a valid TSIG.
    pub fn of(request: &Message<'_>, keys: &TsigKeys, now: UnixTime) -> Option<Self> {
        Self::accept(request, keys, now).ok()?
    }

    /// For a server: checks the request's TSIG, if it has one (RFC 8945 §5.2).
    pub(crate) fn accept(
        request: &Message<'_>,
        keys: &TsigKeys,
        now: UnixTime,
    ) -> Result<Option<Self>, Box<Rejection>> {
        let Some(record) = &request.tsig else { return Ok(None) };
        let reject = |error, request, session| Err(Box::new(Rejection { error, request, session }));
        let Some(tsig) = Tsig::read(request, record) else {
            return reject(TsigError::Malformed, None, None);
        };
        let Some(key) = keys.get(&tsig.key) else {
            return reject(TsigError::BadKey, Some(tsig), None);
        };
        let mut session = Self::new(key.clone());
        match session.check(request, record, &tsig, now) {
            Ok(()) => Ok(Some(session)),
            Err(TsigError::Malformed) => reject(TsigError::Malformed, None, None),
            Err(error @ (TsigError::BadTime | TsigError::BadTrunc)) => {
                reject(error, Some(tsig), Some(session))
            }
            Err(error) => reject(error, Some(tsig), None),
        }
    }

    /// The key that both ends use.
    pub fn key(&self) -> &TsigKey {
        &self.key
    }

    /// The octets that signing adds to a message.
    pub(crate) fn overhead(&self) -> usize {
        self.key.name.as_name().wire().len()
            + self.key.algorithm.as_name().wire().len()
            + FIXED_LEN
            + self.key.mac_len()
    }

    /// Appends a TSIG record to a whole message.
    pub fn sign(&mut self, message: &mut Vec<u8>, now: UnixTime) {
        let tsig = Tsig {
            key: self.key.name.clone(),
            algorithm: self.key.algorithm.clone(),
            time: now,
            fudge: FUDGE,
            mac: Vec::new(),
            id: u16::from_be_bytes([message[0], message[1]]),
            error: 0,
            other: Vec::new(),
        };
        self.append_signed(tsig, message);
    }

    /// For a client: checks the next response (RFC 8945 §5.4).
    pub fn verify(&mut self, response: &Message<'_>, now: UnixTime) -> Result<(), TsigError> {
        let Some(record) = &response.tsig else {
            self.digest.update(response.octets);
            self.unsigned += 1;
            // The request and the first response must both have been signed.
            let may_be_unsigned = self.signed > 1 && self.unsigned <= MAX_UNSIGNED;
            return if may_be_unsigned { Ok(()) } else { Err(TsigError::Unsigned) };
        };
        let tsig = Tsig::read(response, record).ok_or(TsigError::Malformed)?;
        let reported = [TsigError::BadKey, TsigError::BadTime, TsigError::BadTrunc];
        match tsig.error {
            0 => self.check(response, record, &tsig, now),
            code => Err(reported
                .into_iter()
                .find(|&error| error as u16 == code)
                .unwrap_or(TsigError::BadSig)),
        }
    }

    /// For a client: checks that the last response was signed, so that all of them are.
    pub fn close(&self) -> Result<(), TsigError> {
        if self.unsigned == 0 { Ok(()) } else { Err(TsigError::Unsigned) }
    }

    fn check(
        &mut self,
        message: &Message<'_>,
        record: &RawRecord,
        tsig: &Tsig,
        now: UnixTime,
    ) -> Result<(), TsigError> {
        let full_mac_len = self.key.mac_len();
        if (&tsig.key, &tsig.algorithm) != (&self.key.name, &self.key.algorithm) {
            return Err(TsigError::BadKey);
        }
        if !((full_mac_len / 2).max(10)..=full_mac_len).contains(&tsig.mac.len()) {
            return Err(TsigError::Malformed);
        }
        // The MAC covers the message as it was before it was signed: with its original ID, and
        // without the TSIG record (RFC 8945 §4.3.2).
        let id = tsig.id.to_be_bytes();
        let additional = (message.header.counts[3] - 1).to_be_bytes();
        let mac = self.mac(
            &[&id, &message.octets[2..10], &additional, &message.octets[12..record.start]],
            tsig,
        );
        if !bool::from(mac.as_ref()[..tsig.mac.len()].ct_eq(&tsig.mac)) {
            return Err(TsigError::BadSig);
        }
        self.chain(&tsig.mac);
        if now.abs_diff(tsig.time) > tsig.fudge.into() {
            return Err(TsigError::BadTime);
        }
        if tsig.mac.len() == full_mac_len { Ok(()) } else { Err(TsigError::BadTrunc) }
    }

    fn append_signed(&mut self, mut tsig: Tsig, message: &mut Vec<u8>) {
        tsig.mac = self.mac(&[message], &tsig).as_ref().to_vec();
        self.chain(&tsig.mac);
        tsig.append_to(message);
    }

    fn mac(&self, message: &[&[u8]], tsig: &Tsig) -> hmac::Tag {
        let mut digest = self.digest.clone();
        for part in message {
            digest.update(part);
        }
        digest.update(&tsig.variables(self.signed < 2));
        digest.sign()
    }

    /// Starts the digest of the next message, which begins with this MAC.
    fn chain(&mut self, mac: &[u8]) {
        self.digest = hmac::Context::with_key(&self.key.secret);
        self.digest.update(&with_len(mac));
        self.signed += 1;
        self.unsigned = 0;
    }
}

impl Rejection {
    /// Appends the TSIG record that reports the error.
    pub(crate) fn append_tsig(self, response: &mut Vec<u8>, now: UnixTime) {
        let Some(request) = self.request else { return };
        let other = if self.error == TsigError::BadTime {
            now.to_be_bytes()[2..].to_vec()
        } else {
            Vec::new()
        };
        let id = u16::from_be_bytes([response[0], response[1]]);
        let tsig = Tsig { mac: Vec::new(), id, error: self.error as u16, other, ..request };
        match self.session {
            Some(mut session) => session.append_signed(tsig, response),
            None => tsig.append_to(response),
        }
    }
}
