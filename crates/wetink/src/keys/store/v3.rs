//! Version 3 of `state.toml`, which adds KSKs that are stored elsewhere, and their bundles, to
//! version 2. Only a zone that has such a KSK is written so. These types are the stored format, and
//! must not change.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use wetink_core::keys::{self, ExternalKsk, ExternalState, KeyState, KskLocation, PlannedZsk};
use wetink_core::sign::{self, Dnskey, KeyRrset};
use wetink_wire::Rtype;

use super::v2::{self, convert};

pub const VERSION: u32 = 3;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StateFile {
    version: u32,
    /// The CRC-32 of `external` as compact JSON. A damaged signature would be served otherwise.
    checksum: u32,
    external: External,
    /// It comes last, so that a file that is cut off lacks its last tables.
    state: v2::State,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct External {
    stolen_until: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_label: Option<String>,
    standby: Vec<v2::Key>,
    ksks: Vec<Ksk>,
    zsks: Vec<Zsk>,
    bundle: Option<Bundle>,
    imported: Vec<Bundle>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Ksk {
    dnskey: String,
    store: Store,
    label: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Store {
    File,
    Pkcs11,
    Offline,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Zsk {
    algorithm: u8,
    tag: u16,
    status: ZskStatus,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum ZskStatus {
    Unused,
    Used,
    Stolen,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Bundle {
    start: u64,
    rrsets: Vec<Rrset>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Rrset {
    #[serde(rename = "type")]
    rtype: u16,
    ttl: u32,
    records: Vec<String>,
    rrsigs: Vec<String>,
}

impl StateFile {
    pub fn new(state: &KeyState) -> Result<Self> {
        let ExternalState { ksks, bundle, imported, zsks, stolen_until, last_label } =
            &state.external;
        let external = External {
            stolen_until: *stolen_until,
            last_label: last_label.clone(),
            standby: convert(state.standby.clone()),
            ksks: ksks.iter().map(Ksk::new).collect(),
            zsks: convert(zsks.clone()),
            bundle: bundle.as_deref().map(Bundle::new),
            imported: imported.iter().map(|bundle| Bundle::new(bundle)).collect(),
        };
        let state = v2::StateFile::from(state).state;
        Ok(Self { version: VERSION, checksum: external.checksum()?, external, state })
    }

    pub fn into_state(self) -> Result<KeyState> {
        ensure!(self.external.checksum()? == self.checksum, "it is damaged: its checksum is wrong");
        let External { stolen_until, last_label, standby, ksks, zsks, bundle, imported } =
            self.external;
        let external = ExternalState {
            ksks: ksks.into_iter().map(Ksk::read).collect::<Result<_>>()?,
            bundle: bundle.map(Bundle::read).transpose()?,
            imported: imported.into_iter().map(Bundle::read).collect::<Result<_>>()?,
            zsks: convert(zsks),
            stolen_until,
            last_label,
        };
        Ok(KeyState { standby: convert(standby), external, ..self.state.into() })
    }
}

impl External {
    fn checksum(&self) -> Result<u32> {
        Ok(crc32fast::hash(&serde_json::to_vec(self)?))
    }
}

impl Ksk {
    fn new(ksk: &ExternalKsk) -> Self {
        let (store, label) = match &ksk.location {
            KskLocation::File => (Store::File, None),
            KskLocation::Token { label } => (Store::Pkcs11, Some(label.clone())),
            KskLocation::Offline => (Store::Offline, None),
        };
        Self { dnskey: BASE64.encode(&ksk.dnskey.rdata()), store, label }
    }

    fn read(self) -> Result<ExternalKsk> {
        let location = match self.store {
            Store::File => KskLocation::File,
            Store::Pkcs11 => {
                KskLocation::Token { label: self.label.context("a KSK has no label")? }
            }
            Store::Offline => KskLocation::Offline,
        };
        let dnskey = Dnskey::read(&BASE64.decode(self.dnskey.as_bytes())?);
        Ok(ExternalKsk { dnskey: dnskey.context("a KSK is damaged")?, location })
    }
}

impl Bundle {
    fn new(bundle: &sign::Bundle) -> Self {
        let encode = |records: &[Vec<u8>]| records.iter().map(|data| BASE64.encode(data)).collect();
        let rrset = |rrset: &KeyRrset| Rrset {
            rtype: rrset.rtype.0,
            ttl: rrset.ttl,
            records: encode(&rrset.records),
            rrsigs: encode(&rrset.rrsigs),
        };
        Self { start: bundle.start(), rrsets: bundle.rrsets().iter().map(rrset).collect() }
    }

    fn read(self) -> Result<Arc<sign::Bundle>> {
        let decode = |texts: &[String]| -> Result<Vec<Vec<u8>>> {
            texts.iter().map(|text| Ok(BASE64.decode(text.as_bytes())?)).collect()
        };
        let rrset = |rrset: &Rrset| {
            Ok(KeyRrset {
                rtype: Rtype(rrset.rtype),
                ttl: rrset.ttl,
                records: decode(&rrset.records)?,
                rrsigs: decode(&rrset.rrsigs)?,
            })
        };
        let rrsets = self.rrsets.iter().map(rrset).collect::<Result<_>>()?;
        Ok(Arc::new(sign::Bundle::new(self.start, rrsets)?))
    }
}

impl From<PlannedZsk> for Zsk {
    fn from(PlannedZsk { key, status }: PlannedZsk) -> Self {
        let status = match status {
            keys::ZskStatus::Unused => ZskStatus::Unused,
            keys::ZskStatus::Used => ZskStatus::Used,
            keys::ZskStatus::Stolen => ZskStatus::Stolen,
        };
        Self { algorithm: key.algorithm, tag: key.tag, status }
    }
}

impl From<Zsk> for PlannedZsk {
    fn from(Zsk { algorithm, tag, status }: Zsk) -> Self {
        let status = match status {
            ZskStatus::Unused => keys::ZskStatus::Unused,
            ZskStatus::Used => keys::ZskStatus::Used,
            ZskStatus::Stolen => keys::ZskStatus::Stolen,
        };
        Self { key: keys::Key { algorithm, tag, sep: false }, status }
    }
}

#[cfg(test)]
mod tests {
    use wetink_wire::NameBuf;

    use super::super::{parse_state, print_state};

    const SAMPLE: &str = include_str!("../../../samples/key-state-3.toml");

    #[test]
    fn version_3_still_opens_and_its_bundles_verify() {
        let state = parse_state(SAMPLE).unwrap();
        let apex: NameBuf = "example.test".parse().unwrap();
        assert!(state.has_offline_ksk());
        assert_eq!((state.external.imported.len(), state.external.zsks.len()), (5, 2));
        for bundle in state.external.imported.iter().chain(&state.external.bundle) {
            assert!(bundle.has_cds() && bundle.verify(apex.as_name()).is_ok());
        }
        assert_eq!(parse_state(&print_state(&state).unwrap()).unwrap(), state);
    }

    #[test]
    fn a_file_that_is_cut_off_or_has_a_changed_signature_is_not_used() {
        for (end, _) in SAMPLE.trim_end().match_indices('\n') {
            assert!(parse_state(&SAMPLE[..end]).is_err(), "{end} octets");
        }
        let changed = SAMPLE.replacen("rrsigs = [\"ADAN", "rrsigs = [\"ADAO", 1);
        assert!(parse_state(&changed).unwrap_err().to_string().contains("checksum"));
    }
}
