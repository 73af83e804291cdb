//! Zone files as operators bring them, and what `wetink check` says about them.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use crate::support::{RecordType::*, *};

const APEX: &str = "example.test";

fn check(text: impl AsRef<[u8]>, flags: &str) -> Output {
    let folder = Folder::new();
    folder.write("db", text);
    folder.wetink(&format!("check --zone db {flags}"))
}

/// The diagnostics that name a file.
fn reports(output: &str) -> Vec<&str> {
    output.split("\n\n").filter(|report| report.contains("--> ")).collect()
}

#[test]
fn one_run_shows_every_mistake_underlined_and_with_a_hint() {
    let mistakes = [
        ("error", "a A 192.0.2"),
        ("error", "www 300 IN"),
        ("error", "@ CNAME a"),
        ("warning", "m MX 10 mail.example.net"),
        ("error", "$INCLUDE absent"),
        ("error", "$INCLUDE db"),
        ("error", "$INCLUDE ."),
        ("error", "$GENERATE 1-2000000000 h$ TXT t"),
        ("warning", "other. TXT t"),
        ("warning", "kid NS ns.kid"),
        ("error", "t TXT ( open"),
    ];
    let text = zone(APEX, &mistakes.map(|(_, line)| line).join("\n"));
    for flags in ["", "--origin example.test"] {
        let output = check(&text, flags).failure(1);
        assert_eq!(reports(&output).len(), mistakes.len(), "{output}");
        for ((report, (severity, line)), number) in reports(&output).iter().zip(mistakes).zip(5..) {
            assert!(report.starts_with(severity), "{report}");
            assert_contains(report, &[&format!("db:{number}:"), line, "^", "help: "]);
        }
    }
}

#[test]
fn what_is_no_zone_is_refused_with_the_cause() {
    let folder = Folder::new();
    folder.write("empty", "");
    folder.write("binary", b"\x7fELF\x02\x01\0\x1b[2J");
    folder.write("mac", format!("; a comment\n{}", zone(APEX, "")).replace('\n', "\r"));
    for (file, cause) in [
        ("absent", "cannot read"),
        ("empty", "no SOA record"),
        (".", "directory"),
        ("/dev/zero", "longer than"),
        ("binary", "NUL"),
        ("mac", "carriage return"),
    ] {
        for flags in ["", "--origin example.test"] {
            let output = folder.wetink(&format!("check --zone {file} {flags}")).failure(1);
            assert_contains(&output, &[file, cause]);
            assert!(!output.contains(['\0', '\x1b', '\r']), "{output:?}");
        }
    }
}

#[test]
fn a_settings_file_in_another_form_gets_one_error_with_the_cause() {
    let settings = "# Ours\nstate-dir = \"state\"\n";
    for (text, cause) in [
        (settings.chars().flat_map(|letter| [letter, '\0']).collect(), "UTF-16"),
        (settings.replace('\n', "\r"), "carriage return"),
        (settings.replace(" =", "\u{a0}="), "U+00A0"),
    ] {
        let folder = Folder::new();
        folder.write("wetink.toml", text);
        let output = folder.wetink("check --config wetink.toml").failure(1);
        assert_eq!(reports(&output).len(), 1, "{output}");
        assert_contains(&output, &[cause]);
    }
}

#[test]
fn a_generated_mistake_is_shown_once_and_hides_no_other() {
    let comment = "x".repeat(100_000);
    let records = format!("$GENERATE 1-2000 h$.other. TXT t ; {comment}\nkid NS ns.kid");
    let output = check(zone(APEX, &records), "");
    assert_eq!((output.status, reports(&output.stderr).len()), (Some(0), 2));
    assert_contains(&output.stderr, &["outside the zone", "missing glue"]);
}

#[test]
fn includes_start_from_the_folder_of_the_zone_or_from_the_one_given() {
    let folder = Folder::new();
    folder.write("zones/db", zone(APEX, "$INCLUDE parts/outer\nafter TXT outer"));
    for base in ["zones", "elsewhere"] {
        folder.write(format!("{base}/parts/outer"), "$ORIGIN sub\n$INCLUDE parts/inner\n");
        folder.write(format!("{base}/parts/inner"), format!("from TXT {base}"));
    }
    for (flags, base) in [("", "zones"), ("--directory elsewhere", "elsewhere")] {
        let server = Server::start(&folder, &format!("--zone zones/db {flags}"));
        assert_eq!(server.client().lookup("from.sub.example.test.", TXT), [base]);
        assert_eq!(server.client().lookup("after.example.test.", TXT), ["outer"]);
    }
}

