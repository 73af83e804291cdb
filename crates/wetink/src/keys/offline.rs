//! The server's side of an offline KSK: the requests that it makes, the responses that it imports,
//! and what the other key commands mean for it.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::offline::{ImportContext, ImportError, PlanError, PlanSettings, Refusal};
use wetink_core::keys::{Key, KeyType, KskLocation, RolloverKind, Ttls};
use wetink_core::sign::{Bundle, Dnskey, KeyRrset};
use wetink_wire::{Name, Rtype};

use super::bind::{self, KeyFiles};
use super::ksr::{self, Kind, KsrFile, TimeFormat, WrittenBundle};
use super::own::{Draft, OwnKeys, types_of};
use super::{Guard, KeyContext, store};
use crate::clock::timestamp;
use crate::config::KskStore;

const NEW_REQUEST: &str = "run `wetink keys request`, and have that signed";

/// What a key signing request is to cover.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RequestPeriod {
    pub start: UnixTime,
    pub end: UnixTime,
    /// The zone's largest TTL.
    pub data_ttl: u32,
}

/// The zone's largest TTL, if it has been served.
pub fn served_data_ttl(context: &KeyContext<'_>) -> Result<Option<u32>> {
    let state = store::read_state(context.state_dir.fs(), &context.store().folder)?;
    Ok(state.filter(|state| state.served).map(|state| state.data_ttl.ttl))
}

/// The text of a request, once the command that makes its ZSKs has been carried out.
pub fn request_text(context: &KeyContext<'_>, period: RequestPeriod) -> Result<String> {
    let own = OwnKeys::load(context)?.ok_or_else(|| context.no_keys())?;
    let apex = context.zone.apex();
    let policy = context.policy();
    // Other providers need only their ZSKs published (RFC 8901 §2.1.2), and a signer refuses KSKs.
    let extra: Vec<Dnskey> =
        policy.extra_dnskeys.iter().filter(|key| !key.is_sep()).cloned().collect();
    let mut bundles = Vec::new();
    for requested in own.state.plan_request(&own.plan_settings(context, period))? {
        let zsks = [own.dnskeys(&requested.zsks), extra.clone()].concat();
        bundles.push((requested.start, KeyRrset::all(apex, &zsks, None, policy.dnskey_ttl)));
    }
    let bundles = bundles.iter().map(|(start, rrsets)| (*start, &rrsets[..]));
    ksr::write(Kind::Request, TimeFormat::Unix, apex, bundles, context.now.unix())
}

impl OwnKeys {
    /// Makes the ZSKs that a request needs, beyond those of earlier ones.
    pub(super) fn draft_request(
        &self,
        context: &KeyContext<'_>,
        period: RequestPeriod,
    ) -> Result<Draft> {
        self.check_is_offline(context)?;
        let mut draft = self.draft();
        let present = types_of(&self.state.goal().published);
        let has_combined_key =
            self.split_types().iter().any(|one| !one.sep && !present.contains(one));
        if has_combined_key && !self.state.follows_bundles() {
            // An offline KSK cannot sign the data, so a ZSK takes that over first.
            let mut wanted = self.split_types();
            wanted.retain(|one| !one.sep || present.contains(one));
            draft = self.draft_rollover(context, RolloverKind::Algorithm, &wanted)?;
        }
        draft.state.add_planned_zsks(&[]);
        let settings = self.plan_settings(context, period);
        loop {
            let (algorithm, count) = match draft.state.plan_request(&settings) {
                Ok(_) => return Ok(draft),
                Err(PlanError::NeedsZsks { algorithm, count }) => (algorithm, count),
                Err(error) => return Err(error.into()),
            };
            let types = vec![KeyType { algorithm, sep: false }; count];
            let (made, zsks) = self.draft_new_keys(context, &types)?;
            // One may have the tag of a key of this draft, which is not stored yet.
            let is_new = |files: &KeyFiles| draft.new.iter().all(|other| other.stem != files.stem);
            if made.new.iter().all(is_new) {
                draft.state.add_planned_zsks(&zsks);
                draft.new.extend(made.new);
            }
        }
    }

