//! Names, shares, and nodes that only relay.

use std::net::UdpSocket;

use dhtfs_chord::Address;
use dhtfs_rpc::{CallError, Dialer, PathRequest, Refusal, Request, node_id};

use super::town::nodes;
use crate::ring::healing::{assert_serves, store};
use crate::support::cluster::*;

#[test]
fn a_name_is_shown_as_text_and_stands_for_the_id_where_it_is_unique() {
    let mut cluster = Cluster::with_flags(2, &["--name", "twin"]);
    let name = "Büro \u{1b}[31m<b>";
    let odd = cluster.add(&["--name", name]);
    cluster.wait_settled();
    cluster.nodes[odd].kill();
    let home = &cluster.nodes[0].home;
    let text = home.ok(&["status"]);
    assert!(text.contains("Büro") && !text.contains('\u{1b}'), "{text}");
    let status = cluster.status();
    let down = nodes(&status).find(|node| node["state"] == "down").unwrap();
    assert_eq!(
        (&down["name"], &down["version"]),
        (&name.into(), &env!("CARGO_PKG_VERSION").into())
    );
    assert!(down["path"].is_null());

    home.run(&["blocks", "twin"])
        .refuses(2, "several have that name");
    assert_eq!(
        home.json(&["retire", name])["retired"],
        cluster.nodes[odd].id()
    );
    home.run(&["node", "--name", &"n".repeat(65)])
        .refuses(2, "64 bytes");
}

#[test]
fn status_says_what_each_member_stores_and_gives() {
    let cluster = Cluster::start(2);
    let client = cluster.client();
    store(&client, "data", 2 << 20);
    let status = cluster.status();
    let mebibytes = |home: &Home, key: &str| {
        let mut members = status["members"].as_array().unwrap().iter();
        let share = members
            .find(|it| it["id"] == credentials(home).id().to_string())
            .unwrap();
        share[key].as_u64().map(|bytes| bytes >> 20)
    };
    let friend = &cluster.nodes[1].home;
    assert_eq!(
        [mebibytes(&client, "stores"), mebibytes(&client, "gives")],
        [Some(4), None]
    );
    assert_eq!(
        [mebibytes(friend, "stores"), mebibytes(friend, "gives")],
        [Some(0), Some(2)]
    );
}

#[test]
fn a_relay_only_node_stores_nothing_and_its_absence_holds_nothing_up() {
    let mut cluster = Cluster::with_flags(3, &["--trash-for", "0"]);
    let home = Home::new();
    std::fs::create_dir_all(home.path()).unwrap();
    std::fs::write(home.path().join("config.toml"), "relay-only = true\n").unwrap();
    let relay = cluster.adopt(home, &[]);
    cluster.wait_settled();
    let bytes = store(&cluster.nodes[relay].home, "data", 8 << 20);
    assert_serves(&cluster.nodes[relay].home, "data", &bytes);
    let status = cluster.status();
    let listed = nodes(&status)
        .find(|node| node["relay_only"] == true)
        .unwrap();
    assert_eq!(
        (&listed["blocks"], &listed["records"], &listed["leaving"]),
        (&0.into(), &0.into(), &false.into())
    );

    cluster.nodes[relay].kill();
    let founder = &cluster.nodes[0].home;
    store(founder, "other", 1 << 20);
    founder.ok(&["status", "--check"]);
    founder.ok(&["rm", "--yes", "other"]);
    assert!(founder.json(&["prune"])["blocks"].as_u64() > Some(0));

    cluster.nodes[relay].restart();
    cluster.nodes[relay].home.ok(&["leave"]);
    cluster.nodes[relay].wait().success();
    cluster.nodes[1].stop();
    cluster.nodes[1]
        .home
        .run(&["node", "--relay-only"])
        .fails(2, "`dhtfs leave` first");
}

#[test]
fn a_node_that_cannot_be_dialled_is_a_member_and_its_relay_serves_no_stranger() {
    let mut cluster = Cluster::start(1);
    let firewall = UdpSocket::bind("127.0.0.1:0").unwrap();
    let hidden = cluster.add(&["--advertise", &firewall.local_addr().unwrap().to_string()]);
    cluster.wait_settled();
    assert!(cluster.nodes[hidden].log().contains("--map-port"));
    let client = cluster.client();
    client.noise("data", 1, 2 << 20);
    client.ok(&["upload", "data", "--min-copies", "2"]);
    assert!(nodes(&client.json(&["status"])).all(|node| node["state"] == "up"));

    let credentials = credentials(&cluster.nodes[hidden].home);
    let to = node_id(credentials.id());
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let stranger = Dialer::anonymous(credentials.ring()).unwrap();
        for request in [
            PathRequest::Circuit { to, pass: None },
            PathRequest::Circuit {
                to,
                pass: Some([0; 16]),
            },
            PathRequest::Attach([0; 16]),
            PathRequest::Punch {
                token: [0; 8],
                candidates: Vec::new(),
            },
        ] {
            let relay = vec![Address::Ip(cluster.nodes[0].address())];
            let answer = stranger.call_any(relay, Request::Path(request)).await;
            assert_eq!(answer.err(), Some(CallError::Refused(Refusal::NotAllowed)));
        }
    });
}
