//! Compares the methods of denial for a zone.

use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_core::query::explain::typical_denial;
use wetink_core::zone_table::SignedZone;

use crate::config::values::{METHODS, UNDERSCORES};

/// A method that the zone fits.
pub struct Candidate {
    pub flags: String,
    /// The size of the reply for a typical missing name, in octets.
    pub size: usize,
    pub reveals: &'static str,
}

pub fn methods_that_fit(signed: &SignedZone) -> Vec<Candidate> {
    let plain = |method| DenialSettings { method, ..DenialSettings::default() };
    let fits = |settings: &DenialSettings| settings.resolve(&signed.zone).is_ok();
    let mut all = vec![(plain(Method::Modified), "that names are one label deep")];
    if !fits(&all[0].0) {
        let split = |region| DenialSettings { underscore: Some(region), ..plain(Method::Modified) };
        all.extend([
            (split(Underscore::Conventional), "the depth of names, and every name under `_`"),
            (split(Underscore::Absolute), "the depth of names outside `_`"),
            (split(Underscore::TwoLabel), "the depth of names"),
        ]);
    }
    all.extend([
        (plain(Method::TwoLabel), "that names are at most two labels deep"),
        (plain(Method::Absolute), "nothing"),
    ]);
    let best = all.iter().map(|&(settings, _)| settings).find(fits).unwrap_or_default();
    all.extend([
        (
            DenialSettings { alphabet: Alphabet::Ldh, ..best },
            "also that names are letters, digits and hyphens",
        ),
        (
            DenialSettings { max_name_length: Some(MaxNameLength::Longest), ..best },
            "also the length of the longest name",
        ),
        (plain(Method::Compact), "nothing, but most clients get NOERROR, not NXDOMAIN"),
        (plain(Method::Nsec3), "nothing"),
    ]);
    let candidate = |(settings, reveals): (DenialSettings, _)| {
        let denial = settings.resolve(&signed.zone).ok()?;
        let size = typical_denial(&SignedZone { denial, ..signed.clone() })?.size;
        Some(Candidate { flags: flags(settings), size, reveals })
    };
    all.into_iter().filter_map(candidate).collect()
}

/// A warning with a remedy, if denials will send resolvers to TCP.
pub fn oversized_denials(signed: &SignedZone, max_udp_size: u16) -> Option<String> {
    let size = typical_denial(signed)?.size;
    let fits = |size: usize| size <= max_udp_size.into();
    if fits(size) {
        return None;
    }
    let smaller = methods_that_fit(signed).into_iter().find(|method| fits(method.size));
    let method =
        smaller.map(|Candidate { flags, size, .. }| format!("use `{flags}` ({size} bytes), or "));
    Some(format!(
        "denials in {} take {size} bytes, more than the {max_udp_size} of a UDP reply, so \
         resolvers will ask again over TCP; {}sign with one P-256 key and keep `max-udp-size` \
         at 1232 or more",
        signed.zone.apex(),
        method.unwrap_or_default(),
    ))
}

fn flags(settings: DenialSettings) -> String {
    let mut flags = format!("--denial {}", METHODS.name_of(settings.method));
    if let Some(region) = settings.underscore {
        flags += &format!(" --underscore {}", UNDERSCORES.name_of(region));
    }
    if settings.alphabet == Alphabet::Ldh {
        flags += " --alphabet ldh";
    }
    if settings.max_name_length == Some(MaxNameLength::Longest) {
        flags += " --max-name-length longest";
    }
    flags
}
