//! The calls of PKCS#11, and the translation of its keys into those of DNSSEC. Any of them may block.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use ring::digest;
use wetink_core::sign::{Algorithm, rsa_public_key};

use super::PublicKey;
use super::pin::{Login, PinReader};
use crate::config::TokenConfig;
use crate::keys::generate;

/// The values of CKA_EC_PARAMS, which are object identifiers in DER (RFC 5480 §2.1.1.1, RFC 8410 §3).
const P256: &[u8] = b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
const P384: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x22";
const ED25519: &[u8] = b"\x06\x03\x2b\x65\x70";
/// Tokens may give that curve by its name instead.
const ED25519_BY_NAME: &[u8] = b"\x13\x0cedwards25519";
const RSA_EXPONENT: [u8; 3] = [1, 0, 1];

/// Has at most one session at a time.
pub struct Connector {
    pins: PinReader,
    /// A module is never unloaded, since many leave threads or exit handlers behind.
    modules: HashMap<PathBuf, Pkcs11>,
    session: Option<TokenSession>,
}

/// A session in which the user is logged in.
pub struct TokenSession {
    config: TokenConfig,
    module: Pkcs11,
    session: Session,
}

/// Fails if this program cannot load the module. It is not run.
pub fn check_module(path: &Path) -> Result<()> {
    ensure!(
        !cfg!(target_feature = "crt-static"),
        "this wetink is a static binary, as in the container image, and cannot load the PKCS#11 \
         module {}; use one that is linked dynamically, as `cargo build --release` makes it",
        path.display()
    );
    path.metadata()
        .with_context(|| format!("cannot load the PKCS#11 module {}", path.display()))?;
    Ok(())
}

impl Connector {
    pub fn new(pins: PinReader) -> Self {
        Self { pins, modules: HashMap::new(), session: None }
    }

    pub fn is_connected(&self) -> bool {
        self.session.is_some()
    }

    /// After an error the session is closed, since the token may have gone.
    pub fn with_session<T>(
        &mut self,
        config: &TokenConfig,
        operation: impl FnOnce(&TokenSession) -> Result<T>,
    ) -> Result<T> {
        if self.session.as_ref().is_some_and(|session| session.config != *config) {
            self.disconnect();
        }
        let session = match self.session.take() {
            Some(session) => session,
            None => self.connect(config)?,
        };
        let result = operation(self.session.insert(session));
        if result.is_err() {
            self.disconnect();
        }
        result
    }

    pub fn disconnect(&mut self) {
        if let Some(TokenSession { module, session, .. }) = self.session.take() {
            // A token that has gone cannot be told, and the next session starts afresh either way.
            let _ = session.close();
            let _ = module.finalize();
        }
    }

    fn connect(&mut self, config: &TokenConfig) -> Result<TokenSession> {
        let module = self.load(&config.module)?;
        match module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            Err(error) => {
                let path = config.module.display();
                return Err(describe_error(error).context(format!(
                    "the module {path} does not start; see that this user can use its settings and tokens"
                )));
            }
        }
        match self.log_in(&module, config) {
            Ok(session) => Ok(TokenSession { config: config.clone(), module, session }),
            Err(error) => {
                let _ = module.finalize();
                Err(error)
            }
        }
    }

    fn load(&mut self, path: &Path) -> Result<Pkcs11> {
        if let Some(module) = self.modules.get(path) {
            return Ok(module.clone());
        }
        check_module(path)?;
        // The loader would search its own folders for a name without a slash.
        let module = Pkcs11::new(std::path::absolute(path)?).map_err(describe_error);
        let module =
            module.with_context(|| format!("cannot load the PKCS#11 module {}", path.display()))?;
        self.modules.insert(path.to_owned(), module.clone());
        Ok(module)
    }

    fn log_in(&mut self, module: &Pkcs11, config: &TokenConfig) -> Result<Session> {
        let slot = find_slot(module, &config.label)?;
        // A token that is write-protected can still sign.
        let session = module.open_rw_session(slot).or_else(|_| module.open_ro_session(slot));
        let session = session.map_err(describe_error)?;
        self.pins.try_pin(&config.pin_file, |pin| log_in(module, slot, &session, pin))?;
        Ok(session)
    }
}

