//! Loading zone files, at the start and on SIGHUP.

use crate::support::{RecordType::*, *};

const ZONE: (&str, &str) = ("example.test", "www A 192.0.2.1");
const SERVE: &str = "serve --config wetink.toml --listen 127.0.0.1:0";

#[test]
fn each_mistake_is_shown_with_file_line_and_text() {
    let records = "www A 192.0.2.256\n$INCLUDE more\nmail MX ten mx";
    let folder = Folder::with_zones("", &[("example.test", records)]);
    folder.write("more", "ok A 192.0.2.1\nv6 AAA ::1\n");
    let error = folder.wetink(SERVE).failure(1);
    assert_contains(&error, &["example.test.zone:5:", "www A 192.0.2.256"]);
    assert_contains(&error, &["example.test.zone:7:", "mail MX ten mx"]);
    assert_contains(&error, &["more:2:", "v6 AAA ::1"]);
}

#[test]
fn a_broken_zone_fails_alone_until_it_is_mended() {
    let mut server = Server::with_zones(&[ZONE, ("broken.test", "www A wrong")]);
    let client = server.client();
    server.wait_for_log(&["broken.test.zone:5:"]);
    assert_eq!(client.lookup("www.example.test.", A), ["192.0.2.1"]);
    assert_eq!(client.ask("www.broken.test.", A).response_code, ResponseCode::ServFail);
    server.folder.write_zone("broken.test", "www A 192.0.2.2");
    server.reload().unwrap();
    assert_eq!(client.lookup("www.broken.test.", A), ["192.0.2.2"]);
}

#[test]
fn a_reload_serves_the_new_data_with_new_signatures() {
    let mut server = Server::with_zones(&[("example.test", "www A 192.0.2.1\nold A 192.0.2.1")]);
    let client = server.client();
    let expect = |expected: [(&str, &[&str]); 3]| {
        for (label, addresses) in expected {
            let reply = client.ask(&format!("{label}.example.test."), A);
            assert_eq!(texts(&reply.answers, A), addresses);
            let signed = if addresses.is_empty() { &reply.authorities } else { &reply.answers };
            assert_signed(client, "example.test.", signed);
        }
    };
    expect([("www", &["192.0.2.1"]), ("old", &["192.0.2.1"]), ("new", &[])]);
    server.folder.write_zone("example.test", "www A 192.0.2.2\nnew A 192.0.2.3");
    server.reload().unwrap();
    expect([("www", &["192.0.2.2"]), ("old", &[]), ("new", &["192.0.2.3"])]);
}

#[test]
fn a_reload_of_a_broken_file_leaves_the_old_data_in_service() {
    for (file, content, place) in [
        ("example.test.zone", zone(ZONE.0, "www A 192.0.2.2\nbad A x"), "example.test.zone:6:"),
        ("example.test.zone", String::new(), "example.test.zone"),
        ("wetink.toml", "zones = 1".to_owned(), "wetink.toml:1:"),
    ] {
        let mut server = Server::with_zones(&[ZONE]);
        server.folder.write(file, content);
        assert_contains(&server.reload().unwrap_err(), &[place]);
        assert_eq!(server.client().lookup("www.example.test.", A), ["192.0.2.1"]);
    }
}
