//! The machine that has an offline KSK. Nothing here needs a server or settings.

mod generate;
mod ksks;
mod signer;

pub use generate::{generate_in_folder, generate_in_token};
pub use ksks::{KskQuery, OfflineKsk, find_in_files, find_in_token};
pub use signer::{CdsChoice, MAX_RENEWAL, RequestSigner, algorithms};
