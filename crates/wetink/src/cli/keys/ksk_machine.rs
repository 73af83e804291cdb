//! The commands for the machine that has an offline KSK. They need no server and no settings.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgGroup, Args};
use wetink_core::sign::Algorithm;
use wetink_wire::NameBuf;

use super::change;
use crate::cli::source::Source;
use crate::clock;
use crate::config::{TokenConfig, values};
use crate::keys::ksk_machine::{self, CdsChoice, KskQuery, OfflineKsk, RequestSigner};
use crate::keys::ksr::{Kind, KsrFile, TimeFormat};
use crate::keys::token::{self, Pkcs11Worker, Token, TokenAccess};

#[derive(Args)]
pub struct Generate {
    /// For an offline KSK: make one more, to roll over to
    #[arg(long)]
    successor: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    token: TokenFlags,
}

#[derive(Args)]
#[command(group(ArgGroup::new("ksks").args(["keys", "module"]).required(true).multiple(true)))]
pub struct SignRequest {
    /// What `keys request`, `keymgr generate-ksr` or `dnssec-ksr request` has printed
    file: PathBuf,
    /// A folder with the zone's KSKs, or the file of one, in BIND's format or in PEM. It can be
    /// given several times, oldest key first
    #[arg(long, value_name = "DIR")]
    keys: Vec<PathBuf>,
    /// Refuse a request for any other zone
    #[arg(long, value_name = "NAME", value_parser = values::zone_name)]
    origin: Option<NameBuf>,
    /// How long each signature is valid
    #[arg(long, value_name = "TIME", default_value = "2w", value_parser = values::long_period)]
    validity: u32,
    /// Refuse a request that covers more than this
    #[arg(long, value_name = "TIME", default_value = "366d", value_parser = values::long_period)]
    max_period: u32,
    /// Sign up to this long after the request's start. BIND's requests do not say where they end
    #[arg(long, value_name = "TIME", value_parser = values::long_period)]
    period: Option<u32>,
    /// How the time of each bundle is written
    #[arg(long, value_name = "FORMAT", default_value = "unix")]
    time_format: TimeFormat,
    /// When there are CDS and CDNSKEY records
    #[arg(long, value_name = "WHEN", default_value = "rollover")]
    cds: CdsChoice,
    #[command(flatten)]
    token: TokenFlags,
}

#[derive(Args)]
#[command(next_help_heading = "An offline KSK in a token")]
struct TokenFlags {
    /// The token's PKCS#11 library
    #[arg(long, value_name = "FILE", requires_all = ["token", "pin_file"])]
    module: Option<PathBuf>,
    /// The token's label
    #[arg(long, value_name = "LABEL", requires = "module", value_parser = values::label)]
    token: Option<String>,
    /// A file that holds the user PIN
    #[arg(long, value_name = "FILE", requires = "module")]
    pin_file: Option<PathBuf>,
    /// The label of a KSK. It can be given several times, oldest key first [default: the zone's
    /// name, and that with -2, -3...]
    #[arg(long, requires = "module", value_parser = values::label)]
    label: Vec<String>,
}

impl Generate {
    pub fn run(self) -> Result<()> {
        let config = self.token.config();
        let (apex, folder) = match self.source.name_alone() {
            Some((apex, folder)) if folder.is_some() || config.is_some() => {
                (apex.as_name(), folder)
            }
            _ if self.successor || config.is_some() => {
                bail!(
                    "an offline KSK takes --origin, and --keys or a token, but no settings or zone file"
                )
            }
            _ => return change::generate(&self.source),
        };
        ensure!(folder.is_none() || config.is_none(), "give either --keys or a token");
        ensure!(self.token.label.len() <= 1, "give one --label");
        let backend = Pkcs11Worker::new(None);
        let default = [Algorithm::default() as u8];
        let numbers = Some(self.source.algorithms()).filter(|given| !given.is_empty());
        for &number in numbers.unwrap_or(&default) {
            let algorithm = Algorithm::from_number(number).context("unknown algorithm")?;
            let (ksk, is_new) = match (folder, &config) {
                (Some(folder), _) => ksk_machine::generate_in_folder(
                    folder,
                    apex,
                    algorithm,
                    self.successor,
                    clock::unix_time(),
                )?,
                (None, config) => {
                    let token =
                        token_of(&backend, config.as_ref().context("give --keys or a token")?);
                    let label = self.token.label.first().map(String::as_str);
                    ksk_machine::generate_in_token(token, label, apex, algorithm, self.successor)?
                }
            };
            let OfflineKsk { dnskey, place, .. } = ksk;
            let what = if is_new { "has a new" } else { "already has the" };
            writeln!(io::stdout(), "{apex} {what} KSK {}: {place}", dnskey.tag())?;
            writeln!(io::stdout(), "  Its DS: {}", dnskey.ds_record(apex))?;
        }
        Ok(())
    }
}

impl SignRequest {
    pub fn run(self) -> Result<()> {
        let file = KsrFile::read(&self.file)?;
        let request = file.parse(Kind::Request, self.origin.as_ref().map(NameBuf::as_name))?;
        let algorithms = ksk_machine::algorithms(&request);
        let wanted = KskQuery { apex: request.apex.as_name(), algorithms: &algorithms };

        let backend = Pkcs11Worker::new(None);
        let config = self.token.config();
        let mut found = Vec::new();
        for path in &self.keys {
            found.extend(ksk_machine::find_in_files(path, wanted)?);
        }
        if let Some(config) = &config {
            found.extend(ksk_machine::find_in_token(
                token_of(&backend, config),
                &self.token.label,
                wanted,
            )?);
        }
        let mut ksks: Vec<OfflineKsk<'_>> = Vec::new();
        for ksk in found {
            if ksks.iter().all(|other| other.dnskey != ksk.dnskey) {
                ksks.push(ksk);
            }
        }

        let signer = RequestSigner {
            file: &file,
            request: &request,
            ksks: &ksks,
            validity: self.validity,
            max_period: self.max_period,
            period: self.period,
            time_format: self.time_format,
            cds: self.cds,
            now: clock::unix_time(),
        };
        let planned = signer.plan()?;
        write!(io::stderr(), "{}", signer.describe(&planned)?)?;
        Ok(io::stdout().write_all(signer.sign(&planned)?.as_bytes())?)
    }
}

impl TokenFlags {
    fn config(&self) -> Option<TokenConfig> {
        Some(TokenConfig {
            module: self.module.clone()?,
            label: self.token.clone()?,
            pin_file: self.pin_file.clone()?,
        })
    }
}

/// Nothing else waits here, so a slow token is given time.
fn token_of<'a>(backend: &'a Pkcs11Worker, config: &'a TokenConfig) -> Token<'a> {
    Token { backend, access: TokenAccess { config, timeout: token::BACKGROUND_TIMEOUT } }
}
