//! The status page.

use crate::support::*;

fn zones_in(page: &str) -> Vec<&str> {
    page.split("<h2>").skip(1).map(|rest| rest.split_once("</h2>").unwrap().0).collect()
}

#[test]
fn zones_that_need_attention_come_first_and_the_rest_can_be_searched_and_paged() {
    let http = Http::new();
    let folder = Folder::with_zones(&http.settings(), &[]);
    for number in 0..60 {
        folder.add_zone(&format!("n{number:02}.test"), "", "");
    }
    folder.add_zone("y-task.test", "", "split-keys = true");
    folder.add_zone("z-broken.test", "www A nonsense", "");
    let mut server = Server::start(&folder, "--config wetink.toml");
    folder.write(
        "wetink.toml",
        folder.read("wetink.toml").replace("split-keys = true", "algorithm = 15"),
    );
    let _ = server.reload();

    let (code, page) = http.request("GET /");
    assert_eq!((code, zones_in(&page).len()), (200, 50));
    assert_eq!(zones_in(&page)[..3], ["z-broken.test.", "y-task.test.", "n00.test."]);
    assert_contains(
        &page,
        &[
            "2 zones need attention",
            "not an IPv4 address",
            "rollover algorithm",
            "roll over <time",
            "in 90 days",
        ],
    );
    for query in ["?page=2", "?page=999"] {
        let page = http.request(&format!("GET /{query}")).1;
        assert_eq!((zones_in(&page).len(), zones_in(&page)[0]), (12, "n48.test."));
    }
    assert_eq!(zones_in(&http.request("GET /?q=+N07.&page=x").1), ["n07.test."]);
    assert_eq!(http.request("POST /").0, 405);
}

#[test]
#[ignore = "needs chromium"]
fn a_browser_shows_lag_and_health_and_keeps_names_and_errors_as_text() {
    in_private_network(|| {
        let http = Http::new();
        let pool = "[[pool]]\nname = 'www.example.test'\nmembers = ['127.0.0.9']\n\
                    check = { tcp = 9, interval = 1, fall = 1 }";
        let folder = Folder::with_zones(&format!("{}\n{pool}", http.settings()), &[]);
        folder.add_zone("example.test", "", "notify = ['127.0.0.8']");
        folder.add_zone("broken.test", "www A <img/src=x/onerror=alert`1`>", "");
        folder.write("name.zone", "@ 300 SOA ns.invalid. h 1 2h 30m 2w 300\n@ 300 NS ns.invalid.");
        folder.append("wetink.toml", "\n[[zone]]\nname = '<i>.test'\nfile = 'name.zone'\n");
        let _server = Server::start(&folder, "--config wetink.toml");
        wait_until("the check", || http.request("GET /").1.contains("0 of 1 members"));

        let document = |path: &str| {
            let flags = "--headless --no-sandbox --disable-gpu --user-data-dir=browser --dump-dom";
            folder.run("chromium", &format!("{flags} {}", http.url(path))).success()
        };
        let page = document("/?q=test");
        assert_eq!(zones_in(&page), ["broken.test.", "example.test.", "&lt;i&gt;.test."]);
        assert_contains(&page, &["&lt;img/src=x", "127.0.0.8:53 lags", "127.0.0.9: ", "<rect"]);
        let searched = document("/?q=%22%3E%3Cimg/src=x%3E");
        assert_contains(&searched, &["The search finds 0 zones"]);
        for page in [page, searched] {
            assert!(!page.contains("\"><img") && !page.contains("<i>"), "{page}");
            assert!(!page.contains("<script") && !page.contains("://"), "{page}");
        }
    });
}
