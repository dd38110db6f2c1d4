//! Mistakes and mishaps each get their exit code and a cause on one line, and nothing is lost.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::symlink;

use crate::support::cluster::*;

/// `text` with one character near its middle changed to another that could stand there.
fn mistype(text: &str) -> String {
    let (head, tail) = text.split_at(text.len() / 2);
    let other = if tail.starts_with(['a', 'A']) {
        'b'
    } else {
        'a'
    };
    format!("{head}{other}{}", &tail[1..])
}

#[test]
fn unreadable_sources_and_unusable_destinations_are_named() {
    let home = Home::new();
    home.noise("file", 1, 10_000);
    let link = home.ok(&["upload", "file"]);

    // Permissions would not stop root, whom the tests may run as.
    symlink("loop", home.scratch("loop")).unwrap();
    for source in ["missing", "loop", "file/inside"] {
        home.run(&["upload", source]).refuses(1, source);
    }
    for destination in ["loop/back", "file/back"] {
        home.run(&["download", &link, destination])
            .refuses(1, &destination[..4]);
    }

    let precious = home.write("precious", b"keep this");
    home.run(&["download", &link, "precious"])
        .refuses(1, "--overwrite");
    assert_eq!(fs::read(precious).unwrap(), b"keep this");
    assert_eq!(home.json(&["ls"])["names"].as_array().unwrap().len(), 1);
}

#[test]
fn a_mistyped_link_an_unknown_link_and_an_unreachable_ring_are_told_apart() {
    let mut cluster = Cluster::start(2);
    let (client, stranger) = (cluster.client(), Home::new());
    let [known, unknown] = [&client, &stranger].map(|home| {
        home.noise("file", 2, 10_000);
        home.ok(&["upload", "file"])
    });
    let download = |source: &str| client.run(&["download", source, "back"]);

    download(&mistype(&known)).refuses(2, "mistyped");
    download(&known[..known.len() - 1]).refuses(2, "incomplete");
    download(&unknown).refuses(4, "nothing under that link");
    download("no-such-name").refuses(4, "no-such-name");

    cluster.nodes[1].kill();
    download(&unknown).refuses(5, "do not answer");
    let ticket = cluster.invite(&[]);
    cluster.nodes[0].kill();
    let late = Home::new();
    let commands = [
        client.spawn(&["download", &known, "back"]),
        client.spawn(&["upload", "file"]),
        client.spawn(&["status"]),
        late.spawn(&["join", &ticket]),
    ];
    for command in commands {
        let address = cluster.nodes[0].address().to_string();
        command.finish().refuses(5, &address);
    }
    assert!(!client.scratch("back").exists());
}

#[test]
fn spent_expired_and_mistyped_tickets_admit_nobody() {
    let cluster = Cluster::start(1);
    let (expired, spent) = (cluster.invite(&["--expires", "1ms"]), cluster.invite(&[]));
    Home::new().ok(&["join", &spent]);

    let home = Home::new();
    home.run(&["join", &spent]).refuses(7, "spent");
    home.run(&["join", &expired]).refuses(7, "expired");
    home.run(&["join", &mistype(&spent)]).refuses(2, "mistyped");
    let node = ["node", "--listen", "127.0.0.1:0", "--join", &spent];
    home.run(&node).refuses(7, "spent");
    home.ok(&["join", &cluster.invite(&[])]);
}

#[test]
fn a_taken_port_and_a_second_node_on_one_home_are_refused() {
    let (home, socket) = (Home::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let taken = socket.local_addr().unwrap().to_string();
    home.run(&["node", "--listen", &taken]).refuses(1, &taken);

    let node = Node::start(home, &[]);
    let second = node.home.run(&["node", "--listen", "127.0.0.1:0"]);
    second.refuses(1, "already running");
    let status = node.home.json(&["status"]);
    assert_eq!(status["nodes"][0]["address"], node.address().to_string());
}
