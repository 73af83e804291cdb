//! Eight ECDSA P-256 signatures at once, by Intel's `crypto_mb`.
//!
//! The library takes each nonce from its caller. A nonce that repeats, leaks or is biased gives the
//! key away, so they are drawn here, and never leave [`Library::sign`].

#![expect(unsafe_code, reason = "no crate binds this C library")]

use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use zeroize::Zeroizing;

use super::{Algorithm, Batching, Secret, SigningFailed, backend};

const LANES: usize = Batching::LANES;
const SCALAR_LEN: usize = 32;
/// The order of the group (SEC 2 §2.4.2), least significant word first.
const ORDER: [u64; 4] =
    [0xf3b9_cac2_fc63_2551, 0xbce6_faad_a717_9e84, 0xffff_ffff_ffff_ffff, 0xffff_ffff_0000_0000];

// The library's other functions take OpenSSL's numbers, so it does not link without `crypto`.
#[link(name = "crypto_mb")]
#[link(name = "crypto")]
unsafe extern "C" {
    /// Returns four bits for each lane, which are zero if it has been signed.
    fn mbx_nistp256_ecdsa_sign_mb8(
        r: *const [*mut u8; LANES],
        s: *const [*mut u8; LANES],
        digests: *const [*const u8; LANES],
        nonces: *const [*const u64; LANES],
        keys: *const [*const u64; LANES],
        scratch: *mut u8,
    ) -> u32;
}

/// A number from 1 to the group's order less one, least significant word first. It is wiped when it
/// is dropped.
pub(super) struct Scalar(Zeroizing<[u64; 4]>);

impl Scalar {
    /// A number outside the range is refused and not reduced, so random octets give a uniform result
    /// (FIPS 186-5 §A.3.2). The time taken does not depend on a number within it.
    pub(super) fn from_be_bytes(octets: &[u8; SCALAR_LEN]) -> Option<Self> {
        let (words, _) = octets.as_chunks();
        let scalar = Self(Zeroizing::new([3, 2, 1, 0].map(|at| u64::from_be_bytes(words[at]))));
        let is_below_order = (scalar.0.iter().zip(ORDER))
            .fold(false, |borrow, (word, order)| word.borrowing_sub(order, borrow).1);
        let is_zero = scalar.0.iter().fold(0, |bits, word| bits | word) == 0;
        (is_below_order & !is_zero).then_some(scalar)
    }
}

/// Whoever has one knows that the processor can run the library.
#[derive(Clone, Copy)]
pub(super) struct Library(());

impl Library {
    pub(super) fn get() -> Result<Self, Batching> {
        static LIBRARY: LazyLock<Result<Library, Batching>> = LazyLock::new(|| {
            let library = is_supported().then_some(Library(())).ok_or(Batching::Unsupported)?;
            library.self_test().map(|()| library).ok_or(Batching::FailedSelfTest)
        });
        *LIBRARY
    }

    /// Signs up to eight messages, each with its own key. About one in 2³² gets no signature, because
    /// its nonce or its digest is not below the order.
    pub(super) fn sign<'a>(
        self,
        messages: impl Iterator<Item = (&'a Scalar, &'a [u8])>,
    ) -> Result<[Option<[u8; 2 * SCALAR_LEN]>; LANES], SigningFailed> {
        let mut random = Zeroizing::new([[0; SCALAR_LEN]; LANES]);
        SystemRandom::new().fill(random.as_flattened_mut()).or(Err(SigningFailed))?;
        let nonces = random.each_ref().map(Scalar::from_be_bytes);
        let mut digests = [[0; SCALAR_LEN]; LANES];
        let mut signatures = [[0; 2 * SCALAR_LEN]; LANES];

        // Unused lanes stay null. Copies of another lane would use its nonce again.
        let (mut r_pointers, mut s_pointers) = ([null_mut(); LANES], [null_mut(); LANES]);
        let mut digest_pointers = [null(); LANES];
        let (mut nonce_pointers, mut key_pointers) = ([null(); LANES], [null(); LANES]);
        let buffers = digests.iter_mut().zip(&mut signatures).enumerate();
        for ((lane, (hash, signature)), (key, message)) in buffers.zip(messages) {
            let Some(nonce) = &nonces[lane] else { continue };
            hash.copy_from_slice(digest(&SHA256, message).as_ref());
            let (r, s) = signature.split_at_mut(SCALAR_LEN);
            (r_pointers[lane], s_pointers[lane]) = (r.as_mut_ptr(), s.as_mut_ptr());
            digest_pointers[lane] = hash.as_ptr();
            (nonce_pointers[lane], key_pointers[lane]) = (nonce.0.as_ptr(), key.0.as_ptr());
        }
        // SAFETY: the processor has the instructions, as `self` shows. In each lane all pointers are
        // null, or each points to 32 octets of its own that outlive the call. The scratch buffer is
        // optional.
        let status = unsafe {
            mbx_nistp256_ecdsa_sign_mb8(
                &r_pointers,
                &s_pointers,
                &digest_pointers,
                &nonce_pointers,
                &key_pointers,
                null_mut(),
            )
        };
        let is_signed =
            |lane: usize| !r_pointers[lane].is_null() && status >> (4 * lane) & 0xf == 0;
        Ok(std::array::from_fn(|lane| is_signed(lane).then_some(signatures[lane])))
    }

    /// Signs in every lane with a key that serves nothing else, and has ring verify.
    fn self_test(self) -> Option<()> {
        let secret = [0x5a; SCALAR_LEN];
        let public_key = Secret::Scalar(secret.to_vec().into()).public_key(Algorithm::EcdsaP256)?;
        let public_key =
            UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, backend::point(&public_key));
        let key = Scalar::from_be_bytes(&secret)?;
        let messages: [[u8; 1]; LANES] = std::array::from_fn(|lane| [lane as u8]);
        let signatures = self.sign(messages.iter().map(|message| (&key, &message[..]))).ok()?;
        let mut results = messages.iter().zip(signatures);
        results.try_for_each(|(message, signature)| public_key.verify(message, &signature?).ok())
    }
}

