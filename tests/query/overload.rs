//! Shedding, coarse denial and rate limiting.

use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{iter, thread};

use hickory_proto::dnssec::rdata::NSEC;
use hickory_proto::op::Message;
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, Record};
use socket2::SockRef;

use crate::support::{RecordType::*, ResponseCode::*, *};

const ZONE: &str = "example.test.";
const COARSE: &str = "overload = 'coarse'";
/// Few enough for the smallest usual socket buffers, so that the kernel drops nothing.
const BURST: usize = 100;
/// A request that has waited longer for its signature is shed.
const MAX_WAIT: Duration = Duration::from_millis(300);
const HOSTS: usize = 20;
/// Real names on both sides of the spans over `q` and `x`.
const NEIGHBOURS: [&str; 4] = ["pzzz", "r", "www", "y"];

fn serve_with(settings: &str, flags: &str) -> Server {
    let labels = (0..HOSTS).map(|n| format!("host{n}")).chain(NEIGHBOURS.map(String::from));
    let records: String = labels.map(|label| format!("{label} A 192.0.2.1\n")).collect();
    let folder = Folder::with_zones(settings, &[("example.test", &records)]);
    Server::start(&folder, &format!("-c wetink.toml --workers 1 {flags}"))
}

fn serve(settings: &str) -> Server {
    serve_with(settings, "")
}

fn question(label: &str) -> Message {
    query(&format!("{label}.{ZONE}"), A)
}

/// A question about a missing name that nobody has asked about before.
fn made_up(prefix: &str) -> Message {
    static ASKED: AtomicUsize = AtomicUsize::new(0);
    question(&format!("{prefix}{}", ASKED.fetch_add(1, Relaxed)))
}

/// No coarse span can cover these, since their first octets are in use.
fn flood(count: usize) -> Vec<Message> {
    iter::repeat_with(|| made_up("host-")).take(count).collect()
}

fn pipelined(queries: &[Message]) -> Vec<u8> {
    queries.iter().flat_map(|query| framed(&query.to_vec().unwrap())).collect()
}

/// A UDP socket with many questions in flight.
struct Sender(UdpSocket);

impl Sender {
    fn new(from: &str, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind((from, 0)).unwrap();
        SockRef::from(&socket).set_recv_buffer_size(1 << 20).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.connect(server).unwrap();
        Self(socket)
    }

    fn send(&self, queries: &[Message]) {
        for query in queries {
            self.0.send(&query.to_vec().unwrap()).unwrap();
        }
    }

    fn receive(&self) -> Message {
        let mut reply = [0; 1232];
        let length = self.0.recv(&mut reply).expect("a reply to every question");
        Message::from_vec(&reply[..length]).expect("a well-formed reply")
    }
}

/// Collects `count` replies. After the first denial, it pauses the server until every queued
/// request is too old. That overloads a machine of any speed, unless the queue was empty.
fn stall(server: &mut Server, count: usize, mut receive: impl FnMut() -> Message) -> Vec<Message> {
    let mut replies: Vec<Message> = Vec::new();
    while replies.last().is_none_or(|reply| !reply.answers.is_empty()) {
        replies.push(receive());
    }
    server.process.signal(Signal::SIGSTOP);
    thread::sleep(MAX_WAIT + Duration::from_millis(50));
    server.process.signal(Signal::SIGCONT);
    replies.resize_with(count, receive);
    replies
}

/// The replies to a flood over UDP, some of it shed, and to `behind`, which follows it.
fn overload(server: &mut Server, behind: &[Message]) -> Vec<Message> {
    let sender = Sender::new("127.0.0.1", server.address);
    wait_for("a request to be shed", || {
        let burst = [&flood(BURST), behind].concat();
        server.process.signal(Signal::SIGSTOP);
        sender.send(&burst);
        server.process.signal(Signal::SIGCONT);
        let replies = stall(server, burst.len(), || sender.receive());
        replies.iter().any(|reply| reply.truncation).then_some(replies)
    })
}

fn covers(reply: &Message, name: &Name) -> bool {
    let mut nsecs = reply.authorities.iter().filter_map(Record::try_borrow::<NSEC>);
    nsecs.any(|nsec| nsec.name() < name && name < nsec.data().next_domain_name())
}

