//! Health checks, of listeners that the tests run themselves.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use serde_json::Value;

use super::{folder, replace_in_settings, serve, wait_for_addresses};
use crate::support::RecordType::A;
use crate::support::streams::NEW_CERTIFICATE;
use crate::support::updates::{CONFIG, ZONE, served};
use crate::support::*;

const PORT: u16 = 10080;

/// Addresses that no other test has.
struct Members<const N: usize>([Loopback; N]);

impl<const N: usize> Members<N> {
    fn new() -> Self {
        Self([(); N].map(|()| Loopback::new()))
    }

    fn socket(&self, index: usize) -> SocketAddr {
        self.0[index].port(PORT)
    }

    fn address(&self, index: usize) -> String {
        self.socket(index).ip().to_string()
    }

    /// The last is the backup.
    fn pool(&self, check: &str) -> String {
        let members = (0..N).map(|index| {
            format!("{{ address = '{}', backup = {} }}", self.address(index), index == N - 1)
        });
        format!(
            "[[pool]]\nname = 'www.example.test'\nttl = 1\ncheck = {{ {check} }}\nmembers = [{}]",
            members.collect::<Vec<_>>().join(", ")
        )
    }
}

fn member_status(server: &Server, index: usize) -> Value {
    server.zone_status(ZONE)["pools"][0]["members"][index].clone()
}

#[track_caller]
fn wait_for_error(server: &Server, index: usize) -> String {
    wait_for("an unhealthy member", || {
        Some(member_status(server, index)["error"].as_str()?.to_owned())
    })
}

#[test]
#[ignore = "needs delv and unbound"]
fn a_validator_follows_a_member_that_is_killed_and_comes_back() {
    let members = Members::<2>::new();
    let mut listeners = [0, 1].map(|index| Some(TcpListener::bind(members.socket(index)).unwrap()));
    let http = Http::new();
    let server = serve(
        &http.settings(),
        "",
        &members.pool(&format!("tcp = {PORT}, interval = 1, fall = 2, rise = 1")),
    );
    let unbound = Unbound::start(&server.ds(), &[(ZONE, server.address)]);
    let wait_for_member = |index: usize| {
        wait_until("the member at the validator", || {
            let reply = unbound.client().ask("www.example.test.", A);
            assert!(reply.authentic_data && !reply.answers.is_empty(), "{reply}");
            texts(&reply.answers, A) == [members.address(index)]
        });
    };
    wait_for_member(0);

    listeners[0] = None;
    wait_for_member(1);
    assert_contains(
        &delv(server.address, &server.ds(), "www.example.test"),
        &["fully validated", &members.address(1)],
    );
    server.wait_for_log(&[&format!(
        "{} is unhealthy: cannot connect to port {PORT}",
        members.address(0)
    )]);
    let labels = format!(
        r#"{{zone="example.test.",pool="www.example.test.",member="{}",family="ipv4"}}"#,
        members.address(0)
    );
    assert_eq!(http.metric(&format!("pool_member_healthy{labels}")), 0.0);
    let explained = server.command("explain www.example.test").success();
    assert_contains(&explained, &[&format!("other member      {}, unhealthy", members.address(0))]);

    listeners[0] = Some(TcpListener::bind(members.socket(0)).unwrap());
    wait_for_member(0);
}

#[test]
fn the_first_check_decides_at_once_and_a_reload_keeps_its_result() {
    let members = Members::<3>::new();
    let _listener = TcpListener::bind(members.socket(1)).unwrap();
    let mut server = serve(
        "",
        "",
        &members.pool(&format!("tcp = {PORT}, interval = '1h', fall = 100, rise = 100")),
    );
    wait_for_addresses(&server, "www", &[&members.address(1)]);
    let recovered = TcpListener::bind(members.socket(0)).unwrap();
    replace_in_settings(&server, "fall = 100", "fall = 99");
    server.reload().unwrap();
    recovered.set_nonblocking(true).unwrap();
    wait_until("the next check", || recovered.accept().is_ok());
    assert_eq!(served(&server, "www", A), [members.address(1)]);

    // With no healthy member left, all count as healthy but the one that is disabled.
    server.command(&format!("pool disable www.example.test {}", members.address(1))).success();
    wait_for_error(&server, 2);
    assert_eq!(served(&server, "www", A), [members.address(0)]);
}

