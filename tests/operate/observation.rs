//! Metrics, health and logs.

use std::net::UdpSocket;

use hickory_proto::op::Query;
use hickory_proto::rr::Name;
use serde_json::Value;

use crate::support::{RecordType::*, *};

const WWW: &str = "www A 192.0.2.1";
const BROKEN: &str = "www A 192.0.2.999";

struct Monitored {
    server: Server,
    http: Http,
}

impl Monitored {
    fn start(settings: &str, zones: &[(&str, &str)]) -> Self {
        let http = Http::new();
        let folder = Folder::with_zones(&format!("{settings}\n{}", http.settings()), zones);
        Self { server: Server::start(&folder, "-c wetink.toml"), http }
    }
}

fn ask_with_a_newline(server: &Server) {
    let mut message = query("one.test.", A);
    let name = Name::from_labels([&b"x\nforged \"line\x1b"[..], b"one", b"test"]).unwrap();
    message.queries = vec![Query::query(name, A)];
    assert_eq!(server.client().udp(&message).response_code, ResponseCode::NXDomain);
}

#[test]
fn metrics_count_what_was_asked_and_hold_no_text_of_a_client() {
    let monitored = Monitored::start("", &[("one.test", WWW), ("two.test", BROKEN)]);
    let client = monitored.server.client();
    for name in ["www.one.test.", "www.one.test.", "telltale.one.test.", "telltale.invalid."] {
        client.ask(name, A);
    }
    client.tcp(&query("telltale2.one.test.", A));
    // A response may be sent before it is counted.
    wait_until("five latencies", || monitored.http.metric("latency_seconds_count") >= 5.0);
    for (series, value) in [
        (r#"questions_total{transport="udp"}"#, 4.0),
        (r#"questions_total{transport="tcp"}"#, 1.0),
        (r#"responses_total{rcode="NOERROR"}"#, 2.0),
        (r#"responses_total{rcode="NXDOMAIN"}"#, 2.0),
        (r#"responses_total{rcode="REFUSED"}"#, 1.0),
        (r#"latency_seconds_bucket{le="+Inf"}"#, 5.0),
        (r#"zone_up{zone="one.test."}"#, 1.0),
        (r#"zone_up{zone="two.test."}"#, 0.0),
        (r#"zone_serial{zone="one.test."}"#, 1.0),
    ] {
        assert_eq!(monitored.http.metric(series), value, "{series}");
    }
    assert!(monitored.http.metric(r#"signatures_total{source="fresh"}"#) >= 2.0);
    assert!(monitored.http.metric(r#"signatures_total{source="cached"}"#) >= 1.0);
    let page = monitored.http.metrics();
    assert!(!page.contains("telltale") && !page.contains("127.0.0.1"), "{page}");
}

#[test]
#[ignore = "needs python3-prometheus-client"]
fn the_strict_parser_of_prometheus_reads_the_metrics() {
    const SCRIPT: &str = "from prometheus_client.openmetrics import parser\n\
        for family in parser.text_string_to_metric_families(open('page').read()):\n \
        print(family.name, family.type)";
    let monitored = Monitored::start("", &[("one.test", WWW)]);
    let folder = &monitored.server.folder;
    // A zone's name is the only label that can need escapes.
    let odd = r#"a\"b\\c.test"#;
    folder.write("odd.zone", zone(odd, ""));
    let settings = folder.read("wetink.toml");
    folder.write("wetink.toml", format!("{settings}[[zone]]\nname = '{odd}'\nfile = 'odd.zone'"));
    folder.wetink("reload -c wetink.toml").success();
    ask_with_a_newline(&monitored.server);
    folder.write("page", monitored.http.metrics());
    folder.write("parse.py", SCRIPT);
    let families = folder.run("/usr/bin/python3", "parse.py").success();
    assert_contains(&families, &["wetink_latency_seconds histogram", "wetink_questions counter"]);
    assert!(families.lines().all(|line| line.starts_with("wetink_")), "{families}");
}

#[test]
fn a_server_with_no_zone_in_service_is_healthy_but_not_ready() {
    let absent = Loopback::new();
    let waiting = format!(
        "[[zone]]\nname = 'one.test'\ngenerate-keys = true\nprimaries = ['{}']",
        absent.dns()
    );
    let mut monitored = Monitored::start(&waiting, &[]);
    let folder = monitored.server.folder.clone();
    assert_eq!(monitored.http.request("GET /healthz"), (200, "ok\n".into()));
    assert_eq!(monitored.http.request("GET /readyz"), (503, "no zone is in service\n".into()));
    assert_contains(&folder.wetink("health -c wetink.toml").failure(1), &["no zone"]);

    folder.write_zone("two.test", WWW);
    let settings = folder.read("wetink.toml");
    folder.write("wetink.toml", settings + "[[zone]]\nname = 'two.test'\nfile = 'two.test.zone'");
    monitored.server.reload().unwrap();
    assert_eq!(monitored.http.request("GET /readyz"), (200, "ok\n".into()));
    assert_eq!(monitored.http.request("HEAD /readyz"), (200, String::new()));
    assert_eq!(monitored.http.request("GET /other").0, 404);
    assert_eq!(monitored.http.request("POST /metrics").0, 405);
}

#[test]
fn every_line_of_a_json_log_is_json() {
    const FLAGS: &str = "-c wetink.toml --log-format json --log-queries";
    let folder = Folder::with_zones("", &[("one.test", WWW), ("two.test", BROKEN)]);
    let mut server = Server::start(&folder, FLAGS);
    ask_with_a_newline(&server);
    server.reload().unwrap_err();
    let rival = folder.wetink(&format!("serve {FLAGS} --listen {}", server.address)).failure(1);
    let log = server.stop().stderr + &rival;
    assert_contains(&log, &["192.0.2.999", "forged", "stopping", "stop the program"]);
    for line in log.lines() {
        let event: Value = serde_json::from_str(line).unwrap_or_else(|_| panic!("{line}"));
        assert!(event["level"].is_string() && event["message"].is_string(), "{line}");
    }
}

#[test]
fn the_query_log_keeps_a_name_with_a_newline_on_one_line() {
    let folder = Folder::with_zones("", &[("one.test", WWW)]);
    let mut server = Server::start(&folder, "-c wetink.toml --log-queries");
    ask_with_a_newline(&server);
    let log = server.stop().stderr;
    let lines: Vec<_> = log.lines().filter(|line| line.contains("forged")).collect();
    assert_eq!(lines.len(), 1, "{log}");
    assert_contains(lines[0], &[r"x\010forged\032", "client=127.0.0.1", "rcode=NXDOMAIN"]);
    assert!(!log.contains('\x1b'), "{log}");
}

#[test]
#[ignore = "needs unshare and ip"]
fn a_flood_is_counted_and_adds_few_lines_to_the_log() {
    in_private_network(|| {
        // Loopback addresses have no rate limit.
        ip("address add 192.0.2.1/32 dev lo");
        let limit = "[rate-limit]\nresponses-per-second = 5";
        let mut monitored = Monitored::start(limit, &[("one.test", WWW)]);
        let address = monitored.server.address;
        let before = monitored.server.log().len();
        let socket = UdpSocket::bind("192.0.2.1:0").unwrap();
        for count in 0..1000 {
            let request = query(&format!("flood{count}.one.test."), A).to_vec().unwrap();
            socket.send_to(&request, address).unwrap();
            socket.send_to(&request[..count % request.len()], address).unwrap();
        }
        for _ in 0..100 {
            monitored.server.client().tcp(&query("one.test.", AXFR));
        }
        monitored.server.process.wait_for_log("turned away", 1);
        assert!(monitored.http.metric(r#"rate_limited_total{action="dropped"}"#) > 0.0);
        let logged = monitored.server.log().split_off(before);
        let (refusals, others): (Vec<_>, Vec<_>) =
            logged.lines().partition(|line| line.contains("an AXFR is refused"));
        assert_eq!(others.len(), 1, "{logged}");
        // Twenty are logged in each ten seconds, and the requests may straddle two such periods.
        assert!((1..=40).contains(&refusals.len()), "{logged}");
    });
}

#[test]
fn questions_are_counted_by_type_and_on_request_by_zone() {
    let http = Http::new();
    let folder = Folder::with_zones(&http.settings(), &[("a.test", ""), ("b.test", "")]);
    let mut server = Server::start(&folder, "-c wetink.toml");
    assert!(!http.metrics().contains("wetink_zone_questions"));
    let settings = folder.read("wetink.toml").replace("[http]", "[http]\nzone-counters = true");
    folder.write("wetink.toml", settings);
    server.reload().unwrap();
    server.client().ask("A.test.", RecordType::CAA);
    server.client().tcp(&query("missing.a.test.", RecordType::CAA));
    server.client().ask("b.test.", RecordType::Unknown(200));
    server.client().ask("elsewhere.", RecordType::Unknown(65280));
    let series = [
        r#"question_types_total{type="CAA"}"#,
        r#"question_types_total{type="other"}"#,
        r#"zone_questions_total{zone="a.test."}"#,
        r#"zone_questions_total{zone="b.test."}"#,
        r#"zone_responses_total{zone="a.test.",rcode="NXDOMAIN"}"#,
    ];
    assert_eq!(series.map(|series| http.metric(series)), [2.0, 2.0, 2.0, 1.0, 1.0]);
}
