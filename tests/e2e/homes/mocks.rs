//! NFS, DNS and the clock, as `mocks.c` imitates them. It is built by the compiler that links
//! dhtfs.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::cluster::*;

/// The built library, in a directory of its own.
struct Mocks(Home);

impl Mocks {
    fn build() -> Self {
        let scratch = Home::new();
        let source = scratch.write("mocks.c", include_bytes!("mocks.c"));
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-o"]);
        cc.arg(scratch.scratch("mocks.so")).arg(source).arg("-ldl");
        Running::start(cc, None).finish().success();
        Self(scratch)
    }

    fn spawn(&self, home: &Home, args: &[&str], settings: &[(&str, u64)]) -> Running {
        let mut command = home.command(args);
        command.env("LD_PRELOAD", self.0.scratch("mocks.so"));
        for (name, value) in settings {
            command.env(name, value.to_string());
        }
        Running::start(command, None)
    }

    /// Starts `dhtfs node`, and waits until it serves.
    fn node(&self, home: &Home, flags: &[&str], settings: &[(&str, u64)]) -> Running {
        let args = [&["node", "--listen", "127.0.0.1:0"], flags].concat();
        let mut node = self.spawn(home, &args, settings);
        wait_until("the node has started or failed", || {
            node.stdout().contains('\n') || !node.is_running()
        });
        assert!(node.is_running(), "{}", node.stderr());
        node
    }
}

#[test]
fn a_home_works_under_the_locks_of_nfs() {
    let (mocks, home) = (Mocks::build(), Home::new());
    let ok = |args: &[&str]| mocks.spawn(&home, args, &[]).finish().success().text();
    home.write("tree/file", b"bytes");
    ok(&["upload", "tree"]);
    let _node = mocks.node(&home, &[], &[]);
    ok(&["upload", "tree"]);
    Home::new().ok(&["join", &ok(&["invite"])]);
    ok(&["rm", "tree@1"]);
    ok(&["prune"]);
    ok(&["download", "tree", "back"]);
    assert_eq!(ok(&["cat", "tree/file"]), "bytes");
}

#[test]
fn a_slow_dns_server_does_not_make_a_node_silent() {
    let (mocks, founder, client) = (Mocks::build(), Home::new(), Home::new());
    let _node = mocks.node(&founder, &["--advertise", "node.test"], &[]);
    let ticket = founder.ok(&["invite", "--client"]);
    client.write("file", b"bytes");
    for args in [["join", &ticket], ["upload", "file"]] {
        let slowly = mocks.spawn(&client, &args, &[("MOCK_DNS_SECONDS", 4)]);
        slowly.finish().success();
    }
}

#[test]
fn an_expired_ticket_is_refused_by_a_node_whose_clock_went_back() {
    let (mocks, founder) = (Mocks::build(), Home::new());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let issued = now.as_secs();
    let day = 24 * 60 * 60;
    let behind = |seconds| [("MOCK_SECONDS_BEHIND", seconds)];
    let invite = |seconds| {
        let invite = mocks.spawn(&founder, &["invite", "--client"], &behind(seconds));
        invite.finish().success().text()
    };
    let node = mocks.node(&founder, &[], &behind(2 * day));
    let ticket = invite(2 * day);
    drop(node);
    // In 1970; then with the right time; then back within the ticket's day.
    for seconds in [issued - 1000, 0, 2 * day - 1000] {
        let _node = mocks.node(&founder, &[], &behind(seconds));
        if seconds > 0 {
            Home::new().run(&["join", &ticket]).fails(7, "expired");
        }
        Home::new().ok(&["join", &invite(seconds)]);
    }
}
