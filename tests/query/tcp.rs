//! Connections: pipelining, timeouts and caps (RFC 7766).

use std::io::{ErrorKind, Write};
use std::net::{Shutdown, SocketAddr};
use std::process::Command;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::{RecordType::*, *};

/// Longer than any test waits, so that only a cap can close a connection.
const NO_TIMEOUT: &str = "idle-timeout = '1h'";

fn folder(limits: &str) -> Folder {
    let big: String = (0..200).map(|n| format!("big TXT {n:0>200}\n")).collect();
    let records = format!("www A 192.0.2.1\n{big}");
    Folder::with_zones(&format!("[tcp]\n{limits}"), &[("example.test", &records)])
}

/// With one worker, the server records activity on connections in the order in which it happens.
fn serve(limits: &str) -> Server {
    Server::start(&folder(limits), "-c wetink.toml --workers 1")
}

fn request(id: u16, label: &str, rtype: RecordType) -> Vec<u8> {
    let mut query = query(&format!("{label}.example.test."), rtype);
    query.metadata.id = id;
    framed(&query.to_vec().unwrap())
}

#[track_caller]
fn assert_served(connection: &mut Connection) {
    connection.write(&request(1, "www", A));
    assert_eq!(texts(&connection.receive().answers, A), ["192.0.2.1"]);
}

#[track_caller]
fn served(server: SocketAddr, client: u8) -> Connection {
    let mut connection = Connection::open(server, client);
    assert_served(&mut connection);
    connection
}

/// Connections from ten clients that stop in the middle of a request.
fn stall(server: SocketAddr, count: usize) -> Vec<Connection> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let stalled = |client| {
        let mut connection = Connection::open(server, client);
        // The server may already have closed the connection.
        let _ = connection.0.write_all(&request(1, "www", A)[..9]);
        connection
    };
    (10..20).cycle().take(count).map(stalled).collect()
}

#[test]
fn pipelined_requests_are_all_answered_even_after_the_client_has_closed_its_half() {
    let server = serve(NO_TIMEOUT);
    let kind = |id: u16| [("www", A, 1), ("big", TXT, 200), ("nope", A, 0)][usize::from(id % 3)];
    let mut connection = Connection::open(server.address, 1);
    connection.write(&Vec::from_iter((0..90).flat_map(|id| request(id, kind(id).0, kind(id).1))));
    connection.0.shutdown(Shutdown::Write).unwrap();
    let mut replies: Vec<_> = (0..90).map(|_| connection.receive()).collect();
    replies.sort_by_key(|reply| reply.id);
    for (id, reply) in (0..).zip(replies) {
        let (_, rtype, count) = kind(id);
        assert_eq!((reply.id, texts(&reply.answers, rtype).len()), (id, count));
    }
    connection.assert_closed();
}

#[test]
fn requests_may_arrive_one_octet_at_a_time() {
    let server = serve(NO_TIMEOUT);
    let mut slow = served(server.address, 1);
    let mut other = served(server.address, 1);
    for octet in [request(7, "www", A), request(8, "www", A)].concat() {
        slow.write(&[octet]);
        // This gives the server time to read the octet by itself.
        assert_served(&mut other);
    }
    for id in [7, 8] {
        let reply = slow.receive();
        assert_eq!((reply.id, texts(&reply.answers, A)), (id, vec!["192.0.2.1".into()]));
    }
}

#[test]
fn a_connection_without_a_whole_request_is_closed_while_a_busy_one_stays() {
    let server = serve("idle-timeout = 2");
    let mut busy = served(server.address, 1);
    let mut finished = served(server.address, 1);
    let [mut silent, mut trickling] = [1, 1].map(|client| Connection::open(server.address, client));
    wait_until("the trickle to be cut off", || {
        assert_served(&mut busy);
        trickling.0.write_all(&[0xff]).is_err()
    });
    assert_served(&mut busy);
    silent.assert_closed();
    finished.assert_closed();
}

#[test]
fn a_client_that_does_not_read_is_closed() {
    let server = serve("idle-timeout = 1");
    let mut deaf = Connection::open(server.address, 1);
    // Requests never stop coming, so only the unread responses can end the connection.
    let requests = request(1, "big", TXT).repeat(20);
    let error = wait_for("the connection to end", || deaf.0.write_all(&requests).err());
    assert!(matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe), "{error}");
    served(server.address, 1);
}

#[test]
fn beyond_the_total_cap_the_idlest_connection_is_closed() {
    let server = serve(&format!("{NO_TIMEOUT}\nmax-connections = 3"));
    let [mut oldest, mut idlest, mut third] =
        [1, 2, 3].map(|client| served(server.address, client));
    [&mut idlest, &mut third, &mut oldest].into_iter().for_each(assert_served);
    let mut newest = served(server.address, 4);
    idlest.assert_closed();
    [&mut oldest, &mut third, &mut newest].into_iter().for_each(assert_served);
}

#[test]
fn beyond_its_own_cap_a_client_loses_its_idlest_connection_and_others_lose_none() {
    let server = serve(&format!("{NO_TIMEOUT}\nmax-per-client = 2"));
    let [mut other, mut oldest, mut idlest] =
        [2, 1, 1].map(|client| served(server.address, client));
    [&mut idlest, &mut oldest].into_iter().for_each(assert_served);
    let mut newest = served(server.address, 1);
    idlest.assert_closed();
    [&mut other, &mut oldest, &mut newest].into_iter().for_each(assert_served);
}

#[test]
fn a_thousand_stalled_connections_stop_no_other_client() {
    for cap in [2048, 100] {
        let server = serve(&format!("{NO_TIMEOUT}\nmax-connections = {cap}"));
        let _stalled = stall(server.address, 1000);
        served(server.address, 1);
        assert_eq!(server.client().lookup("www.example.test.", A), ["192.0.2.1"]);
    }
}

#[test]
fn a_low_limit_on_file_descriptors_stops_neither_other_clients_nor_a_reload() {
    for limit in [256, 64, 32] {
        let folder = folder(NO_TIMEOUT);
        let loopback = Loopback::new();
        let address = loopback.dns();
        let script = format!(
            "ulimit -n {limit} && exec \"$0\" serve -c wetink.toml --workers 2 --listen {address}"
        );
        let mut shell = Command::new("sh");
        let mut server =
            Process::spawn(shell.args(["-c", &script, WETINK]).current_dir(folder.path("")));
        server.wait_for_log("listening on", 1);
        let mut stalled = stall(address, 2 * limit);
        let _open = served(address, 1);
        stalled[0].assert_closed();
        assert_eq!(Client(address).lookup("www.example.test.", A), ["192.0.2.1"]);

        folder.write("included", "www A 192.0.2.2");
        folder.write_zone("example.test", "$INCLUDE included");
        server.signal(Signal::SIGHUP);
        server.wait_for_log("reloaded", 1);
        wait_until("the new zone", || {
            Client(address).lookup("www.example.test.", A) == ["192.0.2.2"]
        });
    }
}
