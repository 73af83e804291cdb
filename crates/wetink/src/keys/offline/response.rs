//! Verifies a signed key response, and explains why one is refused.

use std::sync::Arc;

use anyhow::Result;
use wetink_core::keys::offline::{ImportContext, ImportError, Refusal};
use wetink_core::sign::{Bundle, Dnskey, KeyRrset};
use wetink_wire::{Name, Rtype};

use super::NEW_REQUEST;
use crate::clock::timestamp;
use crate::keys::ksr::{Kind, KsrFile, ParsedBundle};
use crate::keys::own::{Draft, OwnKeys};
use crate::keys::{Guard, KeyContext};

impl OwnKeys {
    /// Verifies a response, and takes its bundles.
    pub(in crate::keys) fn draft_response(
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
}

/// Joins the records of a bundle, and verifies its signatures.
fn verify(file: &KsrFile, apex: Name<'_>, written: &ParsedBundle) -> Result<Bundle> {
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
        ImportError::UnrelatedKsk => (
            format!("the bundles before it lack the KSK {tag}, and no DS has been seen for it"),
            "the file may have been tampered with. If you have planned this swap, and the parent has \
             that key's DS, add --force",
        ),
        ImportError::Older(time) => (
            format!("the response is older than the stored bundles, of {}", timestamp(time)),
            "import the latest one; to go back to this one, add --force",
        ),
        ImportError::UndoesRollover(ksk) => (
            format!(
                "the response ends without the KSK {ksk}, whose DS the parent has been asked for"
            ),
            "sign with that KSK too. To give the rollover up, take back any order at the registrar, \
             and add --force",
        ),
        ImportError::DropsZsk(zsk) => (
            format!("the bundle lacks the ZSK {zsk}, which still signs when it starts"),
            NEW_REQUEST,
        ),
        ImportError::Stolen => (
            format!("the key {tag} counts as stolen, and the response keeps it"),
            "import the response to a request from after the emergency rollover began",
        ),
        ImportError::CdsWithoutSigner => (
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
        ImportError::DsChangeUnderWay => (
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