#[test]
#[ignore = "needs dnssec-keygen, dnssec-signzone and ldns-signzone"]
fn a_signed_zone_loads_with_one_warning_and_is_signed_anew() {
    let folder = Folder::new();
    let key = folder.run("dnssec-keygen", "-a 13 -f KSK example.test").success();
    let key = key.trim();
    folder.write("db", zone(APEX, "www A 192.0.2.1") + &folder.read(format!("{key}.key")));
    for (signer, args) in [
        ("dnssec-signzone", "-z -o example.test -f signed db".to_owned()),
        ("dnssec-signzone", "-z -3 - -o example.test -f signed db".to_owned()),
        ("ldns-signzone", format!("-f signed db {key}")),
        ("ldns-signzone", format!("-n -f signed db {key}")),
    ] {
        folder.run(signer, &args).success();
        let warnings = folder.wetink("check --zone signed").stderr;
        assert_eq!(warnings.matches("warning:").count(), 1, "{warnings}");
        assert_contains(&warnings, &["already signed"]);
        let server = Server::start(&folder, "--zone signed");
        let answers = server.client().ask("www.example.test.", A).answers;
        assert_eq!(answers.len(), 2, "one address and one signature");
        assert_signed(server.client(), "example.test.", &answers);
    }
}

#[test]
#[ignore = "needs named and dig"]
fn every_type_is_answered_as_bind_answers_it() {
    let folder = Folder::new();
    folder.write("db", include_str!("../zones/every-type.zone"));
    let server = Server::start(&folder, "--zone db");
    let (_process, bind) = start_bind(&folder);

    // BIND lists the questions, so a record that we fail to read is still asked for.
    let transfer = dig(bind, "example AXFR +noall +answer");
    let questions: BTreeSet<_> = transfer
        .lines()
        .map(|record| record.split_whitespace().collect::<Vec<_>>())
        .map(|fields| format!("-q {} -t {}\n", fields[0], fields[3]))
        .collect();
    assert!(questions.len() > 60, "{transfer}");
    let batch = folder.write("questions", String::from_iter(questions.clone()));
    let [ours, theirs] = [server.address, bind].map(|address| {
        let flags = "+norecurse +noall +answer +unknownformat";
        let answers = dig(address, &format!("{flags} -f {}", batch.display()));
        answers.lines().map(str::to_owned).collect::<BTreeSet<_>>()
    });
    assert!(theirs.len() >= questions.len(), "{theirs:?}");
    let different: Vec<_> = ours.symmetric_difference(&theirs).collect();
    assert!(different.is_empty(), "{different:#?}");
}

/// Serves the file `db` as the zone `example`, and sends no packet of its own.
fn start_bind(folder: &Folder) -> (Process, SocketAddr) {
    // BIND listens only on addresses that an interface has, which rules out a `Loopback`.
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let ip = address.ip();
    let port = address.port();
    folder.write(
        "named.conf",
        format!(
            r#"options {{
                listen-on port {port} {{ {ip}; }}; listen-on-v6 {{ none; }};
                recursion no; notify no; dnssec-validation no;
                pid-file none; session-keyfile none;
                check-integrity no; check-names primary ignore; allow-transfer {{ any; }};
            }};
            controls {{ }};
            zone "example" {{ type primary; file "db"; }};"#
        ),
    );
    // Debian leaves sbin out of an ordinary user's PATH.
    let program = Some("/usr/sbin/named").filter(|path| Path::new(path).exists());
    let mut process = folder.spawn(program.unwrap_or("named"), "-g -n 1 -c named.conf");
    process.wait_for_log("all zones loaded", 1);
    (process, address)
}

#[test]
fn a_key_of_a_private_algorithm_is_loaded_whatever_it_holds() {
    let server = Server::with_zones(&[("example.test", "k DNSKEY 256 3 253 AwEAAQ==")]);
    assert_contains(&server.command("dump").success(), &["256 3 253 AwEAAQ=="]);
}
