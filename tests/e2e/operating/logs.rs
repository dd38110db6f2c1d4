//! What a node logs, and what it never does.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use data_encoding::{BASE32_NOPAD, BASE64_NOPAD, HEXLOWER};
use dhtfs_certs::{Keyring, Ticket};
use serde_json::Value;

use crate::support::cluster::*;

/// Waits for a line of JSON whose message starts with `start`. No line may be anything else.
fn wait_for_event(node: &Node, start: &str) -> Value {
    let find = || {
        let log = node.log();
        let whole_lines = log.rsplit_once('\n').unwrap_or_default().0.lines();
        let mut events = whole_lines.map(|line| line.parse::<Value>().expect(line));
        events.find(|event| event["message"].as_str().unwrap().starts_with(start))
    };
    wait_until(&format!("the node logs {start:?}"), || find().is_some());
    find().unwrap()
}

#[test]
fn a_node_is_quiet_until_a_peer_goes_and_says_when_it_is_back() {
    let hostile = "\u{1b}[2J\n\u{9b}";
    let founder = Home::new();
    founder.ok(&["init"]);
    let nodes = vec![Node::start(founder, &["--log-format", "JSON"])];
    let mut cluster = Cluster { nodes };
    cluster.add(&[]);
    cluster.add(&["--zone", hostile]);
    cluster.wait_settled();
    cluster.nodes[0].home.noise("file", 1, 1 << 20);
    cluster.nodes[0].home.ok(&["upload", "file"]);
    assert!(cluster.nodes.iter().all(|node| node.log().is_empty()));

    cluster.nodes[2].kill();
    let down = wait_for_event(&cluster.nodes[0], "a node is down");
    assert_eq!(down["level"], "warn");
    assert_eq!(down["node"], cluster.nodes[2].id());
    assert_eq!(down["zone"], hostile);
    wait_until("the other node logs it", || {
        cluster.nodes[1]
            .log()
            .contains(r#"zone="\u001b[2J\n\u009b""#)
    });
    cluster.nodes[2].restart();
    let back = wait_for_event(&cluster.nodes[0], "a node is back");
    assert_eq!(back["node"], down["node"]);
    assert_eq!(cluster.nodes[0].log().lines().count(), 2);
    assert!(!cluster.nodes[0].log().contains(['\u{1b}', '\u{9b}']));
}

#[test]
fn a_full_store_and_a_failure_to_start_are_logged_as_json() {
    let node = Node::start(Home::new(), &["--capacity", "4M", "--log-format", "json"]);
    node.home.noise("file", 1, 8 << 20);
    node.home.run(&["upload", "file"]).fails(6, "full");
    let event = wait_for_event(&node, "the store is full");
    assert_eq!(event["capacity"], 4 << 20);
    let second = node.home.run(&["node", "--log-format", "json"]);
    let event: Value = second.fails(1, "already running").stderr.parse().unwrap();
    assert_eq!(event["level"], "error");
}

#[test]
fn damage_that_makes_sled_panic_does_not_look_like_a_crash() {
    let home = Home::new();
    home.write("file", b"bytes");
    home.ok(&["upload", "file"]);
    // The checksum fits, but a number is cut short, and sled reads past the end.
    let snapshot = [&[0; 8][..], &[0xff], &[0; 8], &[0x23, 0xfb, 0x0b, 0xcb]].concat();
    let index = files_under(&home.path().join("store/index"));
    let database = index.iter().find(|path| path.ends_with("db")).unwrap();
    fs::write(database.with_file_name("snap.FFFF"), snapshot).unwrap();
    let ran = home.run(&["-vv", "cat", "file"]).success();
    assert_eq!(ran.text(), "bytes");
    assert!(
        ran.stderr.contains("the index is unreadable"),
        "{}",
        ran.stderr
    );
    assert!(
        ran.stderr.contains("rebuilding the index"),
        "{}",
        ran.stderr
    );
    assert!(!ran.stderr.contains("panicked"), "{}", ran.stderr);
}

#[test]
fn no_secret_reaches_a_log_and_key_files_are_private() {
    let passphrase = "correct horse battery staple";
    let mut cluster = Cluster::with_flags(1, &["-vv"]);
    let (ticket, mut log) = (cluster.invite(&["--uses", "2"]), String::new());
    let mut run = |home: &Home, args: &[&str], code| {
        let mut command = home.command(&[&["-vv"], args].concat());
        command.env("DHTFS_PASSPHRASE", passphrase);
        let ran = Running::start(command, None).finish().fails(code, "");
        log += &ran.stderr;
        ran.text()
    };
    let (client, heir, late) = (Home::new(), Home::new(), Home::new());
    let joiner = Node::start(Home::new(), &["-vv", "--join", &ticket]);
    cluster.nodes.push(joiner);
    run(&client, &["join", &ticket], 0);
    run(&late, &["node", "--join", &ticket], 7);
    run(&late, &["node", "--join", &ticket[..ticket.len() - 1]], 2);
    client.noise("file", 1, 1 << 20);
    let link = run(&client, &["upload", "file"], 0);
    run(&client, &["download", &link, "copy"], 0);
    run(&client, &["check", &link], 0);
    run(&client, &["cat", &link[..link.len() - 1]], 2);
    let (founder, kit) = (&cluster.nodes[0].home, heir.scratch("kit"));
    run(founder, &["key", "export", kit.to_str().unwrap()], 0);
    run(&heir, &["key", "import", "kit"], 0);
    cluster.nodes.iter_mut().for_each(Node::stop);
    log.extend(cluster.nodes.iter().map(Node::log));
    assert!(log.contains("admitted a member"), "{log}");

    let homes = [
        &cluster.nodes[0].home,
        &cluster.nodes[1].home,
        &client,
        &heir,
    ];
    let keyring = Keyring::new(homes[0].path().join("keys"));
    let mut keys = Vec::from(homes.map(|home| credentials(home).key().seed().to_vec()));
    keys.push(keyring.authority().unwrap().unwrap().key().seed().to_vec());
    keys.push(ticket.parse::<Ticket>().unwrap().secret.0.to_vec());
    let owner = dhtfs_rpc::load_state::<[u8; 32]>(&client.path().join("keys/owner"));
    keys.push(owner.unwrap().unwrap().to_vec());
    let mut secrets = vec![passphrase.to_owned()];
    for text in [&ticket, &link] {
        secrets.extend((0..text.len() - 20).map(|at| text[at..at + 20].to_owned()));
    }
    for key in keys {
        secrets.extend([HEXLOWER, BASE32_NOPAD, BASE64_NOPAD].map(|code| code.encode(&key[..15])));
        secrets.push(format!("{:?}", &key[..8]).replace(['[', ']'], ""));
    }
    let lower = log.to_lowercase();
    for secret in secrets {
        assert!(!lower.contains(&secret.to_lowercase()), "{secret}: {log}");
    }

    let directories = homes.map(|home| home.path().join("keys"));
    let files: Vec<_> = directories.iter().flat_map(|d| files_under(d)).collect();
    assert!(files.len() > directories.len());
    for path in files.iter().chain(&directories).chain([&kit]) {
        let mode = path.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?}");
    }
}
