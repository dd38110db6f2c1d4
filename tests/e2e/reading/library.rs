//! `dhtfs-client` as a program uses it, beside the command.

use std::fs;

use dhtfs_client::{Client, ErrorKind};

use crate::support::cluster::*;

#[path = "../../../client/examples/round_trip.rs"]
#[allow(dead_code, reason = "the example's `main` is not called")]
mod example;

#[test]
fn the_example_shares_its_versions_with_the_command_on_a_client_and_on_a_node() {
    let cluster = Cluster::start(2);
    for home in [&cluster.client(), &cluster.nodes[1].home] {
        let large = fs::read(home.noise("tree/sub/large", 1, 300_000)).unwrap();
        let (tree, copy) = (home.scratch("tree"), home.scratch("copy"));
        assert!(example::round_trip(&home.path(), &tree, &copy).unwrap());
        assert!(fs::read(copy.join("sub/large")).unwrap() == large);
        assert!(home.run(&["cat", "example/sub/large"]).success().stdout == large);

        home.feed(&["upload", "-", "--name", "note"], b"from the command")
            .success();
        let (client, mut note) = (Client::open(home.path()).unwrap(), Vec::new());
        let selection = client.find("note".as_ref()).unwrap();
        client.read(&selection, 9, None, &mut note, &()).unwrap();
        assert_eq!(note, b"command");

        // An async program may let go of a client anywhere.
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(async { drop(client) });
    }
}

#[test]
fn a_home_with_no_ring_or_no_running_node_is_an_error_that_says_so() {
    let home = Home::new();
    let error = Client::open(home.path()).err().unwrap();
    assert!(error.to_string().contains("is in no ring yet"), "{error}");
    assert!(!home.path().exists());

    let mut node = Node::start(home, &[]);
    node.stop();
    let error = Client::open(node.home.path()).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    let address = node.address().to_string();
    assert!(error.to_string().contains(&address), "{error}");
}