    /// Verifies a response, and takes its bundles.
    pub(super) fn draft_response(
        &self,
        context: &KeyContext<'_>,
        guard: &Guard,
        file: &KsrFile,
        force: bool,
    ) -> Result<Draft> {
        self.check_is_offline(context)?;
        let apex = context.zone.apex();
        let mut written = Vec::new();
        let mut bundles: Vec<Arc<Bundle>> = Vec::new();
        for bundle in file.parse(Kind::Response, Some(apex))?.bundles {
            let verified = verify(file, apex, &bundle)?;
            // BIND can write two bundles for one second, of which the later counts.
            if bundles.pop_if(|previous| previous.start() == bundle.start).is_some() {
                written.pop();
            }
            bundles.push(Arc::new(verified));
            written.push(bundle);
        }
        let own_keys: Vec<Dnskey> = self.keys.iter().map(|key| key.dnskey().clone()).collect();
        let import = ImportContext {
            apex,
            own_keys: &own_keys,
            extra_dnskeys: &context.policy().extra_dnskeys,
            evidence: guard.evidence(),
            force,
            now: context.now.unix(),
        };
        let mut draft = self.draft();
        draft.state.import(&bundles, &import).map_err(|refusal| {
            let bundle = &written[refusal.bundle];
            let line = refusal.key.as_ref().map_or(bundle.line, |key| bundle.line_of(&key.rdata()));
            let (message, hint) = explain(apex, &refusal);
            file.error_at(line, &message, Some(&hint))
        })?;
        Ok(draft)
    }

    /// `rollover ksk` brings the KSK back online. All other rollovers come through the bundles.
    pub(super) fn draft_offline_rollover(
        &self,
        context: &KeyContext<'_>,
        kind: RolloverKind,
    ) -> Result<Draft> {
        let advice = match kind {
            RolloverKind::Ksk if context.policy().ksk_store != KskStore::Offline => {
                self.state.check_may_leave_bundles()?;
                let mut types = self.split_types();
                types.retain(|key_type| key_type.sep);
                let (mut draft, ksks) = self.draft_new_keys(context, &types)?;
                draft.state.start_handover(&ksks)?;
                return Ok(draft);
            }
            RolloverKind::Ksk => {
                "make a successor on its machine with `wetink keys generate --successor`, and have \
                 a new request signed there. To bring the KSK online, change `ksk-store` and reload \
                 first"
            }
            RolloverKind::Zsk => {
                "the ZSKs roll as `wetink keys request` plans by `zsk-lifetime`; for a stolen one, \
                 add --emergency"
            }
            RolloverKind::Algorithm => {
                "`wetink keys request` has ZSKs for each `algorithm` that is set"
            }
            RolloverKind::Insecure => {
                "have the parent remove the DS. To stop signing too, bring the KSK online first"
            }
        };
        bail!("the KSK of {} is offline, so {advice}", context.zone.name)
    }

    pub(super) fn draft_offline_emergency(&self, kind: RolloverKind) -> Result<Draft> {
        ensure!(
            kind == RolloverKind::Zsk,
            "the KSK is offline, so only the ZSKs can be stolen here; to replace the KSK, make a \
             successor on a clean machine, and have the parent change its DS"
        );
        let mut draft = self.draft();
        draft.state.cancel_standby();
        draft.state.start_offline_emergency();
        Ok(draft)
    }

    pub(super) fn draft_offline_cancellation(&self, kind: Option<RolloverKind>) -> Result<Draft> {
        ensure!(
            !self.state.standby.is_empty() && kind.is_none_or(|kind| kind == RolloverKind::Ksk),
            "the KSK is offline, so rollovers follow its bundles; to change them, {NEW_REQUEST}"
        );
        let mut draft = self.draft();
        draft.state.cancel_standby();
        Ok(draft)
    }

