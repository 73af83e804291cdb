//! Makes all the signatures that are waiting. With the feature `crypto-mb` and a processor that
//! allows it, those of P-256 are made several at once.

use super::{SigningFailed, SigningKey};

/// One signature to make.
pub(crate) struct SigningTask<'a> {
    pub(crate) key: &'a SigningKey,
    pub(crate) message: &'a [u8],
    /// It is as long as the key's signatures.
    pub(crate) signature: &'a mut [u8],
}

impl SigningTask<'_> {
    fn sign_alone(self) -> Result<(), SigningFailed> {
        self.key.sign(self.message, self.signature)
    }
}

/// Whether P-256 signatures are made several at once, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Batching {
    /// They are.
    On,
    /// The feature `crypto-mb` is off.
    NotBuilt,
    /// The processor lacks AVX-512 IFMA.
    Unsupported,
    /// The library has made a signature that ring does not accept, and so is not used.
    FailedSelfTest,
}

impl Batching {
    /// How many signatures a full batch has.
    pub const LANES: usize = 8;

    /// The first call tests the processor and the library.
    pub fn get() -> Self {
        #[cfg(feature = "crypto-mb")]
        return super::crypto_mb::Library::get().map_or_else(|why| why, |_| Self::On);
        #[cfg(not(feature = "crypto-mb"))]
        Self::NotBuilt
    }

    /// How many signatures are worth handing over together.
    pub fn size(self) -> usize {
        if self == Self::On { Self::LANES } else { 1 }
    }
}

pub(crate) fn sign_all<'a>(
    mut tasks: impl Iterator<Item = SigningTask<'a>>,
) -> Result<(), SigningFailed> {
    #[cfg(feature = "crypto-mb")]
    if let Ok(library) = super::crypto_mb::Library::get() {
        return lanes::sign_all(library, tasks);
    }
    tasks.try_for_each(SigningTask::sign_alone)
}

#[cfg(feature = "crypto-mb")]
mod lanes {
    use arrayvec::ArrayVec;

    use super::{Batching, SigningFailed, SigningTask};
    use crate::sign::crypto_mb::{Library, Scalar};

    /// A batch takes as long however few lanes it uses, which is less than ring needs for this many.
    const MIN_BATCH: usize = 3;

    type Batch<'a> = ArrayVec<(&'a Scalar, SigningTask<'a>), { Batching::LANES }>;

    pub(super) fn sign_all<'a>(
        library: Library,
        tasks: impl Iterator<Item = SigningTask<'a>>,
    ) -> Result<(), SigningFailed> {
        let mut batch = Batch::new();
        for task in tasks {
            match task.key.p256_scalar() {
                Some(scalar) => batch.push((scalar, task)),
                None => task.sign_alone()?,
            }
            if batch.is_full() {
                sign_batch(library, batch.take())?;
            }
        }
        sign_batch(library, batch)
    }

    fn sign_batch(library: Library, batch: Batch<'_>) -> Result<(), SigningFailed> {
        if batch.len() < MIN_BATCH {
            return batch.into_iter().try_for_each(|(_, task)| task.sign_alone());
        }
        let signatures =
            library.sign(batch.iter().map(|(scalar, task)| (*scalar, task.message)))?;
        for ((_, task), signature) in batch.into_iter().zip(signatures) {
            match signature {
                Some(signature) => task.signature.copy_from_slice(&signature),
                None => task.sign_alone()?,
            }
        }
        Ok(())
    }
}