/// These are the extensions that the library's own check asks for.
fn is_supported() -> bool {
    is_x86_feature_detected!("avx512ifma")
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512dq")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512vl")
        && is_x86_feature_detected!("avx512vbmi2")
        && is_x86_feature_detected!("bmi2")
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::io::Write;

    use super::*;

    /// The test harness hides what `eprintln!` prints, but not this.
    fn library() -> Option<Library> {
        if !is_supported() {
            let _ = writeln!(std::io::stderr(), "SKIPPED: this processor has no AVX-512 IFMA");
            return None;
        }
        Some(Library::get().unwrap())
    }

    fn octets(words: [u64; 4]) -> [u8; SCALAR_LEN] {
        words
            .iter()
            .rev()
            .flat_map(|word| word.to_be_bytes())
            .collect::<Vec<_>>()
            .try_into()
            .unwrap()
    }

    #[test]
    fn a_scalar_lies_between_one_and_the_order_less_one() {
        let [a, b, c, d] = ORDER;
        let max = u64::MAX;
        for words in [
            [1, 0, 0, 0],
            [0, 0, 0, 1],
            [a - 1, b, c, d],
            [max, b - 1, c, d],
            [max, max, max, d - 1],
        ] {
            assert_eq!(*Scalar::from_be_bytes(&octets(words)).unwrap().0, words);
        }
        for words in [[0; 4], ORDER, [a + 1, b, c, d], [0, b + 1, c, d], [0, 0, 0, d + 1], [max; 4]]
        {
            assert!(Scalar::from_be_bytes(&octets(words)).is_none(), "{words:x?}");
        }
        // Another library agrees on where the range ends.
        let public_key =
            |words| Secret::Scalar(octets(words).to_vec().into()).public_key(Algorithm::EcdsaP256);
        assert!(public_key([a - 1, b, c, d]).is_some() && public_key(ORDER).is_none());
    }

    #[test]
    fn ring_verifies_batches_of_every_size_and_no_r_repeats() {
        let Some(library) = library() else { return };
        let mut random = fastrand::Rng::with_seed(1);
        let mut r_values = HashSet::new();
        for size in (1..=LANES).cycle().take(1000) {
            let secrets: Vec<[u8; SCALAR_LEN]> =
                (0..size).map(|_| std::array::from_fn(|_| random.u8(..255))).collect();
            let keys: Vec<_> =
                secrets.iter().map(|secret| Scalar::from_be_bytes(secret).unwrap()).collect();
            // Equal messages would show a nonce that is derived from them.
            let message = &[random.u8(..2)][..];
            let signatures = library.sign(keys.iter().map(|key| (key, message))).unwrap();
            assert!(signatures[size..].iter().all(Option::is_none));
            for (secret, signature) in secrets.iter().zip(signatures) {
                let signature = signature.unwrap();
                let public_key =
                    Secret::Scalar(secret.to_vec().into()).public_key(Algorithm::EcdsaP256);
                let point = backend::point(&public_key.unwrap());
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
                    .verify(message, &signature)
                    .unwrap();
                assert!(r_values.insert(signature[..SCALAR_LEN].to_vec()));
            }
        }
        assert_eq!(r_values.len(), 4500);
    }

    #[test]
    fn a_lane_that_the_library_refuses_has_no_signature() {
        let Some(library) = library() else { return };
        let [good, bad] = [[1, 0, 0, 0], [0; 4]].map(|words| Scalar(words.into()));
        let signatures = library.sign([&good, &bad, &good].into_iter().map(|key| (key, &b"x"[..])));
        let signed = signatures.unwrap().map(|signature| signature.is_some());
        assert_eq!(signed, [true, false, true, false, false, false, false, false]);
    }
}
