//! What an operator should know about a zone's settings: which methods of denial it fits, what may
//! go wrong at its secondaries, and what has no effect.

use wetink_core::computed::{ClientRule, Member, PoolAnswer};
use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_core::query::explain::typical_denial;
use wetink_core::sign::Lifetimes;
use wetink_core::zone::Zone;
use wetink_core::zone_table::SignedZone;

use crate::config::ZoneConfig;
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

/// Warnings with their remedies. A secondary zone may have no records yet.
pub fn risks_of_signed_transfers(config: &ZoneConfig, zone: Option<&Zone>) -> Vec<String> {
    let mut risks = Vec::new();
    if !config.has_signed_transfers() {
        return risks;
    }
    let name = &config.name;
    if config.secondaries().is_empty() {
        risks.push(format!(
            "no rollover of {name} waits for the secondaries that take it signed; list them in \
             `name-servers`, or in `notify` without `check-serial = false`"
        ));
    }
    let lifetimes = &config.policy.lifetimes;
    let covered =
        Lifetimes::MAX_COVERED_EXPIRE.max(lifetimes.validity.saturating_sub(lifetimes.renewal));
    if let Some(expire) = zone.map(|zone| zone.soa().expire).filter(|&expire| expire > covered) {
        risks.push(format!(
            "a secondary of {name} that is cut off would serve expired signatures; lower the SOA's \
             expire time from {expire} seconds to at most {covered}"
        ));
    }
    risks
}

/// Warnings of settings that can have no effect.
pub fn unusable_transfer_settings(config: &ZoneConfig, has_tls_listener: bool) -> Vec<String> {
    let name = &config.name;
    let rules = &config.acl.transfer;
    let mut warnings = Vec::new();
    if rules.is_empty() && !config.policy.notify.is_empty() {
        warnings.push(format!("{name} notifies secondaries, but `allow-transfer` has no rule"));
    }
    if !has_tls_listener && rules.iter().any(|rule| rule.needs_tls) {
        warnings.push(format!("a rule of {name} needs TLS, but `encrypted.tls` has no address"));
    }
    warnings
}

/// Warnings of settings of ranges and pools that have no effect. A secondary zone may have no
/// records yet.
pub fn unused_computed_settings(config: &ZoneConfig, zone: Option<&Zone>) -> Vec<String> {
    let mut warnings = Vec::new();
    for range in config.computed.iter().flat_map(|computed| computed.ranges.forward()) {
        if zone.is_some_and(|zone| zone.occludes_below(range.domain.as_name())) {
            warnings.push(format!(
                "the range {} has no names in {}, which a delegation or DNAME takes out of {}",
                range.network, range.domain, config.name
            ));
        }
    }
    for pool in config.pools().iter().map(|config| &config.pool) {
        let name = &pool.name;
        if pool.answer == PoolAnswer::All && pool.members.iter().any(|member| member.weight != 1) {
            warnings
                .push(format!("the weights of the pool {name} count only with `answer = \"one\"`"));
        }
        let locations = pool.locations();
        let is_unknown = |rule: &&ClientRule| match **rule {
            ClientRule::Network(_) => false,
            ClientRule::Country(code) => locations.iter().all(|known| known.country != Some(code)),
            ClientRule::Continent(code) => {
                locations.iter().all(|known| known.continent != Some(code))
            }
        };
        for Member { address, clients, is_backup, .. } in &pool.members {
            if *is_backup && !clients.is_empty() {
                warnings.push(format!(
                    "{address} is a backup of the pool {name}, so its `for` does not count"
                ));
            }
            for rule in clients.iter().filter(is_unknown) {
                warnings.push(format!("the pool {name} has a member for {rule}, where the location database has no network"));
            }
        }
    }
    warnings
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
