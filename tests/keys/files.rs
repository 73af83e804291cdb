//! Keys on disk.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use data_encoding::BASE64;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair};

use crate::support::{RecordType::*, *};

const ZONE: (&str, &str) = ("example.test", "www A 192.0.2.1");
const KEYS: &str = "wetink-state/keys/example.test";
const SERVE: &str = "serve --config wetink.toml --listen 127.0.0.1:0";

fn key_files(folder: &Folder) -> BTreeMap<PathBuf, String> {
    let paths = fs::read_dir(folder.path(KEYS)).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), folder.read(path))).collect()
}

/// The `.key` and `.private` files of the zone's only key.
fn pair(folder: &Folder) -> [PathBuf; 2] {
    let paths = key_files(folder).into_keys().filter(|path| !path.ends_with("state.toml"));
    paths.collect::<Vec<_>>().try_into().unwrap()
}

fn secret(folder: &Folder) -> String {
    let text = folder.read(&pair(folder)[1]);
    text.lines().find_map(|line| line.strip_prefix("PrivateKey: ")).unwrap().to_owned()
}

fn folder_with_a_key() -> Folder {
    Server::with_zones(&[ZONE]).folder
}

#[test]
fn the_first_start_makes_a_private_key_and_logs_its_ds() {
    let mut server = Server::with_zones(&[ZONE]);
    let ds = server.ds();
    let [_, private] = pair(&server.folder);
    let tag = ds.split(' ').nth(3).unwrap();
    assert!(ds.starts_with(&format!("example.test. IN DS {tag} 13 2 ")), "{ds}");
    assert!(private.ends_with(format!("Kexample.test.+013+{tag:0>5}.private")));
    assert_eq!(private.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    server.wait_for_log(&[&ds]);
    assert!(!server.stop().stderr.contains(&secret(&server.folder)));
}

#[test]
fn a_restart_keeps_the_key() {
    let mut server = Server::with_zones(&[ZONE]);
    let state = |server: &Server| {
        (server.client().lookup("example.test.", DNSKEY), server.ds(), key_files(&server.folder))
    };
    let before = state(&server);
    assert_eq!(before.0.len(), 1);
    server.restart();
    assert!(state(&server) == before, "the key has changed");
}

#[test]
#[ignore = "needs dnssec-dsfromkey and dnssec-signzone"]
fn bind_derives_the_same_ds_from_the_key_and_signs_with_it() {
    let server = Server::with_zones(&[ZONE]);
    let folder = &server.folder;
    let [public, _] = pair(&server.folder);
    let key = format!("{KEYS}/{}", public.file_name().unwrap().display());
    assert_eq!(folder.run("dnssec-dsfromkey", &format!("-2 {key}")).success(), server.ds());
    folder.write("db", zone(ZONE.0, &folder.read(public)));
    // It verifies its own signatures, so both halves must have been read right.
    folder.run("dnssec-signzone", &format!("-z -o example.test db {key}")).success();
    assert_contains(&folder.read("db.signed"), &["RRSIG\tSOA 13"]);
}

/// BIND writes the scalar as a number, so one key in 256 has fewer than 32 octets.
#[test]
fn a_key_whose_leading_zero_is_left_out_signs() {
    let generate = || EcdsaKeyPair::generate_pkcs8(&P256, &SystemRandom::new()).unwrap();
    // ring's PKCS#8 has the scalar at a fixed place, and ends with the public point.
    let pkcs8 = std::iter::repeat_with(generate).find(|pkcs8| pkcs8.as_ref()[36] == 0).unwrap();
    let scalar = &pkcs8.as_ref()[37..68];
    let point = pkcs8.as_ref().last_chunk::<64>().unwrap();
    let scalar = BASE64.encode(scalar);
    let point = BASE64.encode(point);
    let folder = Folder::with_zones("keys = 'keys'", &[ZONE]);
    let stem = "keys/Kexample.test.+013+00000";
    folder.write(format!("{stem}.key"), format!("example.test. IN DNSKEY 257 3 13 {point}\n"));
    let header = "Private-key-format: v1.3\nAlgorithm: 13 (ECDSAP256SHA256)";
    folder.write(format!("{stem}.private"), format!("{header}\nPrivateKey: {scalar}\n"));

    let server = Server::start(&folder, "--config wetink.toml");
    let client = server.client();
    assert_eq!(client.lookup("example.test.", DNSKEY), [format!("257 3 13 {point}")]);
    assert_signed(client, "example.test.", &client.ask("www.example.test.", A).answers);
}

#[test]
fn a_damaged_key_stops_the_start_untouched_and_unquoted() {
    let folder = folder_with_a_key();
    let other = folder_with_a_key();
    let [public, private] = pair(&folder);
    let secret = secret(&folder);
    let sound = key_files(&folder);
    let text = folder.read(&private);
    for (damage, path, content) in [
        ("empty", &private, Some(String::new())),
        ("cut short", &private, Some(text[..text.find(&secret).unwrap() + 24].to_owned())),
        ("not base64", &private, Some(text.replace(&secret, &format!("{secret}!")))),
        ("of another key", &private, Some(other.read(&pair(&other)[1]))),
        ("absent", &private, None),
        ("absent", &public, None),
        ("holding the secret", &public, Some(text.clone())),
    ] {
        match content {
            Some(content) => fs::write(path, content).unwrap(),
            None => fs::remove_file(path).unwrap(),
        }
        let name = path.file_name().unwrap().to_str().unwrap();
        let damaged = key_files(&folder);
        let error = folder.wetink(SERVE).failure(1);
        assert_contains(&error, &["the key file", name]);
        assert!(!error.contains(&secret[..16]), "{name} {damage}: the secret was logged");
        assert!(key_files(&folder) == damaged, "{name} {damage}: the files were changed");
        folder.write(path, &sound[path]);
    }
}

#[test]
fn without_generate_keys_a_missing_key_stops_the_start() {
    let folder = Folder::with_zones("generate-keys = false", &[ZONE]);
    assert_contains(&folder.wetink(SERVE).failure(1), &["has no key", KEYS, "generate-keys"]);
    assert!(!folder.path(KEYS).exists());
}
