//! Keeps the signatures for transfers up to date with the keys and the clock.
//!
//! That takes two steps. [`make_signatures`] can take minutes, so it runs beside the zone's tasks,
//! at low priority. [`take_signatures`] is then the task that signs what has changed meanwhile,
//! and gives the result a serial.

use anyhow::{Context, Result};
use wetink_core::lifecycle::Event;
use wetink_core::presigned::PresignedZone;
use wetink_core::zone::Soa;

use super::TaskOutput;
use crate::zones::Environment;
use crate::zones::data::ZoneData;

/// Signing that takes this many seconds is logged.
const SECONDS_TO_LOG: u64 = 1;

pub fn make_signatures(data: &ZoneData, env: &Environment) -> Result<PresignedZone> {
    let (signed, served) =
        data.signed.as_ref().zip(data.served.as_ref()).context("it is out of service")?;
    let started = env.now().monotonic;
    let presigned = match &signed.presigned {
        Some(presigned) => presigned.renewed(signed.signer.clone(), env.signing())?,
        None => PresignedZone::sign(served.to_sign.clone(), signed.signer.clone(), env.signing())?,
    };
    let seconds = (env.now().monotonic - started).as_secs();
    if seconds >= SECONDS_TO_LOG {
        tracing::info!(zone = %data.config.name, seconds, "signed for transfers");
    }
    Ok(presigned)
}

pub fn take_signatures(
    data: &mut ZoneData,
    env: &Environment,
    signatures: Result<PresignedZone>,
) -> TaskOutput {
    let result = signatures.and_then(|presigned| {
        // After a cancelled rollover, keys that were replaced meanwhile must not appear after all.
        let has_present_keys = data
            .signed
            .as_ref()
            .is_some_and(|signed| presigned.signer().is_same_as(&signed.signer));
        if let Some(served) = &data.served
            && has_present_keys
            && data.config.has_signed_transfers()
        {
            data.set_served(served.with_signatures(env, presigned)?);
        }
        Ok(())
    });
    ended(result)
}

pub fn ended(result: Result<()>) -> TaskOutput {
    let describe = |error| format!("the zone cannot be signed for transfers: {error:#}");
    TaskOutput::of(Event::Signed(result.map_err(describe)))
}

/// Moves the served serial above one that a secondary has from another signer.
pub fn raise_serial(data: &mut ZoneData, env: &Environment, above: u32) {
    let Some(served) = data.served.as_ref().filter(|served| !Soa::is_newer(served.serial(), above))
    else {
        return;
    };
    let zone = &data.config.name;
    match served.raised_above(env, above) {
        Ok(served) => {
            tracing::info!(
                %zone, serial = served.serial(),
                "a secondary has the serial {above} from another signer, so ours has moved above it"
            );
            data.set_served(served);
        }
        // The next check of that secondary leads here again.
        Err(error) => {
            tracing::error!(%zone, "cannot raise the serial above {above}, which a secondary has: {error:#}")
        }
    }
}
