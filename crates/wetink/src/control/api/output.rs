//! The server, its zones and their keys, in PowerDNS's JSON.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use hyper::header::CONTENT_TYPE;
use serde_json::{Value, json};
use wetink_core::sign::{Algorithm, Dnskey};
use wetink_core::zone::{Record, Rrset, Zone};
use wetink_wire::{Name, NameBuf, Rtype};

use super::{content, stream};
use crate::config::Role;
use crate::keys::Keyring;
use crate::zones::Snapshot;
use crate::zones::computed::zone_file_line;

pub const SERVER_URL: &str = "/api/v1/servers/localhost";
/// The release of PowerDNS whose API this is. Clients choose their requests by it.
const API_VERSION: &str = "4.7.0";

/// Which of a zone's RRsets a client wants.
#[derive(Default)]
pub struct RrsetFilter {
    pub name: Option<NameBuf>,
    pub rtype: Option<Rtype>,
}

pub fn json(value: &Value) -> Response {
    json_body(value.to_string().into())
}

fn json_body(body: Body) -> Response {
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

pub fn server() -> Value {
    json!({
        "type": "Server",
        "id": "localhost",
        "daemon_type": "authoritative",
        "version": API_VERSION,
        "wetink_version": env!("CARGO_PKG_VERSION"),
        "url": SERVER_URL,
        "config_url": format!("{SERVER_URL}/config{{/config_setting}}"),
        "autoprimaries_url": format!("{SERVER_URL}/autoprimaries{{/autoprimary}}"),
        "zones_url": format!("{SERVER_URL}/zones{{/zone}}"),
    })
}

pub fn zone_list(snapshots: Vec<Arc<Snapshot>>) -> Response {
    json_body(stream::body(async move |mut out| {
        out.json_array(snapshots.iter().map(|snapshot| zone_summary(snapshot))).await?;
        out.finish().await
    }))
}

fn zone_summary(snapshot: &Snapshot) -> Value {
    let data = &snapshot.data;
    let config = &data.config;
    let id = content::zone_id(&config.name);
    let kind = match config.role {
        Role::FollowedCatalog => "Consumer",
        Role::ProducedCatalog => "Producer",
        _ if config.is_secondary() => "Slave",
        _ => "Master",
    };
    let catalog = match &config.role {
        Role::Member(membership) => membership.catalog.to_string(),
        _ => String::new(),
    };
    let primaries: Vec<_> = config.primaries().iter().map(|peer| peer.address).collect();
    let serial = data.served_zone().map_or(0, |zone| zone.soa().serial);
    json!({
        "url": format!("{SERVER_URL}/zones/{id}"),
        "id": id,
        "name": config.name.to_string(),
        "kind": kind,
        "catalog": catalog,
        "account": "",
        // A zone that is not loaded must not look unsigned, or a client might remove its DS.
        "dnssec": data.signed.as_ref().map_or(!config.is_catalog(), |signed| signed.signer.signs()),
        "serial": serial,
        "edited_serial": serial,
        "notified_serial": if config.policy.notify.is_empty() { 0 } else { serial },
        "masters": primaries,
        "last_check": if config.is_secondary() { snapshot.refreshed } else { 0 },
    })
}

/// The zone without its RRsets.
pub fn zone_details(snapshot: &Snapshot) -> Value {
    let mut zone = zone_summary(snapshot);
    zone["api_rectify"] = false.into();
    zone["master_tsig_key_ids"] = json!([]);
    zone["slave_tsig_key_ids"] = json!([]);
    zone["nsec3narrow"] = false.into();
    zone["nsec3param"] = "".into();
    zone["soa_edit"] = "".into();
    // This tells a client that the server raises the serial by itself.
    zone["soa_edit_api"] = "DEFAULT".into();
    zone
}

pub fn zone_with_rrsets(snapshot: &Snapshot, zone: Arc<Zone>, filter: RrsetFilter) -> Response {
    let details = zone_details(snapshot).to_string();
    json_body(stream::body(async move |mut out| {
        // The RRsets go in as the object's last member.
        out.text(details.strip_suffix('}').unwrap_or_default()).await?;
        out.text(r#","rrsets":"#).await?;
        out.json_array(rrsets(&zone, &filter)).await?;
        out.text("}").await?;
        out.finish().await
    }))
}

fn rrsets(zone: &Zone, filter: &RrsetFilter) -> impl Iterator<Item = Value> {
    let named = filter.name.as_ref().and_then(|name| zone.node(name.as_name()));
    let all = filter.name.is_none().then(|| zone.nodes());
    named.into_iter().chain(all.into_iter().flatten()).flat_map(move |node| {
        let name = zone.name_of(node).as_name().to_lowercase();
        let wanted = node.rrsets().filter(|set| filter.rtype.is_none_or(|only| only == set.rtype));
        wanted.map(move |set| rrset(name.as_name(), set))
    })
}

fn rrset(name: Name<'_>, set: Rrset<'_>) -> Value {
    let record = |data| json!({ "content": content::print(set.rtype, data), "disabled": false });
    json!({
        "name": name.to_string(),
        "type": content::type_name(set.rtype),
        "ttl": set.ttl,
        "records": set.records().map(record).collect::<Vec<_>>(),
        "comments": [],
    })
}

/// The zone as a zone file or, with `as_json`, that text as the member `zone` of an object.
pub fn export(snapshot: &Snapshot, zone: Arc<Zone>, as_json: bool) -> Response {
    let computed = snapshot.data.computed.clone();
    let body = stream::body(async move |mut out| {
        let line = |record: Record| zone_file_line(&record, computed.as_deref()) + "\n";
        let (start, end) = if as_json { (r#"{"zone":""#, r#""}"#) } else { ("", "") };
        out.text(start).await?;
        for line in zone.records().map(line) {
            out.text(&if as_json { within_json_string(line) } else { line }).await?;
        }
        out.text(end).await?;
        out.finish().await
    });
    if as_json {
        return json_body(body);
    }
    ([(CONTENT_TYPE, "text/plain; charset=us-ascii")], body).into_response()
}

fn within_json_string(text: String) -> String {
    let quoted = Value::from(text).to_string();
    quoted[1..quoted.len() - 1].to_owned()
}

/// The public halves of the keys. Each has its ID as the member `id`.
pub fn cryptokeys(apex: Name<'_>, keys: &Keyring) -> Vec<Value> {
    let for_parent = keys.keys_for_parent();
    let used = || keys.used_keys().filter(|key| key.usage.published || key.usage.signs());
    let describe = |dnskey: &Dnskey, is_active: bool, is_published: bool| {
        let has_zsk = used()
            .any(|other| other.dnskey.algorithm == dnskey.algorithm && !other.dnskey.is_sep());
        let algorithm = Algorithm::from_number(dnskey.algorithm);
        let mut key = json!({
            "type": "Cryptokey",
            "id": u32::from(dnskey.algorithm) << 16 | u32::from(dnskey.tag()),
            "keytype": match (dnskey.is_sep(), has_zsk) {
                (true, true) => "ksk",
                (true, false) => "csk",
                (false, _) => "zsk",
            },
            "active": is_active,
            "published": is_published,
            "flags": dnskey.flags,
            "algorithm": algorithm.map_or(dnskey.algorithm.to_string(), |known| known.to_string()),
            "bits": bits(dnskey),
            "dnskey": content::print(Rtype::DNSKEY, &dnskey.rdata()),
        });
        // A client hands these to the registrar, so a key has one only when the parent should.
        if for_parent.contains(dnskey) {
            key["ds"] = json!([content::print(Rtype::DS, &dnskey.ds(apex))]);
        }
        key
    };
    used().map(|key| describe(key.dnskey, key.usage.signs(), key.usage.published)).collect()
}

fn bits(dnskey: &Dnskey) -> usize {
    let octets = match Algorithm::from_number(dnskey.algorithm) {
        // The key is both coordinates of a point (RFC 6605 §4).
        Some(Algorithm::EcdsaP256 | Algorithm::EcdsaP384) => dnskey.public_key.len() / 2,
        _ => dnskey.modulus_len().unwrap_or(dnskey.public_key.len()),
    };
    octets * 8
}