/// Answers each request with `response`. Returns the lines of all requests, and stops once those
/// are dropped.
fn web_server(address: SocketAddr, response: &'static str) -> Arc<Mutex<String>> {
    let listener = TcpListener::bind(address).unwrap();
    listener.set_nonblocking(true).unwrap();
    let requests = Arc::<Mutex<String>>::default();
    let weak = Arc::downgrade(&requests);
    thread::spawn(move || {
        while let Some(requests) = weak.upgrade() {
            let Ok((mut stream, _)) = listener.accept() else {
                thread::sleep(Duration::from_millis(10));
                continue;
            };
            let lines = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty());
            requests.lock().unwrap().extend(lines.map(|line| line + "\n"));
            let _ = stream.write_all(response.as_bytes());
        }
    });
    requests
}

#[test]
fn an_http_check_fetches_the_url_from_the_member_and_goes_by_its_status() {
    let members = Members::<5>::new();
    let responses = ["HTTP/1.0 200 OK\r\n\r\nup", "HTTP/1.1 503 Busy\r\n\r\n", "SSH-2.0-x\r\n"];
    let requests: Vec<_> =
        (0..).zip(responses).map(|(index, text)| web_server(members.socket(index), text)).collect();
    let _silent = TcpListener::bind(members.socket(3)).unwrap();
    let check =
        format!("http = 'http://www.example.test:{PORT}/up?full', timeout = 2, fall = 1, rise = 1");
    let server = serve("", "", &members.pool(&check));
    wait_for_addresses(&server, "www", &[&members.address(0)]);
    assert_contains(
        &requests[0].lock().unwrap(),
        &["GET /up?full HTTP/1.1\n", &format!("Host: www.example.test:{PORT}\n")],
    );
    for (index, error) in
        [(1, "status is 503"), (2, "HTTP has failed"), (3, "no answer within 2 s")]
    {
        assert_contains(&wait_for_error(&server, index), &[error]);
    }
}

#[test]
#[ignore = "needs openssl"]
fn an_https_check_needs_a_trusted_certificate_for_the_host() {
    let members = Members::<2>::new();
    let check =
        format!("http = 'https://ns.example:{PORT}/', ca-file = 'trusted.crt', timeout = 20");
    let folder = folder("", "", &members.pool(&check));
    let mut web_servers = Vec::new();
    for (index, name) in ["other", "trusted"].into_iter().enumerate() {
        folder.run("openssl", &format!("{NEW_CERTIFICATE} -subj /CN={name}")).success();
        folder.write(format!("{name}.crt"), folder.read("live.crt"));
        let arguments =
            format!("s_server -www -accept {} -cert live.crt -key live.key", members.socket(index));
        web_servers.push(folder.spawn("openssl", &arguments));
        wait_until("openssl to listen", || {
            std::net::TcpStream::connect(members.socket(index)).is_ok()
        });
    }
    let mut server = Server::start(&folder, CONFIG);
    assert_contains(&wait_for_error(&server, 0), &["TLS has failed", "certificate"]);
    wait_until("the first check", || member_status(&server, 1)["since"].is_string());
    assert_eq!(served(&server, "www", A), [members.address(1)]);

    replace_in_settings(&server, "//ns.example", "//www.example");
    server.reload().unwrap();
    assert_contains(&wait_for_error(&server, 1), &["not valid for name"]);
}

#[test]
fn checks_that_cannot_run_are_reported_and_take_no_member_out() {
    let members = Members::<2>::new();
    let server = serve("source = '192.0.2.1'", "", &members.pool(&format!("tcp = {PORT}")));
    wait_until("the warning", || {
        server.command("status").success().contains("cannot use the `source` 192.0.2.1")
    });
    assert_eq!(served(&server, "www", A), [members.address(0)]);
}
