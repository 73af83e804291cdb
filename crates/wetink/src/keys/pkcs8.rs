//! Takes private keys out of PKCS#8 (RFC 5958), as ring makes and Knot stores them.

use anyhow::{Result, anyhow, bail};
use wetink_core::sign::{Algorithm, Dnskey, Secret};
use wetink_wire::Name;
use yasna::{ASN1Result, BERReaderSeq, Tag};
use zeroize::Zeroizing;

use super::bind::KeyFiles;

const EC: &[u64] = &[1, 2, 840, 10045, 2, 1];
const P256: &[u64] = &[1, 2, 840, 10045, 3, 1, 7];
const P384: &[u64] = &[1, 3, 132, 0, 34];
const ED25519: &[u64] = &[1, 3, 101, 112];
const RSA: &[u64] = &[1, 2, 840, 113549, 1, 1, 1];

/// Both halves of a key.
pub struct Pair {
    algorithm: Algorithm,
    /// As in a DNSKEY record.
    public_key: Vec<u8>,
    secret: Secret,
}

impl Pair {
    pub fn into_files(self, apex: Name<'_>, sep: bool) -> KeyFiles {
        let flags = Dnskey::ZONE | if sep { Dnskey::SEP } else { 0 };
        let dnskey = Dnskey { flags, algorithm: self.algorithm as u8, public_key: self.public_key };
        KeyFiles::new(apex, &dnskey, &self.secret)
    }
}

pub fn read(der: &[u8]) -> Result<Pair> {
    let damaged = |_| anyhow!("it is not a whole, unencrypted PKCS#8 key with its public half");
    let (kind, curve, key) = in_sequence(der, |info| {
        info.next().read_u8()?;
        let (kind, curve) = info.next().read_sequence(|identifier| {
            let kind = identifier.next().read_oid()?;
            let curve = identifier.read_optional(|parameters| parameters.read_oid())?;
            skip_rest(identifier).map(|()| (kind, curve))
        })?;
        Ok((kind, curve, Zeroizing::new(info.next().read_bytes()?)))
    })
    .map_err(damaged)?;
    match (&kind.components()[..], curve.as_ref().map(|curve| &curve.components()[..])) {
        (EC, Some(P256)) => ecdsa(Algorithm::EcdsaP256, &key).map_err(damaged),
        (EC, Some(P384)) => ecdsa(Algorithm::EcdsaP384, &key).map_err(damaged),
        (ED25519, _) => {
            ed25519(Zeroizing::new(yasna::parse_ber(&key, |r| r.read_bytes()).map_err(damaged)?))
        }
        (RSA, _) => rsa(&key).map_err(damaged),
        _ => bail!("it is not a P-256, P-384, Ed25519 or RSA key"),
    }
}

/// RFC 5915 §3.
fn ecdsa(algorithm: Algorithm, der: &[u8]) -> ASN1Result<Pair> {
    in_sequence(der, |key| {
        key.next().read_u8()?;
        let secret = Secret::Scalar(Zeroizing::new(key.next().read_bytes()?));
        key.read_optional(|curve| curve.read_tagged(Tag::context(0), |curve| curve.read_der()))?;
        let (point, _) =
            key.next().read_tagged(Tag::context(1), |point| point.read_bitvec_bytes())?;
        // A DNSKEY leaves out the octet that says the point is uncompressed (RFC 6605 §4).
        Ok(Pair { algorithm, public_key: point.get(1..).unwrap_or_default().to_vec(), secret })
    })
}

/// RFC 8410 §7.
fn ed25519(seed: Zeroizing<Vec<u8>>) -> Result<Pair> {
    use ring::signature::{Ed25519KeyPair, KeyPair};
    let pair =
        Ed25519KeyPair::from_seed_unchecked(&seed).map_err(|_| anyhow!("its seed is damaged"))?;
    let public_key = pair.public_key().as_ref().to_vec();
    Ok(Pair { algorithm: Algorithm::Ed25519, public_key, secret: Secret::Scalar(seed) })
}

/// RFC 8017 appendix A.1.2.
fn rsa(der: &[u8]) -> ASN1Result<Pair> {
    in_sequence(der, |key| {
        key.next().read_u8()?;
        let mut numbers: Box<[Zeroizing<Vec<u8>>; 8]> = Box::default();
        for number in numbers.iter_mut() {
            let signed = Zeroizing::new(key.next().read_bigint_bytes()?.0);
            number.extend(signed.iter().skip_while(|&&octet| octet == 0));
        }
        // RFC 3110 §2.
        let [modulus, exponent, ..] = &*numbers;
        let public_key = [&[exponent.len() as u8][..], exponent, modulus].concat();
        Ok(Pair { algorithm: Algorithm::RsaSha256, public_key, secret: Secret::Rsa(numbers) })
    })
}

/// Reads the start of a sequence.
fn in_sequence<T>(
    der: &[u8],
    read: impl FnOnce(&mut BERReaderSeq<'_, '_>) -> ASN1Result<T>,
) -> ASN1Result<T> {
    yasna::parse_ber(der, |reader| {
        reader.read_sequence(|sequence| {
            read(sequence).and_then(|value| skip_rest(sequence).map(|()| value))
        })
    })
}

fn skip_rest(sequence: &mut BERReaderSeq<'_, '_>) -> ASN1Result<()> {
    while sequence.read_optional(|item| item.read_der())?.is_some() {}
    Ok(())
}
