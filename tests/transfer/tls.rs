//! Transfers over TLS (RFC 9103), and TSIG keys in BIND's files.

use std::net::SocketAddr;

use crate::support::peers::{
    Program, SECRET, SIGNER, assert_same_zone, folder_with_tsig, many_records, signer, update,
    wait_for_serial,
};
use crate::support::updates::{CONFIG, zone_folder};
use crate::support::{
    Folder, Loopback, RecordType, ResponseCode, Server, assert_contains, dig, framed,
    in_private_network, query, wait_until, zone,
};

const APEX: &str = "example.test.";
const PORT: u16 = 10853;

/// A folder with two CAs, `ca` and `other`, and two certificates for `ns.example`: `issued`, which
/// is from `ca`, and the self-signed `own`.
fn certificates() -> Folder {
    let folder = Folder::new();
    let for_server = "-addext subjectAltName=DNS:ns.example";
    let by_ca = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
    for (name, more) in [
        ("ca", String::new()),
        ("other", String::new()),
        ("own", for_server.to_owned()),
        ("issued", format!("{for_server} {by_ca}")),
    ] {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
             -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"
        );
        folder.run("openssl", request.trim_end()).success();
    }
    folder
}

fn file(folder: &Folder, name: &str) -> String {
    folder.path(name).display().to_string()
}

/// The settings of a primary that transfers only over TLS, and only with the key `fleet`.
fn tls_primary(certificates: &Folder, name: &str, address: SocketAddr) -> Folder {
    let folder = folder_with_tsig(&format!(
        "[encrypted]\ncertificate = '{0}.crt'\nkey = '{0}.key'\ntls = ['{address}']\n\
         [[zone]]\nname = '{APEX}'\nfile = 'db'\nallow-transfer = [{{ tsig = 'fleet', tls = true }}]",
        file(certificates, name)
    ));
    folder.write("db", zone("example.test", "www TXT text"));
    folder
}

fn tls_secondary(primary: SocketAddr, name: &str, ca_file: &str) -> Folder {
    folder_with_tsig(&format!(
        "[[zone]]\nname = '{APEX}'\ngenerate-keys = true\nallow-transfer = [{{ tsig = 'fleet' }}]\n\
         primaries = [{{ address = '{primary}', tsig = 'fleet', tls-name = '{name}', \
         ca-file = '{ca_file}' }}]"
    ))
}

#[test]
#[ignore = "needs unshare, ip, openssl and BIND"]
fn a_zone_follows_bind_over_tls() {
    in_private_network(|| {
        let certificates = certificates();
        let tls = format!(
            "tls own {{ cert-file \"{0}.crt\"; key-file \"{0}.key\"; }};",
            file(&certificates, "issued")
        );
        let listen = format!("options {{ listen-on port {PORT} tls own {{ 127.0.0.1; }};");
        let text = zone("example.test", &many_records());
        let bind = Program::Bind.start_with(&[(APEX, Some(&text))], |settings| {
            tls + &settings.replace("options {", &listen)
        });
        let address = (bind.address.ip(), PORT).into();
        let server = signer(&tls_secondary(address, "ns.example", &file(&certificates, "ca.crt")));
        wait_for_serial(SIGNER, APEX, 1);
        update(bind.address, APEX, "add new.example.test 60 TXT more");
        wait_for_serial(SIGNER, APEX, 2);
        assert_same_zone(APEX, [SIGNER, bind.address]);
        server.wait_for_log(&[&format!("transferred by IXFR from {address}")]);
    });
}

#[test]
#[ignore = "needs unshare, ip, openssl and BIND"]
fn bind_takes_a_zone_that_is_only_sent_over_tls() {
    in_private_network(|| {
        let certificates = certificates();
        let _server = signer(&tls_primary(&certificates, "issued", (SIGNER.ip(), PORT).into()));
        let tls = format!(
            "tls strict {{ ca-file \"{}\"; remote-hostname \"ns.example\"; }};",
            file(&certificates, "ca.crt")
        );
        let plain = format!("port {} key fleet", SIGNER.port());
        let bind = Program::Bind.start_with(&[(APEX, None)], |settings| {
            tls + &settings.replace(&plain, &format!("port {PORT} key fleet tls strict"))
        });
        wait_for_serial(bind.address, APEX, 1);
    });
}