    /// Brings the offline KSKs themselves back online, or starts the way to other KSKs.
    pub(super) fn draft_offline_import(
        &self,
        context: &KeyContext<'_>,
        new: Vec<KeyFiles>,
    ) -> Result<Draft> {
        ensure!(
            context.policy().ksk_store != KskStore::Offline,
            "the KSK of {} is offline; to bring it online, change `ksk-store` and reload first",
            context.zone.name
        );
        self.state.check_may_leave_bundles()?;
        let dnskeys = bind::dnskeys(&new, context.zone.apex())?;
        let ksks: Vec<Key> = dnskeys.iter().map(Key::of).collect();
        let mut types = self.split_types();
        types.retain(|key_type| key_type.sep);
        ensure!(
            types_of(&ksks) == types,
            "import one KSK for each of the zone's algorithms, and no ZSK"
        );

        let mut state = self.state.clone();
        let offline = self.dnskeys(&self.state.all_keys());
        if offline.iter().filter(|key| key.is_sep()).all(|ksk| dnskeys.contains(ksk)) {
            state.external.forget_offline_ksk();
        } else {
            dnskeys.iter().try_for_each(|dnskey| self.refuse_same_tag(dnskey))?;
            state.start_handover(&ksks)?;
        }
        let location = Some(KskLocation::File).filter(|_| context.policy().keeps_ksk_apart());
        for dnskey in &dnskeys {
            state.external.set_location(dnskey, location.clone());
        }
        Ok(Draft { state, new })
    }

    /// A zone that still follows bundles can get more, whatever the settings say.
    fn check_is_offline(&self, context: &KeyContext<'_>) -> Result<()> {
        ensure!(
            context.policy().ksk_store == KskStore::Offline || self.state.follows_bundles(),
            "the KSK of {} is not offline; set `ksk-store = \"offline\"`, and reload a running server",
            context.zone.name
        );
        Ok(())
    }

    fn plan_settings(&self, context: &KeyContext<'_>, period: RequestPeriod) -> PlanSettings {
        let policy = context.policy();
        // An online KSK hands over with the algorithms that it has.
        let uses_settings = self.state.keys.is_empty()
            || (self.state.follows_bundles() && !policy.algorithms.is_empty());
        let types =
            if uses_settings { policy.wanted() } else { types_of(&self.state.goal().key_signers) };
        let mut algorithms: Vec<u8> = types.iter().map(|key_type| key_type.algorithm).collect();
        algorithms.dedup();
        PlanSettings {
            period: period.start..period.end,
            algorithms,
            zsk_lifetime: policy.zsk_lifetime,
            ttls: Ttls { data: period.data_ttl, keys: policy.dnskey_ttl },
            margins: policy.margins,
        }
    }
}

/// Joins the records of a bundle, and verifies its signatures.
fn verify(file: &KsrFile, apex: Name<'_>, written: &WrittenBundle) -> Result<Bundle> {
    let mut rrsets: Vec<KeyRrset> = Vec::new();
    let (rrsigs, records): (Vec<_>, Vec<_>) =
        written.records.iter().partition(|record| record.rtype == Rtype::RRSIG);
    for record in records {
        let refuse = |message| Err(file.error_at(record.line, message, None));
        if record.rtype == Rtype::DNSKEY && Dnskey::read(&record.rdata).is_none() {
            return refuse("the key's protocol is not 3");
        }
        let rdata = record.rdata.clone();
        match rrsets.iter_mut().find(|rrset| rrset.rtype == record.rtype) {
            Some(rrset) if rrset.ttl == record.ttl => rrset.records.push(rdata),
            Some(_) => return refuse("the record has another TTL than the rest of its RRset"),
            None => rrsets.push(KeyRrset {
                rtype: record.rtype,
                ttl: record.ttl,
                records: vec![rdata],
                rrsigs: Vec::new(),
            }),
        }
    }
    for rrsig in rrsigs {
        // An RRSIG begins with the type that it covers (RFC 4034 §3.1).
        let is_covered =
            |rrset: &&mut KeyRrset| rrsig.rdata.starts_with(&rrset.rtype.0.to_be_bytes());
        let Some(rrset) = rrsets.iter_mut().find(is_covered) else {
            return Err(file.error_at(
                rrsig.line,
                "the bundle lacks the records that this signs",
                None,
            ));
        };
        rrset.rrsigs.push(rrsig.rdata.clone());
    }
    let bundle = Bundle::new(written.start, rrsets)
        .map_err(|error| file.error_at(written.line, &error.to_string(), None))?;
    bundle.verify(apex).map_err(|(error, rdata)| {
        file.error_at(written.line_of(rdata), &error.to_string(), None)
    })?;
    Ok(bundle)
}

