//! What RFC 8484 asks of HTTP, and the bounds on its connections.

use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;

use crate::support::RecordType::{A, TXT};
use crate::support::encrypted::*;
use crate::support::*;

/// The status line and the headers, in lower case.
fn curl(encrypted: &Encrypted, args: &str, path: &str) -> String {
    let https = encrypted.loopback.port(HTTPS);
    let args = format!(
        "-q -sS --noproxy * --cacert first.crt --connect-to ::{https} -D - -o reply {args} \
         https://ns.example{path}"
    );
    encrypted.server.folder.run("curl", &args).success().to_lowercase()
}

fn get(name: &str) -> String {
    format!("/dns-query?ct=x&dns={}", BASE64URL_NOPAD.encode(&question(name, A)))
}

#[test]
#[ignore = "needs curl and openssl"]
fn each_request_gets_the_status_that_it_is_due() {
    let encrypted = Encrypted::small("");
    let folder = &encrypted.server.folder;
    folder.write("query", question("www.example.", A));
    folder.write("short", [0; 5]);
    folder.write("long", [0; 65536]);
    let www = get("www.example.");
    let mut update = question("example.", RecordType::SOA);
    update[2] = 5 << 3;
    let update_by_get = format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(&update));
    let post = "-H content-type:Application/DNS-Message;x=y --data-binary";
    let cases = [
        ("-H accept:", &*www, 200),
        ("-H accept:text/html,application/*;q=0.5", &www, 200),
        (&format!("-H accept: {post} @query"), "/dns-query", 200),
        ("", &www.replace("dns-query", "other"), 404),
        ("-H content-type:text/plain --data-binary @query", "/dns-query", 415),
        ("-H accept:application/dns-json", &www, 406),
        ("-H accept:application/dns-message;q=0", &www, 406),
        ("-X PUT", &www, 405),
        ("", &update_by_get, 405),
        ("", "/dns-query", 400),
        ("", "/dns-query?dns=*", 400),
        (&format!("{post} @short"), "/dns-query", 400),
        (&format!("{post} @long"), "/dns-query", 413),
    ];
    for (version, shown) in [("--http2", "http/2"), ("--http1.1", "http/1.1")] {
        for (args, path, status) in &cases {
            let head = curl(&encrypted, &format!("{version} {args}"), path);
            assert_contains(&head, &[&format!("{shown} {status}")]);
            assert_eq!(head.contains("content-type: application/dns-message"), *status == 200);
            assert_eq!(head.contains("allow: get, post"), *status == 405);
        }
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn a_response_stays_fresh_for_its_smallest_ttl() {
    let encrypted = Encrypted::start(&zone("example", "www A 192.0.2.1\nc 60 CNAME www"), "");
    for (name, age) in [("www.example.", 3600), ("c.example.", 60), ("no.example.", 300), ("x.", 0)]
    {
        let head = curl(&encrypted, "", &get(name));
        assert_contains(&head, &[&format!("cache-control: max-age={age}\r\n")]);
    }
}

#[test]
#[ignore = "needs openssl"]
fn clients_that_never_open_their_windows_take_bounded_memory_and_stop_no_other() {
    let records: String = (0..230).map(|n| format!("big TXT {n:0>250}\n")).collect();
    let encrypted = Encrypted::start(&zone("example", &records), "[tcp]\nidle-timeout = '1h'");
    let kibibytes = || encrypted.server.process.proc_numbers("status", "VmRSS")[0];
    let request = question("big.example.", TXT);
    run(async {
        let other = encrypted.doh().await;
        assert!(other.ask(&request).await.unwrap().len() > 60_000);
        let before = kibibytes();
        let mut stalled = Vec::new();
        // Without a bound, these responses would take 240 MB.
        for _ in 0..40 {
            let doh = encrypted.doh_with_window(0).await;
            for index in 0..100 {
                let (mut response, mut body) = doh.open().await.unwrap();
                body.send_data(request.clone().into(), true).unwrap();
                let first = if index == 0 { Some((&mut response).await.unwrap()) } else { None };
                stalled.push((first, response, body));
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        let reading_late = encrypted.doh_with_window(0).await;
        for _ in 0..3 {
            let (response, mut body) = reading_late.open().await.unwrap();
            body.send_data(question("example.", A).into(), true).unwrap();
            stalled.push((
                Some(response.await.unwrap()),
                reading_late.open().await.unwrap().0,
                body,
            ));
        }
        let answers = tokio::join!(other.ask(&request), other.ask(&request), other.ask(&request));
        assert!(answers.0.is_ok() && answers.1.is_ok() && answers.2.is_ok());
        assert!(kibibytes() - before < 70_000, "{} KiB more", kibibytes() - before);
    });
}

#[test]
#[ignore = "needs openssl"]
fn idle_connections_are_closed_whatever_they_have_begun() {
    let http = Http::new();
    let encrypted = Encrypted::small(&format!("[tcp]\nidle-timeout = 2\n{}", http.settings()));
    run(async {
        let (idle, stalled) = (encrypted.doh().await, encrypted.doh().await);
        let _stream = stalled.open().await.unwrap();
        let _quic = encrypted.doq().await;
        wait_until("three connections", || http.metric("connections") == 3.0);
        wait_until("no connection", || http.metric("connections") == 0.0);
        assert!(idle.ask(&question("www.example.", A)).await.is_err());
    });
}

#[test]
#[ignore = "needs openssl"]
fn a_request_that_stays_half_sent_is_told_so() {
    let encrypted = Encrypted::small("[tcp]\nidle-timeout = 1");
    run(async {
        let (doh, doq) = (encrypted.doh().await, encrypted.doq().await);
        tokio::time::sleep(Duration::from_millis(100)).await;
        let (response, _body) = doh.open().await.unwrap();
        let (mut send, mut receive) = doq.0.open_bi().await.unwrap();
        send.write_all(&[0, 40, 0]).await.unwrap();
        assert_eq!(response.await.unwrap().status(), 408);
        assert_eq!(receive.received_reset().await, Ok(Some(5u32.into())));
    });
}

#[test]
#[ignore = "needs openssl"]
fn a_response_that_is_not_read_ends_its_connection_however_busy_that_is() {
    let encrypted = Encrypted::small("[tcp]\nidle-timeout = 1");
    run(async {
        let doh = encrypted.doh_with_window(0).await;
        let mut unread = Vec::new();
        let mut ask = async || -> streams::Result<()> {
            let (response, mut body) = doh.open().await?;
            body.send_data(question("www.example.", A).into(), true)?;
            unread.push(response.await?);
            Ok(())
        };
        let mut answers = 0;
        while ask().await.is_ok() {
            answers += 1;
            assert!(answers < 50, "the connection is still open");
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    });
}