fn log_in(module: &Pkcs11, slot: Slot, session: &Session, pin: &AuthPin) -> Login {
    let warnings = || {
        let info = module.get_token_info(slot).ok()?;
        Some([info.user_pin_count_low(), info.user_pin_final_try(), info.user_pin_locked()])
    };
    let before = warnings();
    let error = match session.login(UserType::User, Some(pin)) {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => return Login::Accepted,
        Err(error) => error,
    };
    let is_about_pin = matches!(
        error,
        Error::Pkcs11(
            RvError::PinIncorrect
                | RvError::PinInvalid
                | RvError::PinLenRange
                | RvError::PinExpired
                | RvError::PinLocked,
            _
        )
    );
    // Some tokens give a general error for a wrong PIN, and count it all the same.
    let was_counted = || before.zip(warnings()).is_some_and(|(before, after)| before != after);
    if is_about_pin || was_counted() {
        tracing::warn!("{}", describe_error(error));
        return Login::Refused;
    }
    Login::Failed(describe_error(error))
}

fn find_slot(module: &Pkcs11, name: &str) -> Result<Slot> {
    let mut matching = Vec::new();
    let mut others = Vec::new();
    for slot in module.get_slots_with_token().map_err(describe_error)? {
        // Another token's trouble is no reason to fail.
        let Ok(info) = module.get_token_info(slot) else { continue };
        if info.label() == name {
            matching.push(slot);
        } else if info.token_initialized() {
            others.push(format!("`{}`", info.label().escape_debug()));
        }
    }
    match matching[..] {
        [slot] => Ok(slot),
        [] if others.is_empty() => bail!("the module shows no token to this user"),
        [] => bail!("the module shows no token with that label, only {}", others.join(", ")),
        _ => bail!("several tokens have that label; give each its own"),
    }
}

impl TokenSession {
    pub fn find(&self, label: &str) -> Result<Option<PublicKey>> {
        let Some(private) = self.private_key(label)? else { return Ok(None) };
        // The halves of a pair have the same ID, but so may other pairs, and some tools label only
        // one of the halves.
        let id = self.attribute(private, AttributeType::Id)?;
        let with_label = self.objects(ObjectClass::PUBLIC_KEY, Attribute::Label(label.into()))?;
        let with_id = match id[..] {
            [] => Vec::new(),
            _ => self.objects(ObjectClass::PUBLIC_KEY, Attribute::Id(id))?,
        };
        let with_both = with_id.iter().copied().filter(|key| with_label.contains(key)).collect();
        match [with_both, with_id, with_label]
            .iter()
            .find(|keys| !keys.is_empty())
            .map(Vec::as_slice)
        {
            Some(&[public]) => self.public_key(public).map(Some),
            Some(_) => {
                bail!("several public keys could be its other half; give each pair its own ID")
            }
            None => bail!("the token has its private half, but no public one"),
        }
    }

