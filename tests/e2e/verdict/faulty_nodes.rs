//! A node that answers but cannot do its job is named, with its fault and a way out.

use super::*;
use crate::support::volumes::Volume;

/// A new home with an ext4 of its own. Drop the node before the volume.
fn home_on_ext4() -> (Home, Volume) {
    let home = Home::new();
    let volume = Volume::ext4(home.path(), 64);
    (home, volume)
}

fn node_in(status: &serde_json::Value, node: &str) -> serde_json::Value {
    let mut nodes = status["nodes"].as_array().unwrap().iter();
    nodes.find(|it| it["id"] == node).unwrap().clone()
}

/// Asserts that the health check, the metrics and the page of `node` name its fault.
#[track_caller]
fn assert_shown(node: &Node, kind: &str, words: &str) {
    let (code, body) = fetch(node, "healthz");
    assert!(code == 503 && body.contains(words), "{code} {body}");
    wait_until("the metrics name the fault", || {
        fetch(node, "metrics")
            .1
            .contains(&format!(r#"fault="{kind}"}} 1"#))
    });
    let page = fetch(node, "").1;
    assert!(
        page.contains(&format!(r#"class="state">{kind}<"#)),
        "{page}"
    );
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn asking_for_a_verdict_finds_that_every_disk_has_failed() {
    let (home, volume) = home_on_ext4();
    let cluster = Cluster {
        nodes: vec![Node::start(home, HTTP)],
    };
    let client = cluster.client();
    upload_files(&client, "files", 5);
    volume.shut_down();

    let text = assert_status(&client, 5, "its disk fails");
    assert!(
        text.starts_with("At risk: ") && text.contains(" failing "),
        "{text}"
    );
    assert_shown(&cluster.nodes[0], "failing", "its disk fails");
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn repair_goes_round_a_failed_disk_and_the_advice_gets_rid_of_it() {
    let (home, volume) = home_on_ext4();
    let mut cluster = ring(2, 2, EAGER);
    let faulty = cluster.adopt(home, EAGER);
    cluster.wait_settled();
    wait_caught_up(&cluster);
    let (client, id) = (cluster.client(), cluster.nodes[faulty].id());
    upload_files(&client, "files", 30);
    volume.shut_down();

    wait_status(&client, 0, "its disk fails");
    cluster.nodes[0]
        .home
        .run(&["retire", &id])
        .refuses(1, "stop the node and");
    cluster.nodes[faulty].kill();
    cluster.nodes[0].home.ok(&["retire", &id]);
    wait_status(&client, 0, "Nodes up: 2 of 2");
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn the_copies_on_a_frozen_disk_count_again_once_it_thaws() {
    let (home, volume) = home_on_ext4();
    let mut cluster = ring(2, 3, &[]);
    let faulty = cluster.adopt(home, HTTP);
    cluster.wait_settled();
    wait_caught_up(&cluster);
    let (client, id) = (cluster.client(), cluster.nodes[faulty].id());
    upload_files(&client, "files", 5);

    let frozen = volume.freeze();
    assert_status(&client, 6, "its disk does not answer");
    assert_eq!(node_in(&client.json(&["status"]), &id)["fault"], "stalled");
    assert_shown(&cluster.nodes[faulty], "stalled", "does not answer");
    wait_until("its log says so", || {
        cluster.nodes[faulty]
            .log()
            .contains("cannot store anything")
    });
    drop(frozen);
    wait_status(&client, 0, "Safe: ");
    assert_eq!(fetch(&cluster.nodes[faulty], "healthz").0, 200);
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn a_node_on_a_read_only_disk_can_leave_with_the_only_copies() {
    let (home, volume) = home_on_ext4();
    let mut cluster = ring(1, 1, &[]);
    let faulty = cluster.adopt(home, HTTP);
    cluster.wait_settled();
    wait_caught_up(&cluster);
    let (client, id) = (cluster.client(), cluster.nodes[faulty].id());
    upload_files(&client, "files", 40);
    volume.fail_read_only();

    assert_status(&client, 6, "its disk is read-only");
    assert_shown(&cluster.nodes[faulty], "read-only", "read-only");
    cluster.nodes[0]
        .home
        .run(&["retire", &id])
        .refuses(1, "`dhtfs leave`");
    cluster.nodes[faulty].home.ok(&["leave"]);
    cluster.nodes[faulty].wait().success();
    assert_status(&client, 6, "Nodes up: 1 of 1");
    client.ok(&["check", "--read-data"]);
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn leave_goes_round_a_node_whose_disk_has_failed() {
    let home = Home::new();
    let volume = Volume::ext4(home.path().join("store"), 64);
    let mut cluster = ring(3, 2, &[]);
    cluster.adopt(home, &[]);
    cluster.wait_settled();
    wait_caught_up(&cluster);
    let client = cluster.client();
    upload_files(&client, "files", 40);
    volume.shut_down();

    cluster.nodes[3]
        .home
        .run(&["leave"])
        .fails(6, "dhtfs retire");
    cluster.nodes[2].home.ok(&["leave"]);
    cluster.nodes[2].wait().success();
    client.ok(&["check", "--read-data"]);
}

#[test]
fn a_home_and_its_copy_are_named_by_both_addresses() {
    let mut cluster = ring(3, 3, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 5);
    cluster.nodes[2].stop();
    let copy = Home::new();
    cp("-a", &cluster.nodes[2].home.path(), &copy.path());
    cluster.nodes[2].restart();
    let mut twin = Node::start(copy, &[]);

    let addresses = [&cluster.nodes[2], &twin].map(|node| node.address().to_string());
    let names_both = |text: &str| addresses.iter().all(|address| text.contains(address));
    for node in [&cluster.nodes[2], &twin] {
        wait_until("the log names both addresses", || {
            (node.log().lines()).any(|it| it.contains("a copy of this home") && names_both(it))
        });
    }
    for _ in 0..3 {
        let text = assert_status(&client, 6, "it runs twice");
        assert!(names_both(&text), "{text}");
    }
    twin.stop();
    wait_status(&client, 0, "Safe: ");
}