/// Whether the reply also denies a distant name with the same first octet.
fn is_coarse(reply: &Message, prefix: &str) -> bool {
    covers(reply, question(&format!("{prefix}zzz")).queries[0].name())
}

#[track_caller]
fn assert_denied(server: &Server, reply: &Message) {
    assert_eq!((reply.response_code, reply.truncation), (NXDomain, false));
    let wildcard = Name::from_ascii(format!("*.{ZONE}")).unwrap();
    assert!(covers(reply, reply.queries[0].name()) && covers(reply, &wildcard), "{reply}");
    assert_eq!(texts(&reply.authorities, SOA).len(), 1);
    assert_signed(server.client(), ZONE, &reply.authorities);
}

#[track_caller]
fn assert_empty(reply: &Message, code: ResponseCode) {
    let records = reply.answers.len() + reply.authorities.len() + reply.additionals.len();
    assert_eq!((reply.response_code, records), (code, 0), "{reply}");
}

fn option(reply: &Message, code: u16) -> Vec<u8> {
    let option = reply.edns.as_ref().and_then(|edns| edns.option(EdnsCode::from(code)));
    option.unwrap_or_else(|| panic!("no option {code} in {reply}")).try_into().unwrap()
}

#[test]
fn real_names_behind_a_flood_from_the_same_address_are_all_answered_and_signed() {
    let mut server = serve("");
    let real: Vec<_> = (0..HOSTS).map(|n| question(&format!("host{n}"))).collect();
    // A first signature too would wait in the queue, and so be shed after the pause.
    real.iter().for_each(|query| drop(server.client().udp(query)));
    let replies = overload(&mut server, &real);
    for query in &real {
        let reply = replies.iter().find(|reply| reply.queries == query.queries).unwrap();
        assert_eq!(texts(&reply.answers, A), ["192.0.2.1"]);
        assert_signed(server.client(), ZONE, &reply.answers);
    }
}

#[test]
fn a_flood_gets_whole_proofs_or_empty_truncated_replies() {
    let mut server = serve("");
    for reply in overload(&mut server, &[]) {
        if reply.truncation {
            assert_empty(&reply, NoError);
        } else {
            assert_denied(&server, &reply);
        }
    }
    assert!(!is_coarse(&server.client().udp(&made_up("x")), "x"), "coarse denial is opt-in");
}

#[test]
fn a_flood_over_tcp_gets_whole_proofs_or_servfail_with_an_extended_error() {
    const EXTENDED_ERROR: u16 = 15;
    let mut server = serve("");
    wait_until("a request to be shed", || {
        let mut connection = Connection::open(server.address, 1);
        connection.write(&pipelined(&flood(4 * BURST)));
        let replies = stall(&mut server, 4 * BURST, || connection.receive());
        let (shed, served): (Vec<_>, Vec<_>) =
            replies.iter().partition(|reply| reply.response_code == ServFail);
        served.iter().for_each(|reply| assert_denied(&server, reply));
        for reply in &shed {
            assert_empty(reply, ServFail);
            assert!(!reply.truncation && option(reply, EXTENDED_ERROR).len() >= 2);
        }
        !shed.is_empty()
    });
}

#[test]
fn a_real_name_overtakes_the_denials_that_are_pipelined_before_it() {
    let server = serve("");
    server.client().udp(&question("www"));
    let mut connection = Connection::open(server.address, 1);
    // The requests are short enough for the server to get them in one read.
    connection.write(&pipelined(&[flood(10), vec![question("www")]].concat()));
    assert_eq!(texts(&connection.receive().answers, A), ["192.0.2.1"]);
    (0..10).for_each(|_| assert_denied(&server, &connection.receive()));
}

#[test]
fn a_cached_name_goes_before_first_signatures_and_those_before_denials() {
    let mut server = serve("warm-cache-size = 0");
    server.client().udp(&question("www"));
    let first_time: Vec<_> = (0..5).map(|n| question(&format!("host{n}"))).collect();
    let burst = [flood(5), first_time, vec![question("www")]].concat();
    let sender = Sender::new("127.0.0.1", server.address);
    // So the worker gets them all in one read.
    server.process.signal(Signal::SIGSTOP);
    thread::sleep(Duration::from_millis(100));
    sender.send(&burst);
    server.process.signal(Signal::SIGCONT);
    for expected in [&burst[10..], &burst[5..10], &burst[..5]].concat() {
        assert_eq!(sender.receive().queries, expected.queries);
    }
}

