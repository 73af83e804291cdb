//! `frontend = "hickory"`.

use std::net::UdpSocket;

use hickory_proto::op::Message;

use crate::support::RecordType::*;
use crate::support::peers::{self, EVERY_TYPE, folder_with_tsig, signed_dig};
use crate::support::*;

const FLAGS: &str = "-c wetink.toml --frontend hickory --workers 1";

#[test]
#[ignore = "needs dig and delv"]
fn it_gives_the_records_of_the_native_front_end_and_they_validate() {
    let folder =
        folder_with_tsig("[[zone]]\nname = 'example'\nfile = 'zone'\nalgorithm = 'ED25519'");
    folder.write("zone", EVERY_TYPE);
    let owners = EVERY_TYPE.lines().filter(|line| line.starts_with(char::is_alphabetic));
    let names = owners.filter_map(|line| line.split_whitespace().next());
    let names = names.chain(["missing", "x.child", "x.moved"]);
    let questions: String = names.map(|name| format!("{name}.example ANY ")).collect();
    let answers = |server: &Server| {
        let args =
            format!("+notcp +noall +answer +authority +additional +unknownformat {questions}");
        dig(server.address, &args)
    };
    let mut native = Server::start(&folder, "-c wetink.toml");
    let wanted = answers(&native);
    native.stop();
    let server = Server::start(&folder, FLAGS);
    assert!(wanted.lines().count() > 60);
    assert_eq!(answers(&server), wanted);
    for question in ["missing.example A", "alias.example A", "example MX", "+tcp example SOA"] {
        assert_contains(&delv(server.address, &server.ds(), question), &["fully validated"]);
    }
    let text = dig(server.address, "+edns=1 +noednsnegotiation +nsid example SOA");
    assert_contains(&text, &["BADVERS"]);
    assert_contains(&dig(server.address, "+cookie example SOA"), &["(good)"]);
}

#[test]
fn a_udp_response_never_exceeds_the_size_that_its_client_takes() {
    let records: String = (0..13)
        .map(|n| {
            format!("child NS ns{n}.child\nns{n}.child A 192.0.2.{n}\nsrv SRV 0 0 {n} target\n")
        })
        .collect();
    let server = Server::start(&Folder::with_zones("", &[("example.test", &records)]), FLAGS);
    for (name, rtype) in [("x.child.example.test.", A), ("srv.example.test.", SRV)] {
        let whole = server.client().tcp(&query(name, rtype));
        for size in (512..1232).step_by(7) {
            let mut request = query(name, rtype);
            request.edns.as_mut().unwrap().set_max_payload(size);
            let octets = server.client().udp_raw(&request.to_vec().unwrap()).unwrap();
            assert!(octets.len() <= size.into());
            let response = Message::from_vec(&octets).unwrap();
            let count = |message: &Message| message.answers.len() + message.authorities.len();
            assert_eq!(count(&response), if response.truncation { 0 } else { count(&whole) });
        }
    }
}

#[test]
#[ignore = "needs dig and nsupdate"]
fn updates_and_tsig_work() {
    let folder = folder_with_tsig("");
    folder.add_zone("example.test", "", "allow-update = [{ tsig = 'fleet' }]");
    let server = Server::start(&folder, FLAGS);
    peers::update(server.address, "example.test", "add new.example.test 60 MX 1 example.test");
    for transport in ["+notcp", "+tcp"] {
        let text = signed_dig(server.address, &format!("{transport} +dnssec new.example.test MX"));
        assert_contains(&text, &["ANSWER: 2", "TSIG"]);
    }
    assert_contains(
        &dig(server.address, "-y hmac-sha256:fleet:d3Jvbmc= example.test"),
        &["BADSIG"],
    );
}

#[test]
#[ignore = "needs a network namespace"]
fn it_keeps_the_rate_limit() {
    in_private_network(|| {
        ip("address add 192.0.2.7/32 dev lo");
        let settings = "[rate-limit]\nresponses-per-second = 1\nslip = 1";
        let server = Server::start(&Folder::with_zones(settings, &[("example.test", "")]), FLAGS);
        let socket = UdpSocket::bind("192.0.2.7:0").unwrap();
        let is_truncated = |_| {
            let request = query("example.test.", SOA).to_vec().unwrap();
            socket.send_to(&request, server.address).unwrap();
            let mut response = [0; 1232];
            socket.recv(&mut response).unwrap();
            response[2] & 2 != 0
        };
        assert!((0..20).any(is_truncated));
    });
}

#[test]
fn a_setting_that_it_cannot_honour_is_refused_by_name() {
    let cases = [
        ("proxy-protocol-from = ['10.0.0.0/8']", "`proxy-protocol-from`"),
        ("allow-transfer = ['127.0.0.1']", "`allow-transfer` of example.test."),
        ("[tcp]\nmax-connections = 2048", "`tcp.max-connections`"),
        ("[tcp]\nmax-per-client = 3", "`tcp.max-per-client`"),
        ("[dnstap]\nfile = 'tap'", "`dnstap`"),
    ];
    let mut server = Server::start(&Folder::with_zones("", &[("example.test", "")]), FLAGS);
    let original = server.folder.read("wetink.toml");
    for (setting, name) in cases {
        let settings = format!("frontend = 'hickory'\n{setting}");
        let folder = Folder::with_zones(&settings, &[("example.test", "")]);
        for command in ["check", "serve --listen 127.0.0.1:0"] {
            assert_contains(
                &folder.wetink(&format!("{command} -c wetink.toml")).failure(1),
                &[name],
            );
        }
        server.folder.write("wetink.toml", format!("{setting}\n{original}"));
        assert_contains(&server.reload().unwrap_err(), &[name]);
    }
}

#[test]
fn a_reload_refuses_settings_that_the_next_start_would() {
    let folder = Folder::with_zones("allow-transfer = ['127.0.0.1']", &[("example.test", "")]);
    let mut server = Server::start(&folder, "-c wetink.toml");
    folder.write("wetink.toml", format!("frontend = 'hickory'\n{}", folder.read("wetink.toml")));
    assert_contains(&server.reload().unwrap_err(), &["`allow-transfer`"]);
}