/// The cause of a refusal, and what to do about it.
fn explain(apex: Name<'_>, refusal: &Refusal) -> (String, String) {
    let tag = refusal.key.as_ref().map_or(0, Dnskey::tag);
    let (message, hint) = match refusal.error {
        ImportError::Expired(time) => (
            format!(
                "the bundle's signatures expire at {}, before it can be served",
                timestamp(time)
            ),
            NEW_REQUEST,
        ),
        ImportError::Gap(from, to) => (
            format!(
                "there is a gap: no signature is valid from {} until {}",
                timestamp(from),
                timestamp(to)
            ),
            "see that no bundle is missing, and that both machines' clocks are right",
        ),
        ImportError::ForeignZsk => (
            format!(
                "the ZSK {tag} is not one that this server has requested, or it has been retired"
            ),
            "if this answers this server's latest request, that was changed on its way; do not use it",
        ),
        ImportError::KskWithoutZsk => {
            ("the bundle has no ZSK of the algorithm of its KSK".to_owned(), NEW_REQUEST)
        }
        ImportError::ZskWithoutKsk => (
            format!("no KSK of the algorithm of the ZSK {tag} signs the bundle"),
            "give the signer a KSK for each algorithm",
        ),
        ImportError::TagClash => {
            (format!("the KSK {tag} has the tag of another of the zone's keys"), "make another KSK")
        }
        ImportError::DropsZsk(zsk) => (
            format!("the bundle lacks the ZSK {zsk}, which still signs when it starts"),
            NEW_REQUEST,
        ),
        ImportError::Stolen => (
            format!("the key {tag} counts as stolen, and the response keeps it"),
            "import the response to a request from after the emergency rollover began",
        ),
        ImportError::UselessCds => (
            "the bundle's CDS is for none of the KSKs that sign it, and would make the zone bogus"
                .to_owned(),
            "correct the times of the KSKs on the signer",
        ),
        ImportError::DsMismatch => {
            let ds = refusal.key.as_ref().map(|key| key.ds_record(apex)).unwrap_or_default();
            let hint = format!(
                "sign with the KSK that the DS points to. To move to this one, have the parent add \
                 `{ds}` beside the present DS first. If what is seen of the DS is wrong, add --force"
            );
            return (format!("the KSK {tag} does not match the parent's DS"), hint);
        }
        ImportError::OtherAlgorithms => {
            ("the bundle has other algorithms than the zone's online KSKs".to_owned(), NEW_REQUEST)
        }
        ImportError::Busy => (
            "the response changes the KSK while another rollover changes the parent's DS"
                .to_owned(),
            "finish that first; `wetink keys list` shows what it waits for",
        ),
        ImportError::DropsKsk(ksk) => (
            format!(
                "the KSK {ksk} does not sign the bundle, and the parent's DS may still need it"
            ),
            "sign with that KSK too. If the parent has changed its DS in a rollover, run `wetink keys \
             confirm` first; if it has the DS of another of these KSKs, add --force",
        ),
    };
    (message, hint.to_owned())
}