#[test]
fn a_connection_has_only_a_few_large_responses_waiting() {
    let large: String = (0..3000).map(|n| format!("* A 10.0.{}.{}\n", n / 256, n % 256)).collect();
    let server = Server::with_zones(&[("example.test", &format!("{large}www A 192.0.2.1"))]);
    server.client().udp(&question("www"));
    let mut connection = Connection::open(server.address, 1);
    connection.write(&pipelined(&[flood(12), vec![question("www")]].concat()));
    // The last request is read only once most of the others have been answered.
    let replies: Vec<Message> = (0..13).map(|_| connection.receive()).collect();
    let position = replies.iter().position(|reply| reply.queries == question("www").queries);
    assert!(position.unwrap() >= 6, "{position:?}");
}

#[test]
fn a_modest_load_sheds_nothing() {
    let server = serve("");
    let sender = Sender::new("127.0.0.1", server.address);
    for _ in 0..20 {
        // A busy machine can hold a burst up for so long that shedding is right.
        let replies: [_; 20] = wait_for("a burst that is not held up", || {
            let start = Instant::now();
            sender.send(&flood(20));
            Some(std::array::from_fn(|_| sender.receive())).filter(|_| start.elapsed() < MAX_WAIT)
        });
        assert!(replies.iter().all(|reply| reply.response_code == NXDomain && !reply.truncation));
    }
}

#[test]
fn spans_are_coarse_only_during_an_overload() {
    let mut server = serve(COARSE);
    let coarse = |server: &Server| {
        let reply = server.client().udp(&made_up("x"));
        assert_denied(server, &reply);
        is_coarse(&reply, "x")
    };
    assert!(!(0..20).any(|_| coarse(&server)));
    wait_until("a coarse span", || {
        overload(&mut server, &[]);
        coarse(&server)
    });
    wait_until("the overload to end", || !coarse(&server));
}

#[test]
fn coarse_is_refused_with_compact_and_nsec3() {
    for method in ["compact", "nsec3"] {
        let settings = format!("{COARSE}\ndenial = '{method}'");
        let folder = Folder::with_zones(&settings, &[("example.test", "")]);
        let error = folder.wetink("check -c wetink.toml").failure(1);
        assert_contains(&error, &["wetink.toml", "`coarse` widens a span", method]);
    }
}

/// Runs `test` with an Unbound, and the count of the questions that it has sent to the server.
fn through_unbound(
    server: &mut Server,
    test: impl FnOnce(&mut Server, Client, &AtomicUsize) + Send,
) {
    let loopback = Loopback::new();
    let upstream = server.client();
    let count = AtomicUsize::new(0);
    let relay = UdpSocket::bind(loopback.dns()).unwrap();
    relay.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    let unbound = Unbound::start(&server.ds(), &[("example.test", loopback.dns())]);
    thread::scope(|scope| {
        let test = scope.spawn(|| test(server, unbound.client(), &count));
        let mut query = [0; 1232];
        while !test.is_finished() {
            let Ok((length, from)) = relay.recv_from(&mut query) else { continue };
            count.fetch_add(1, Relaxed);
            relay.send_to(&upstream.udp_raw(&query[..length]).unwrap(), from).unwrap();
        }
    });
}

#[test]
#[ignore = "needs unbound"]
fn unbound_validates_coarse_spans_and_answers_the_flood_itself() {
    through_unbound(&mut serve(COARSE), |server, unbound, count| {
        let deny = |prefix| {
            let reply = unbound.udp(&made_up(prefix));
            assert_eq!((reply.response_code, reply.authentic_data), (NXDomain, true));
            reply
        };
        let passed_on = || {
            let before = count.load(Relaxed);
            ["q", "x"].into_iter().cycle().take(BURST).for_each(|prefix| drop(deny(prefix)));
            count.load(Relaxed) - before
        };
        assert!(passed_on() >= BURST);
        for prefix in ["q", "x"] {
            wait_until("a coarse span", || {
                overload(server, &[]);
                is_coarse(&deny(prefix), prefix)
            });
        }
        // A cached span may expire during the test.
        let asked = passed_on();
        assert!(asked <= BURST / 10, "Unbound still asked {asked} times");
        for label in NEIGHBOURS {
            let reply = unbound.udp(&question(label));
            assert_eq!(texts(&reply.answers, A), ["192.0.2.1"], "{label}");
            assert!(reply.authentic_data, "{label}");
        }
    });
}

