//! A node of which nothing is asked lets its disk sleep.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use crate::support::cluster::*;

/// Longer than the pauses between a node's looks at its store, its state files and its tickets.
const WINDOW: Duration = Duration::from_secs(12);

/// The system calls on its home that `node` makes within the window. `statfs` is answered from memory.
fn calls_on_home(node: &Node) -> Vec<String> {
    let trace = node.home.scratch("trace");
    let mut command = Command::new("strace");
    command.args(["-f", "-y", "-e", "trace=%file,%desc", "-o"]);
    command
        .arg(&trace)
        .arg(format!("-p{}", node.pid().unwrap()));
    let mut strace = Running::start(command, None);
    wait_until("strace has attached", || {
        strace.stderr().contains("attached")
    });
    sleep(WINDOW);
    strace.signal(Signal::TERM);
    strace.finish();
    let trace = fs::read_to_string(trace).unwrap();
    assert!(trace.contains("epoll_"), "nothing was traced");
    let home = node.home.path();
    let is_on_home =
        |line: &&str| line.contains(home.to_str().unwrap()) && !line.contains("statfs");
    trace.lines().filter(is_on_home).map(String::from).collect()
}

#[test]
#[ignore = "needs root and strace"]
fn an_idle_node_leaves_its_disk_alone_and_still_notices_a_lost_segment() {
    let mut cluster = Cluster::with_flags(3, &["--http", "127.0.0.1:0", "--trash-for", "0"]);
    let client = cluster.client();
    for name in ["kept", "removed"] {
        client.noise(name, name.len() as u64, 4 << 20);
        client.ok(&["upload", name]);
    }
    cluster.invite(&[]);
    // The others then keep the releases for it.
    cluster.nodes[2].stop();
    client.ok(&["rm", "--yes", "removed"]);
    client.ok(&["prune"]);

    // The founder first has the prune's work to finish, so any one quiet window will do.
    let founder = &cluster.nodes[0];
    let mut calls = Vec::new();
    let is_quiet = poll(Duration::from_millis(100), || {
        calls = calls_on_home(founder);
        calls.is_empty()
    });
    assert!(is_quiet, "{calls:#?}");

    let segments = || files_under(&founder.home.path().join("store/segments"));
    segments()
        .into_iter()
        .for_each(|it| fs::remove_file(it).unwrap());
    wait_until("it has its blocks again, unasked", || {
        let lengths = segments()
            .into_iter()
            .filter_map(|it| Some(it.metadata().ok()?.len()));
        lengths.sum::<u64>() > 4 << 20
    });
}
