//! `status`, `lookup` and `blocks` tell the truth about a ring.

use crate::support::cluster::*;

#[test]
fn status_leads_with_a_verdict_that_follows_the_losses() {
    let hostile = "\u{1b}[2J\n<b>";
    let mut cluster = Cluster::start(2);
    cluster.add(&["--zone", hostile]);
    cluster.wait_settled();
    let client = cluster.client();
    client.noise("file", 1, 3 << 20);
    client.ok(&["upload", "file"]);
    let blocks = client.json(&["locate", "file"])["blocks"].clone();
    let blocks = blocks.as_array().unwrap().len();

    let text = client.ok(&["status"]);
    let verdict = "Safe: every block has 3 copies. 2 more nodes can be lost.\n";
    assert!(text.starts_with(verdict), "{text}");
    assert!(text.contains(r"\u{1b}[2J\n<b>") && !text.contains('\u{1b}'));

    cluster.nodes[2].kill();
    let status = client.json(&["status"]);
    assert_eq!(status["verdict"], "degraded");
    assert_eq!(status["can_lose"], 1);
    assert_eq!(status["under_replicated"], blocks);
    let nodes = status["nodes"].as_array().unwrap();
    let down: Vec<_> = nodes.iter().filter(|n| n["state"] == "down").collect();
    assert_eq!((nodes.len(), down.len()), (3, 1));
    assert_eq!(down[0]["id"], cluster.nodes[2].id());
    assert_eq!(down[0]["zone"], hostile);

    cluster.nodes[1].kill();
    let text = client.ok(&["status"]);
    assert!(text.starts_with("At risk: "), "{text}");
    assert!(text.contains("No node can be lost"), "{text}");
    assert_eq!(text.matches(" down ").count(), 2, "{text}");
}

#[test]
fn bad_ids_and_unknown_nodes_are_refused() {
    let home = Home::new();
    home.ok(&["init"]);
    home.run(&["lookup", "12ab"]).refuses(2, "64 hexadecimal");
    home.run(&["blocks", "xyz"]).refuses(4, "no member's id");
    assert_eq!(home.json(&["blocks"])["blocks"], serde_json::json!([]));
}