/// Addresses in two networks that are not loopback. The server listens on the first.
const LIMITED: &str = "192.0.2.1";
const LISTED: &str = "198.51.100.1";

fn serve_beyond_loopback(settings: &str) -> (Server, SocketAddr) {
    for address in [LIMITED, LISTED] {
        ip(&format!("address add {address}/32 dev lo"));
    }
    let address = format!("{LIMITED}:53");
    let server = serve_with(settings, &format!("--listen {address}"));
    // Only answers whose signatures are cached are sent in order.
    server.client().udp(&question("www"));
    (server, address.parse().unwrap())
}

/// How many of a burst of `query` are answered, truncated and dropped.
fn count_outcomes(from: &str, server: SocketAddr, query: &Message) -> [usize; 3] {
    let sender = Sender::new(from, server);
    let query = query.to_vec().unwrap();
    for _ in 0..BURST {
        sender.0.send(&query).unwrap();
    }
    // Loopback has no limit, and the one worker answers real names in order.
    Client(server).udp(&question("www"));
    sender.0.set_nonblocking(true).unwrap();
    let mut counts = [0, 0, BURST];
    let mut reply = [0; 1232];
    while let Ok(length) = sender.0.recv(&mut reply) {
        let reply = Message::from_vec(&reply[..length]).unwrap();
        assert_eq!(reply.answers.is_empty(), reply.truncation);
        counts[usize::from(reply.truncation)] += 1;
        counts[2] -= 1;
    }
    counts
}

#[test]
#[ignore = "needs unshare and ip"]
fn by_default_a_network_gets_a_thousand_replies_and_then_every_other_one_truncated() {
    in_private_network(|| {
        let (_server, address) = serve_beyond_loopback("");
        let burst = || count_outcomes(LIMITED, address, &question("www"));
        (0..1000 / BURST).for_each(|_| assert_eq!(burst(), [BURST, 0, 0]));
        let start = Instant::now();
        // The bursts have no pause between them, since they must exceed the limit in a second.
        while burst() != [0, BURST / 2, BURST / 2] {
            assert!(start.elapsed() < TIMEOUT, "gave up waiting for the limit");
        }
    });
}

#[test]
#[ignore = "needs unshare and ip"]
fn the_rate_limit_slips_as_set_and_spares_cookies_tcp_and_listed_networks() {
    const COOKIE: u16 = 10;
    const LIMIT: &str =
        "[rate-limit]\nresponses-per-second = 10\nslip = 3\nexempt = ['198.51.100.0/24']";
    let with_cookie = |cookie: &[u8]| {
        let mut query = question("www");
        let options = query.edns.as_mut().unwrap().options_mut();
        options.insert(EdnsOption::Unknown(COOKIE, cookie.to_vec()));
        query
    };
    in_private_network(|| {
        let (_server, address) = serve_beyond_loopback(LIMIT);
        let sender = Sender::new(LIMITED, address);
        sender.send(&[with_cookie(b"a client")]);
        let valid = option(&sender.receive(), COOKIE);
        let mut forged = valid.clone();
        forged[23] ^= 1;

        for query in [question("www"), with_cookie(b"a client"), with_cookie(&forged)] {
            wait_until("a burst that has a second to itself", || {
                count_outcomes(LIMITED, address, &query) == [10, 30, 60]
            });
        }
        assert_eq!(count_outcomes(LIMITED, address, &with_cookie(&valid)), [BURST, 0, 0]);
        for exempt in [LISTED, "127.0.0.1"] {
            assert_eq!(
                count_outcomes(exempt, address, &question("www")),
                [BURST, 0, 0],
                "{exempt}"
            );
        }
        let mut connection = Connection(TcpStream::connect(address).unwrap());
        connection.0.set_read_timeout(Some(TIMEOUT)).unwrap();
        assert_eq!(connection.0.local_addr().unwrap().ip(), address.ip());
        connection.write(&pipelined(&vec![question("www"); BURST]));
        (0..BURST).for_each(|_| assert_eq!(texts(&connection.receive().answers, A).len(), 1));
    });
}
