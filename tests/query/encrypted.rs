//! DNS over TLS, QUIC and HTTPS.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use crate::support::peers::{EVERY_TYPE, SECRET, folder_with_tsig, many_records};
use crate::support::*;

const TLS: u16 = 10853;
const HTTPS: u16 = 10443;
/// kdig's option for each transport, and its port.
const TRANSPORTS: [(&str, u16); 4] =
    [("+tls", TLS), ("+quic", TLS), ("+https", HTTPS), ("+https-get", HTTPS)];

struct Encrypted {
    server: Server,
    loopback: Loopback,
}

impl Encrypted {
    /// Serves `example.` from `file`, with the certificate `first`. `settings` follow the zone's.
    fn start(file: &str, settings: &str) -> Self {
        let loopback = Loopback::new();
        let tls = loopback.port(TLS);
        let https = loopback.port(HTTPS);
        let folder = folder_with_tsig(&format!(
            "[encrypted]\ncertificate = 'live.crt'\nkey = 'live.key'\n\
             tls = ['{tls}']\nquic = ['{tls}']\nhttps = ['{https}']\n\
             [[zone]]\nname = 'example'\nfile = 'example.zone'\n{settings}"
        ));
        folder.write("example.zone", file);
        issue(&folder, "first");
        Self { server: Server::start(&folder, "-c wetink.toml --workers 1"), loopback }
    }

    fn small(settings: &str) -> Self {
        Self::start(&zone("example", "www A 192.0.2.1"), settings)
    }

    fn kdig(&self, address: SocketAddr, args: &str) -> Output {
        let ip = address.ip();
        let port = address.port();
        self.server.folder.run("kdig", &format!("@{ip} -p {port} +timeout=20 +retry=0 {args}"))
    }

    fn trusting(&self, certificate: &str, (option, port): (&str, u16), args: &str) -> Output {
        let trust = format!("+tls-ca={certificate}.crt +tls-hostname=ns.example");
        self.kdig(self.loopback.port(port), &format!("{trust} {option} {args}"))
    }

    #[track_caller]
    fn ask(&self, transport: (&str, u16), args: &str) -> String {
        let output = self.trusting("first", transport, args);
        // kdig only warns of a bad TSIG.
        assert_eq!(output.stderr.trim(), "", "{transport:?}: {}", output.stdout);
        output.success()
    }
}

/// Makes a certificate, and puts it where the server looks.
fn issue(folder: &Folder, name: &str) {
    let request = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -addext subjectAltName=DNS:ns.example -keyout live.key -out live.crt"
    );
    folder.run("openssl", &request).success();
    folder.write(format!("{name}.crt"), folder.read("live.crt"));
}

fn records(text: &str) -> BTreeSet<&str> {
    text.lines().filter(|line| !line.is_empty() && !line.starts_with(';')).collect()
}

#[test]
#[ignore = "needs kdig and openssl"]
fn kdig_gets_signed_nxdomains_over_tls_quic_and_https() {
    let encrypted = Encrypted::small("");
    for (index, transport) in TRANSPORTS.into_iter().enumerate() {
        let text = encrypted.ask(transport, &format!("+dnssec missing{index}.example A"));
        assert_contains(&text, &["status: NXDOMAIN", "RRSIG\tNSEC", "RRSIG\tSOA"]);
    }
}

