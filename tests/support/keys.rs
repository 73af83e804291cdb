//! Makes keys with other programs, and shows what a server does with its keys.

use std::collections::BTreeSet;

use hickory_proto::dnssec::rdata::{DNSKEY, RRSIG};
use hickory_proto::rr::Record;
use serde_json::Value;

use super::{Client, Folder, Output, RecordType, Server, query};

pub const APEX: &str = "example.test.";
/// Where the zone's own keys are.
pub const STORE: &str = "wetink-state/keys/example.test";
pub const CONFIG: &str = "--config wetink.toml";

pub type Tags = BTreeSet<u16>;

/// A folder with `settings` and the zone, whose TTLs are all `ttl` seconds.
pub fn zone_folder(settings: &str, ttl: u32) -> Folder {
    let folder = Folder::with_zones(settings, &[("example.test", "")]);
    folder.write("example.test.zone", zone_with_ttl(APEX, ttl, "www A 192.0.2.1"));
    folder
}

pub fn zone_with_ttl(apex: &str, ttl: u32, records: &str) -> String {
    format!(
        "$ORIGIN {apex}\n$TTL {ttl}\n@ SOA ns.invalid. hostmaster 1 2h 30m 2w {ttl}\n\
         @ NS ns.invalid.\n{records}\n"
    )
}

/// Runs `wetink keys` on the folder's settings.
pub fn keys(folder: &Folder, args: &str) -> Output {
    folder.wetink(&format!("keys {args} {CONFIG}"))
}

/// The zone's part of `keys list --json`.
pub fn report(folder: &Folder) -> Value {
    serde_json::from_str::<Value>(&keys(folder, "list --json").success()).unwrap()[0].take()
}

/// Makes a key in `keys/`, and returns the path of its files without their extension.
pub fn dnssec_keygen(folder: &Folder, args: &str) -> String {
    std::fs::create_dir_all(folder.path("keys")).unwrap();
    let name = folder.run("dnssec-keygen", &format!("-q -K keys {args} {APEX}")).success();
    format!("keys/{}", name.trim())
}

/// Has another server make a key for `zone`, and copies its two files to `made/` in `folder`.
/// Returns their path without the extension.
pub fn key_from_another_server(folder: &Folder, zone: &str) -> String {
    let other = Server::with_zones(&[(zone, "")]).folder;
    let mut stem = String::new();
    for (path, content) in other.files_in("wetink-state/keys") {
        if !path.ends_with("state.toml") {
            stem = format!("made/{}", path.file_stem().unwrap().display());
            folder.write(format!("made/{}", path.file_name().unwrap().display()), content);
        }
    }
    stem
}

/// The DS of a key, as BIND derives it.
pub fn ds_of(folder: &Folder, stem: &str) -> String {
    folder.run("dnssec-dsfromkey", &format!("-2 {stem}.key")).success()
}

pub fn tag_of(stem: &str) -> u16 {
    stem.rsplit('+').next().unwrap().parse().unwrap()
}

/// The keys in the zone's DNSKEY RRset.
pub fn published(client: Client) -> Tags {
    let answers = client.tcp(&query(APEX, RecordType::DNSKEY)).answers;
    let keys = answers.iter().filter_map(Record::try_borrow::<DNSKEY>);
    keys.map(|key| key.data().calculate_key_tag().unwrap()).collect()
}

/// The keys that sign an RRset at the apex.
pub fn signers(client: Client, rtype: RecordType) -> Tags {
    signers_of(&client.tcp(&query(APEX, rtype)).answers)
}

pub fn signers_of<'r>(records: impl IntoIterator<Item = &'r Record>) -> Tags {
    let signatures = records.into_iter().filter_map(Record::try_borrow::<RRSIG>);
    signatures.map(|signature| signature.data().input().key_tag).collect()
}