#[test]
#[ignore = "needs openssl"]
fn a_primarys_certificate_must_be_trusted_and_have_its_name() {
    let certificates = certificates();
    for (presented, trusted, name, error) in [
        ("issued", "ca", "ns.example", None),
        ("own", "own", "ns.example", None),
        ("issued", "ca", "wrong.example", Some("not valid for name")),
        ("own", "own", "wrong.example", Some("not valid for name")),
        ("issued", "other", "ns.example", Some("UnknownIssuer")),
        ("own", "ca", "ns.example", Some("invalid peer certificate")),
    ] {
        let loopback = Loopback::new();
        let address = loopback.port(PORT);
        let _primary = Server::start(&tls_primary(&certificates, presented, address), CONFIG);
        let ca_file = file(&certificates, &format!("{trusted}.crt"));
        let server = Server::start(&tls_secondary(address, name, &ca_file), CONFIG);
        let has_zone = || server.client().lookup("www.example.test.", RecordType::TXT) == ["text"];
        match error {
            None => wait_until("the transfer", has_zone),
            Some(error) => {
                server.wait_for_log(&["TLS has failed", error]);
                assert!(!has_zone());
            }
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_rule_with_tls_needs_version_1_3_and_the_alpn() {
    let loopback = Loopback::new();
    let address = loopback.port(PORT);
    let certificates = certificates();
    let folder = tls_primary(&certificates, "own", address);
    folder.write(
        "wetink.toml",
        folder.read("wetink.toml").replace("tsig = 'fleet',", "address = '127.0.0.0/8',"),
    );
    let server = Server::start(&folder, CONFIG);
    let request = query(APEX, RecordType::AXFR);
    assert_eq!(server.client().tcp(&request).response_code, ResponseCode::Refused);
    folder.write("request", framed(&request.to_vec().unwrap()));
    for (flags, code) in [("-tls1_3 -alpn dot", "0"), ("-tls1_3", "5"), ("-tls1_2 -alpn dot", "5")]
    {
        // The response code is the low half of the sixth octet, after the length.
        let script = format!(
            "openssl s_client -quiet -connect {address} {flags} <request >response 2>/dev/null &\n\
             for _ in $(seq 200); do [ -s response ] || sleep 0.1; done\n\
             kill $!; od -An -tx1 -j5 -N1 response; rm response"
        );
        folder.write("ask", script);
        let octet = folder.run("sh", "ask").success();
        assert!(octet.trim().ends_with(code), "{flags}: {octet}");
    }
}

#[test]
fn a_peer_with_tls_needs_both_settings() {
    for (fields, missing) in [("tls-name = 'ns.example'", "ca-file"), ("ca-file = 'x'", "tls-name")]
    {
        let folder = zone_folder(&format!("notify = [{{ address = '127.0.0.1', {fields} }}]"), "");
        assert_contains(&folder.wetink(&format!("check {CONFIG}")).failure(1), &[missing]);
    }
}

#[test]
#[ignore = "needs tsig-keygen and dig"]
fn a_key_can_come_from_tsig_keygen() {
    let settings = "allow-transfer = [{ tsig = 'made' }]\n[tsig.made]\nsecret-file = 'made.key'";
    let folder = zone_folder(settings, "");
    folder.write("made.key", folder.run("tsig-keygen", "-a hmac-sha384 made").success());
    let server = Server::start(&folder, CONFIG);
    let text = dig(server.address, &format!("-k {} {APEX} AXFR", file(&folder, "made.key")));
    assert_contains(&text, &["XFR size: 3 records", "hmac-sha384"]);

    folder.append("wetink.toml", "algorithm = 'hmac-sha256'");
    assert_contains(&server.command("check").failure(1), &["hmac-sha384"]);
    folder
        .write("made.key", format!("key other {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};"));
    let error = server.command("check").failure(1);
    assert!(error.contains("no key named made.") && !error.contains(SECRET), "{error}");
}