#[test]
#[ignore = "needs kdig, delv and openssl"]
fn every_type_has_the_same_data_and_valid_signature_as_over_udp() {
    let encrypted = Encrypted::start(EVERY_TYPE, "allow-transfer = ['127.0.0.0/8']");
    let address = encrypted.server.address;
    let ds = encrypted.server.ds();
    let listing = encrypted.kdig(address, "+generic +noall +answer example AXFR").success();
    let question = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let is_glue = fields[0].ends_with("child.example.") && fields[3] != "TYPE43";
        (!is_glue).then(|| format!("-q {} -t {} ", fields[0], fields[3]))
    };
    let questions: BTreeSet<_> = records(&listing).into_iter().filter_map(question).collect();
    assert!(questions.len() > 60, "{listing}");

    let args = format!(
        "+keepopen +dnssec +generic +noall +answer {}",
        String::from_iter(questions.clone())
    );
    let plain = encrypted.kdig(address, &args).success();
    assert!(plain.matches("TYPE46").count() >= questions.len(), "{plain}");
    // Signatures are cached, so delv validates the same signatures that are compared here.
    for question in &questions {
        assert_contains(&delv(address, &ds, question), &["; fully validated"]);
    }
    for transport in TRANSPORTS {
        let text = encrypted.ask(transport, &args);
        let plain = records(&plain);
        let encrypted = records(&text);
        let different: Vec<_> = plain.symmetric_difference(&encrypted).collect();
        assert!(different.is_empty(), "{transport:?}: {different:#?}");
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn responses_carry_a_valid_tsig_and_a_wrong_secret_is_refused() {
    let encrypted = Encrypted::small("");
    for transport in TRANSPORTS {
        for (name, status) in [("www", "status: NOERROR"), ("missing", "status: NXDOMAIN")] {
            let args = format!("-y hmac-sha256:fleet:{SECRET} +dnssec {name}.example A");
            assert_contains(&encrypted.ask(transport, &args), &[status, "TSIG PSEUDOSECTION"]);
        }
        let forged =
            encrypted.trusting("first", transport, "-y hmac-sha256:fleet:d3Jvbmc= www.example A");
        assert_contains(&forged.stdout, &["BADSIG", "ANSWER: 0"]);
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn the_true_client_address_is_the_one_that_counts() {
    let mut encrypted = Encrypted::small("");
    let folder = encrypted.server.folder.clone();
    folder.write("wetink.toml", format!("log-queries = true\n{}", folder.read("wetink.toml")));
    encrypted.server.reload().unwrap();
    for transport in TRANSPORTS {
        encrypted.ask(transport, "-b 127.0.0.7 www.example A");
    }
    let seen = ["tls", "quic", "https"].map(|name| format!("client=127.0.0.7 transport={name}"));
    encrypted.server.wait_for_log(&seen.each_ref().map(String::as_str));
}

#[test]
#[ignore = "needs kdig, curl and openssl"]
fn an_update_over_https_is_judged_by_the_address_of_its_client() {
    let encrypted = Encrypted::small("allow-update = ['127.0.0.7']");
    let folder = &encrypted.server.folder;
    let https = encrypted.loopback.port(HTTPS);
    let mut update = query("example.", RecordType::SOA);
    update.metadata.op_code = hickory_proto::op::OpCode::Update;
    update.add_authority(mock_primary::txt("new.example.", "text"));
    folder.write("update", update.to_vec().unwrap());
    let send_from = |client: &str| {
        let args = format!(
            "-q -sSf --noproxy * --cacert first.crt --connect-to ::{https} --interface {client} \
             -H content-type:application/dns-message -H accept:application/dns-message \
             --data-binary @update -o reply https://ns.example/dns-query"
        );
        folder.run("curl", &args).success();
        let rcode = std::fs::read(folder.path("reply")).unwrap()[3] & 15;
        (rcode, encrypted.server.client().lookup("new.example.", RecordType::TXT).len())
    };
    assert_eq!(send_from("127.0.0.1"), (ResponseCode::Refused.low(), 0));
    assert_eq!(send_from("127.0.0.7"), (ResponseCode::NoError.low(), 1));
}

#[test]
#[ignore = "needs kdig and openssl"]
fn a_zone_transfers_over_tls_to_those_who_may_have_it() {
    let rules = "allow-transfer = [{ tsig = 'fleet', address = '127.0.0.7' }]";
    let encrypted = Encrypted::start(&zone("example", &many_records()), rules);
    let signed = format!("-y hmac-sha256:fleet:{SECRET}");
    let text = encrypted.ask(TRANSPORTS[0], &format!("-b 127.0.0.7 {signed} example AXFR"));
    assert_eq!(text.matches("one of a great many").count(), 3000);
    for transport in TRANSPORTS {
        for who in ["-b 127.0.0.7", &signed] {
            let output = encrypted.trusting("first", transport, &format!("{who} example AXFR"));
            assert_contains(&output.stderr, &["server replied with error"]);
            assert!(!output.stdout.contains("great many"), "{transport:?}");
        }
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn a_reload_replaces_the_certificate_unless_the_new_one_is_broken() {
    let mut encrypted = Encrypted::small("");
    let folder = encrypted.server.folder.clone();
    let assert_second = |encrypted: &Encrypted| {
        for transport in TRANSPORTS {
            let text = encrypted.trusting("second", transport, "www.example A").success();
            assert_contains(&text, &["192.0.2.1"]);
        }
    };
    issue(&folder, "second");
    assert_eq!(encrypted.trusting("second", TRANSPORTS[0], "www.example A").status, Some(1));
    encrypted.server.reload().unwrap();
    assert_second(&encrypted);
    let broken = [(folder.read("first.crt"), "cannot be used"), ("junk".into(), "no certificate")];
    for (certificate, cause) in broken {
        folder.write("live.crt", certificate);
        assert_contains(&folder.wetink("reload -c wetink.toml").failure(1), &[cause]);
        assert_second(&encrypted);
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn stalled_tls_and_https_connections_make_room_for_new_ones() {
    for transport in [TRANSPORTS[0], TRANSPORTS[2]] {
        let encrypted = Encrypted::small("[tcp]\nmax-connections = 3\nidle-timeout = '1h'");
        let open = |client| Connection::open(encrypted.loopback.port(transport.1), client);
        let mut stalled: Vec<_> = (1..=8).map(open).collect();
        stalled[..5].iter_mut().for_each(Connection::assert_closed);
        assert_contains(&encrypted.ask(transport, "www.example A"), &["192.0.2.1"]);
        stalled[5].assert_closed();
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn bad_handshakes_add_nothing_to_the_log() {
    let mut encrypted = Encrypted::small("");
    encrypted.server.process.wait_for_log("(UDP and TCP)", 1);
    let before = encrypted.server.log();
    issue(&encrypted.server.folder, "other");
    for transport in TRANSPORTS {
        assert_eq!(
            encrypted.trusting("other", transport, "www.example A").status,
            Some(1),
            "{transport:?}"
        );
        for _ in 0..20 {
            Connection::open(encrypted.loopback.port(transport.1), 1)
                .write(b"this is no handshake\r\n");
        }
        encrypted.ask(transport, "www.example A");
    }
    let logged = encrypted.server.stop().stderr.split_off(before.len());
    assert!(logged.lines().next().unwrap().contains("stopping"), "{logged}");
}
