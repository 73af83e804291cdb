//! The real octoDNS and certbot, which `tests/run` installs.

use std::path::Path;

use super::*;

fn client(name: &str) -> String {
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/api-clients/bin").join(name);
    assert!(path.exists(), "{} is missing; `tests/run` installs it", path.display());
    path.display().to_string()
}

const OCTODNS_RECORDS: &str = r#"
'':
  - { type: ALIAS, value: www.example.test. }
  - { type: CAA, values: [{ flags: 0, tag: issue, value: 'ca.example; policy=ev' }] }
  - { type: MX, values: [{ preference: 10, exchange: mail.example.test. }] }
  - { type: NS, values: [ns1.invalid., ns2.invalid.] }
  - { type: TXT, values: ['v=spf1 -all', 'a\; b', 'LONG'] }
'*.wild': { type: A, value: 192.0.2.7 }
_443._tcp.www:
  type: TLSA
  value: { certificate_usage: 3, selector: 1, matching_type: 1, certificate_association_data: DIGEST }
_sip._udp: { type: SRV, value: { priority: 1, weight: 2, port: 5060, target: www.example.test. } }
alias: { type: CNAME, value: www.example.test. }
child:
  - { type: DS, value: { key_tag: 1, algorithm: 13, digest_type: 2, digest: DIGEST } }
  - { type: NS, value: ns.invalid. }
enum:
  type: NAPTR
  value: { order: 1, preference: 2, flags: U, service: E2U+sip, regexp: '!^.*$!sip:a@b!', replacement: . }
mail: { type: AAAA, value: '2001:db8::25' }
pointer: { type: PTR, value: www.example.test. }
www:
  - { type: A, values: [192.0.2.1, 192.0.2.2] }
  - type: HTTPS
    value: { svcpriority: 1, targetname: ., svcparams: { alpn: [h2, h3], port: 8443, ipv4hint: [192.0.2.1] } }
  - type: LOC
    value: { lat_degrees: 52, lat_minutes: 22, lat_seconds: 23.5, lat_direction: N, long_degrees: 4,
             long_minutes: 53, long_seconds: 32, long_direction: E, altitude: -2, size: 1,
             precision_horz: 10000, precision_vert: 10 }
  - { type: SSHFP, value: { algorithm: 4, fingerprint_type: 2, fingerprint: DIGEST } }
"#;

#[test]
#[ignore = "needs octoDNS and unshare"]
fn octodns_creates_a_zone_changes_it_and_then_finds_nothing_to_do() {
    in_private_network(|| {
        let ApiServer { server, api, .. } = ApiServer::start("");
        let folder = &server.folder;
        let settings = format!(
            "providers:\n  \
               files: {{ class: octodns.provider.yaml.YamlProvider, directory: ., enforce_order: false, \
                         escaped_semicolons: true }}\n  \
               wetink: {{ class: octodns_powerdns.PowerDnsProvider, host: {}, api_key: {KEY}, notify: true }}\n\
             zones:\n  example.test.: {{ sources: [files], targets: [wetink] }}\n",
            api.address.ip()
        );
        folder.write("octodns.yaml", settings);
        let records =
            OCTODNS_RECORDS.replace("LONG", &"k".repeat(600)).replace("DIGEST", &"ab".repeat(32));
        let changed = records.replace("192.0.2.2", "192.0.2.3").replace("\nalias:", "\nrenamed:");
        for (records, second) in [(records, "192.0.2.2"), (changed, "192.0.2.3")] {
            folder.write("example.test.yaml", records);
            let sync = || {
                let args = "--config-file octodns.yaml --doit --force";
                folder.run(&client("octodns-sync"), args).stderr_after(0)
            };
            sync();
            assert_eq!(
                server.client().lookup("example.test", RecordType::A),
                ["192.0.2.1", second]
            );
            assert_contains(&sync(), &["No changes were planned"]);
        }
        assert_eq!(server.client().lookup("alias.example.test", RecordType::CNAME), [""; 0]);
    });
}

#[test]
#[ignore = "needs certbot, Pebble, openssl and unshare"]
fn certbot_gets_a_wildcard_certificate_with_a_limited_key() {
    in_private_network(|| {
        let key = "[api-key.acme]\nkey-file = 'acme.key'\nzones = ['example.com']";
        let folder = Folder::with_zones(key, &[("example.com", "")]);
        folder.write("acme.key", "acme-secret");
        let ApiServer { server, api, .. } = ApiServer::start_in(&folder);

        let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.crt";
        folder.run("openssl", request).success();
        let pebble = json!({ "pebble": {
            "listenAddress": "127.0.0.1:14000", "certificate": "ca.crt", "privateKey": "ca.key",
            "httpPort": 5002, "tlsPort": 5001,
        }});
        folder.write("pebble.json", pebble.to_string());
        let args = format!(
            "PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 pebble -config pebble.json -dnsserver {}",
            server.address
        );
        let ca = folder.spawn("env", &args);
        wait_until("the CA", || ca.printed().contains("ACME directory available"));

        let credentials = format!(
            "dns_pdns_endpoint = http://{}\ndns_pdns_api_key = acme-secret\n\
             dns_pdns_server_id = localhost\ndns_pdns_disable_notify = false\n",
            api.address
        );
        folder.write("pdns.ini", credentials);
        let args = format!(
            "-i HOME=. {} certonly -n --agree-tos --register-unsafely-without-email --no-verify-ssl \
             --server https://127.0.0.1:14000/dir --config-dir . --work-dir . --logs-dir . \
             -a dns-pdns --dns-pdns-credentials pdns.ini --dns-pdns-propagation-seconds 0 \
             -d example.com -d *.example.com -d deep.www.example.com",
            client("certbot")
        );
        folder.run("env", &args).success();
        assert!(folder.path("live/example.com/fullchain.pem").exists());
        assert_contains(&server.log(), &["api_key=acme"]);
        assert!(!server.command("dump").success().contains("_acme-challenge"));
    });
}
