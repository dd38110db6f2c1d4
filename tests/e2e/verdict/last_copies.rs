//! `retire`, `revoke` and `leave` give up no last copy unless forced, and the ring remembers it.

use super::*;
use crate::ring::healing::{assert_serves, store, total};

#[test]
fn revoking_a_last_copy_needs_force_and_is_remembered_until_accepted() {
    let mut cluster = ring(3, 1, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 80);
    let victim = cluster.nodes[2].id();
    cluster.nodes[0]
        .home
        .run(&["revoke", &victim])
        .refuses(6, "has the last copy of");
    client.ok(&["check"]);

    cluster.nodes[1].stop();
    let forced = cluster.nodes[0].home.json(&["revoke", "--force", &victim]);
    assert_eq!(forced["possible_loss"], true);
    cluster.nodes[2].wait().fails(7, "revoked");
    cluster.nodes[0].restart();
    assert_status(&client, 5, "was revoked with --force");

    // The node that was away learns of it, and tells of it alone.
    cluster.nodes[1].restart();
    wait_until("it has heard", || {
        cluster.nodes[1].log().contains("may have been lost")
    });
    cluster.nodes[0].stop();
    assert_eq!(cluster.status()["losses"][0]["node"], victim);
    client.run(&["accept-loss"]).refuses(7, "is a client");
    client.run(&["leave"]).refuses(1, "is a client");
    cluster.nodes[1].home.ok(&["accept-loss"]);
    cluster.nodes[0].restart();
    wait_status(&client, 6, "the ring keeps one copy of each block");
    assert_eq!(cluster.status()["losses"], serde_json::json!([]));
}

#[test]
fn a_node_retired_by_force_that_comes_back_has_lost_nothing() {
    let mut cluster = ring(2, 1, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 40);
    cluster.nodes[1].stop();
    let (home, gone) = (&cluster.nodes[0].home, cluster.nodes[1].id());
    home.run(&["retire", &gone]).refuses(6, "bring it back");
    client
        .run(&["retire", "--force", &gone])
        .fails(7, "does not allow");
    home.run(&["retire", "--force", &gone])
        .fails(0, "accept-loss");
    assert_status(&client, 5, "was retired with --force");

    cluster.nodes[1].restart();
    wait_status(&client, 6, "the ring keeps one copy of each block");
    client.ok(&["check"]);

    // The advice for a node that runs: after `leave`, nothing is at stake.
    cluster.nodes[1].home.ok(&["leave"]);
    cluster.nodes[1].wait().success();
    cluster.nodes[0].home.ok(&["revoke", &gone]);
    client.ok(&["check"]);
}

#[test]
fn leave_goes_without_a_full_handoff_only_by_force() {
    let mut cluster = ring(2, 1, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 40);
    cluster.nodes[0].restart_with(&["--quota", "1K"]);
    wait_caught_up(&cluster);
    let leaver = &cluster.nodes[1].home;
    leaver.run(&["leave"]).refuses(6, "--force");
    leaver.run(&["leave", "--force"]).fails(0, "out of reach");
    cluster.nodes[1].wait().success();
    assert_status(&client, 5, "no other node has some of its data");
}

#[test]
fn leave_says_when_it_lowers_the_copies_and_force_alone_is_no_loss() {
    let mut cluster = ring(3, 3, &[]);
    upload_files(&cluster.client(), "files", 5);
    cluster.nodes[1].kill();
    cluster.wait_settled();
    let left = cluster.nodes[2].home.run(&["--json", "leave", "--force"]);
    let left = left.fails(0, "keeps 2 of 3 copies").json();
    assert_eq!(
        (&left["copies"], &left["possible_loss"]),
        (&2.into(), &false.into())
    );
    cluster.nodes[2].wait().success();
}

#[test]
fn leave_hands_over_the_trash() {
    let mut cluster = ring(2, 1, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 40);
    let link = client.json(&["ls"])["names"][0]["link"].clone();
    client.ok(&["rm", "files"]);
    client.ok(&["prune"]);
    let trash = total(&cluster.status(), "/trash_bytes");
    assert!(trash >= 40 * 5000);

    cluster.nodes[1].home.ok(&["leave"]);
    cluster.nodes[1].wait().success();
    let status = cluster.status();
    assert_eq!(
        (total(&status, "/trash_bytes"), total(&status, "/blocks")),
        (trash, 0)
    );
    client.ok(&["download", link.as_str().unwrap(), "restored"]);
    assert_eq!(files_under(&client.scratch("restored")).len(), 40);
}

#[test]
fn leave_outlasts_a_limit_on_repair() {
    let mut cluster = ring(1, 1, &[]);
    let client = cluster.client();
    // Each is one block, and the limit leaves over 20 s between the two.
    let files = ["a", "b"].map(|name| (name, store(&client, name, 60_000)));
    cluster.add(&["--limit-repair", "2K"]);
    cluster.wait_settled();
    // The client has to hear of the second node before the first is gone.
    client.ok(&["status"]);
    cluster.nodes[0].home.ok(&["leave"]);
    cluster.nodes[0].wait().success();
    for (name, bytes) in files {
        assert_serves(&client, name, &bytes);
    }
}
