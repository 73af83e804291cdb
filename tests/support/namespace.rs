//! A private network, for tests whose programs must not reach or be reached by anything else.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use super::{Folder, Process, assert_contains};

const INSIDE: &str = "WETINK_TEST_IN_NAMESPACE";
/// The test has timeouts of its own, which tell more than this one.
const MAX_TEST_TIME: Duration = Duration::from_secs(240);

/// Runs the calling test again in a network namespace that has only loopback, and `test` there.
pub fn in_private_network(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        let routes = fs::read_to_string("/proc/net/route").unwrap();
        assert!(routes.lines().count() <= 1, "the network is not private:\n{routes}");
        ip("link set lo up");
        return test();
    }
    let mut again = Command::new("unshare");
    // With a PID namespace, whatever the test has started ends with it.
    again.args(["--map-root-user", "--net", "--pid", "--kill-child"]).env(INSIDE, "1");
    again.arg(env::current_exe().unwrap()).args(["--include-ignored", "--exact", "--nocapture"]);
    again.arg(thread::current().name().expect("a test's thread has its name"));
    let mut process = Process::spawn(&mut again);
    let deadline = Instant::now() + MAX_TEST_TIME;
    while !process.has_ended() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(20));
    }
    let report = process.wait().success();
    assert_contains(&report, &[" 1 passed"]);
}

/// Changes the private network with iproute2.
pub fn ip(args: &str) {
    assert!(env::var_os(INSIDE).is_some(), "the network is not private");
    Folder::new().run("ip", args).success();
}
