//! A node as a service: readiness, stopping, the unit file, completions and manual pages.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use crate::support::cluster::*;

/// Starts `dhtfs node` as systemd would, and returns a way to wait for what it reports.
fn supervised(home: &Home) -> (Running, impl Fn() -> String + use<>) {
    let path = home.scratch("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    let patience = Some(Duration::from_secs(120));
    socket.set_read_timeout(patience).unwrap();
    let mut command = home.command(&["node", "--listen", "127.0.0.1:0"]);
    command.env("NOTIFY_SOCKET", path);
    let next = move || {
        let mut message = [0; 64];
        let length = socket.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    (Running::start(command, None), next)
}

#[test]
fn a_node_reports_that_it_is_ready_and_that_it_stops() {
    let home = Home::new();
    home.ok(&["init"]);
    let (mut node, next_report) = supervised(&home);
    assert_eq!(next_report(), "READY=1\n");
    home.ok(&["invite"]);
    node.signal(Signal::TERM);
    assert_eq!(next_report(), "STOPPING=1\n");
    assert_eq!(node.finish().success().stderr, "");
}

#[test]
fn sigterm_ends_a_node_that_is_stuck_in_a_system_call() {
    let home = Home::new();
    fs::create_dir(home.path()).unwrap();
    let config = home.path().join("config.toml");
    let made = Command::new("mkfifo").arg(&config).status().unwrap();
    assert!(made.success());
    let mut node = home.spawn(&["node"]);
    // This returns once the node is reading the file, whose end then never comes.
    let _writer = File::options().write(true).open(&config).unwrap();
    node.signal(Signal::TERM);
    node.finish().success();
}

#[test]
fn sigterm_in_the_middle_of_transfers_is_a_clean_stop_that_loses_nothing() {
    let mut cluster = Cluster::start(3);
    let (client, bytes) = (cluster.client(), noise(1, 48 << 20));
    client.write("old", &bytes[..24 << 20]);
    client.ok(&["upload", "old"]);
    let download = client.spawn(&["download", "old", "copy", "--limit-download", "8M"]);
    let (upload, mut pipe) = Running::piped(client.command(&["upload", "-", "--name", "new"]));
    pipe.write_all(&bytes[8 << 20..44 << 20]).unwrap();
    cluster.nodes[1].stop();
    pipe.write_all(&bytes[44 << 20..]).unwrap();
    drop(pipe);
    upload.finish().success();
    download.finish().success();
    assert!(fs::read(client.scratch("copy")).unwrap() == bytes[..24 << 20]);
    assert_eq!(cluster.nodes[1].log(), "");

    cluster.nodes[1].restart();
    cluster.wait_replicated();
    cluster.nodes[0].stop();
    cluster.nodes[2].stop();
    assert!(client.run(&["cat", "new"]).success().stdout == bytes[8 << 20..]);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_accepts_the_unit_and_rates_its_sandbox() {
    let (home, unit) = (
        Home::new(),
        include_str!("../../../packaging/dhtfs.service"),
    );
    let unit = unit.replace("/usr/local/bin/dhtfs", env!("CARGO_BIN_EXE_dhtfs"));
    let path = home.write("dhtfs.service", unit.as_bytes());
    let verify = ["verify", "--man=no", "--recursive-errors=no"];
    for args in [verify, ["security", "--offline=true", "--threshold=20"]] {
        let mut command = Command::new("systemd-analyze");
        command.args(args).arg(&path);
        let ran = Running::start(command, None).finish().success();
        assert!(!ran.stderr.contains("dhtfs.service"), "{}", ran.stderr);
    }
}

#[test]
fn completions_and_manual_pages_know_the_commands_and_their_flags() {
    let home = Home::new();
    for shell in ["bash", "zsh", "fish"] {
        let script = home.ok(&["completions", shell]);
        assert!(script.contains("repair-after") && script.contains("upload"));
    }
    assert!(home.ok(&["man"]).contains(r"dhtfs\-node(1)"));
    home.ok(&["man", "man1"]);
    let page = fs::read_to_string(home.scratch("man1/dhtfs-node.1")).unwrap();
    assert!(page.contains(r"\-\-repair\-after"), "{page}");
    assert!(home.scratch("man1/dhtfs-key-export.1").exists());
    assert!(!home.path().exists());
}