    pub fn generate(&self, label: &str, algorithm: Algorithm, min_len: usize) -> Result<PublicKey> {
        let curve = |parameters: &[u8]| vec![Attribute::EcParams(parameters.to_vec())];
        let (mechanism, mut public) = match algorithm {
            Algorithm::EcdsaP256 => (Mechanism::EccKeyPairGen, curve(P256)),
            Algorithm::EcdsaP384 => (Mechanism::EccKeyPairGen, curve(P384)),
            Algorithm::Ed25519 => (Mechanism::EccEdwardsKeyPairGen, curve(ED25519)),
            Algorithm::RsaSha256 | Algorithm::RsaSha512 => {
                let bits = 8 * generate::rsa_size(min_len).len();
                let size = Attribute::ModulusBits(bits.try_into().map_err(describe_error)?);
                (
                    Mechanism::RsaPkcsKeyPairGen,
                    vec![size, Attribute::PublicExponent(RSA_EXPONENT.into())],
                )
            }
        };
        let id = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new());
        let id = id.ok().context("the system gave no random numbers")?.expose();
        let both =
            [Attribute::Token(true), Attribute::Label(label.into()), Attribute::Id(id.into())];
        public.extend(both.clone());
        public.push(Attribute::Verify(true));
        let mut private = both.to_vec();
        private.extend([
            Attribute::Private(true),
            Attribute::Sensitive(true),
            Attribute::Extractable(false),
            Attribute::Sign(true),
            Attribute::Decrypt(false),
            Attribute::Unwrap(false),
        ]);
        let (public, _) = self
            .session
            .generate_key_pair(&mechanism, &public, &private)
            .map_err(describe_error)?;
        self.public_key(public)
    }

    pub fn sign(&self, label: &str, algorithm: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let key = self.private_key(label)?.context("the token has no such key")?;
        // Few tokens have ECDSA together with a digest. Their r and s are as in RFC 6605 §4.
        let hashed = |hash| digest::digest(hash, message).as_ref().to_vec();
        let (mechanism, input) = match algorithm {
            Algorithm::EcdsaP256 => (Mechanism::Ecdsa, hashed(&digest::SHA256)),
            Algorithm::EcdsaP384 => (Mechanism::Ecdsa, hashed(&digest::SHA384)),
            Algorithm::Ed25519 => {
                (Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)), message.to_vec())
            }
            Algorithm::RsaSha256 => (Mechanism::Sha256RsaPkcs, message.to_vec()),
            Algorithm::RsaSha512 => (Mechanism::Sha512RsaPkcs, message.to_vec()),
        };
        self.session.sign(&mechanism, key, &input).map_err(describe_error)
    }

    fn private_key(&self, label: &str) -> Result<Option<ObjectHandle>> {
        let mut keys = self.objects(ObjectClass::PRIVATE_KEY, Attribute::Label(label.into()))?;
        ensure!(keys.len() <= 1, "{} keys have that label; give each its own", keys.len());
        Ok(keys.pop())
    }

    fn public_key(&self, key: ObjectHandle) -> Result<PublicKey> {
        let key_type =
            self.session.get_attributes(key, &[AttributeType::KeyType]).map_err(describe_error)?;
        if key_type == [Attribute::KeyType(KeyType::RSA)] {
            let modulus = self.attribute(key, AttributeType::Modulus)?;
            let exponent = self.attribute(key, AttributeType::PublicExponent)?;
            let octets = rsa_public_key(&modulus, &exponent).context("its exponent is too long")?;
            return Ok(PublicKey { algorithm: Algorithm::RsaSha256, octets });
        }
        let (algorithm, len) = match &self.attribute(key, AttributeType::EcParams)?[..] {
            P256 => (Algorithm::EcdsaP256, 64),
            P384 => (Algorithm::EcdsaP384, 96),
            ED25519 | ED25519_BY_NAME => (Algorithm::Ed25519, 32),
            _ => bail!("it is not a P-256, P-384, Ed25519 or RSA key"),
        };
        // Some tokens wrap the point in an OCTET STRING. Either way it ends with the coordinates,
        // which are all that a DNSKEY has (RFC 6605 §4, RFC 8080 §3).
        let point = self.attribute(key, AttributeType::EcPoint)?;
        let start = point.len().checked_sub(len).context("its point is compressed or missing")?;
        Ok(PublicKey { algorithm, octets: point[start..].to_vec() })
    }

    fn objects(&self, class: ObjectClass, attribute: Attribute) -> Result<Vec<ObjectHandle>> {
        self.session.find_objects(&[Attribute::Class(class), attribute]).map_err(describe_error)
    }

    /// It is empty if the object has no such attribute.
    fn attribute(&self, object: ObjectHandle, wanted: AttributeType) -> Result<Vec<u8>> {
        Ok(match self.session.get_attributes(object, &[wanted]).map_err(describe_error)?.pop() {
            Some(
                Attribute::Id(octets)
                | Attribute::Modulus(octets)
                | Attribute::PublicExponent(octets)
                | Attribute::EcParams(octets)
                | Attribute::EcPoint(octets),
            ) => octets,
            _ => Vec::new(),
        })
    }
}

/// The library's text for a code of the module runs to a paragraph, and its other errors repeat
/// their causes.
fn describe_error(error: Error) -> anyhow::Error {
    match error {
        Error::Pkcs11(code, function) => anyhow!("the module's C_{function:?} gives {code:?}"),
        Error::LibraryLoading(cause) => anyhow!("{cause}"),
        other => anyhow!("{other}"),
    }
}
