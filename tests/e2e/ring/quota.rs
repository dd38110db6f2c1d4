//! What one member may keep on a node, and how fast repair fills one.

use std::time::Instant;

use bytes::Bytes;
use dhtfs_certs::SecretKey;
use dhtfs_rpc::limits::MAX_OWNERS_PER_MEMBER;
use dhtfs_rpc::{Placed, Request, Response, sign_release};
use dhtfs_storage::{Block, BlockId, Claim, Keyspace};

use super::healing::{assert_serves, store};
use crate::security::revocation::Caller;
use crate::support::cluster::*;

const MIB: usize = 1 << 20;

#[test]
fn a_member_over_its_quota_is_told_so_and_can_prune_while_others_go_on() {
    let mut cluster = Cluster::with_flags(1, &["--quota", "4MiB"]);
    let (greedy, other) = (cluster.client(), cluster.client());
    let first = store(&greedy, "first", 3 * MIB);
    greedy.noise("second", 1, 3 * MIB);
    greedy.run(&["upload", "second"]).fails(6, "quota");
    store(&other, "other", 3 * MIB);

    // Even far over a lowered quota, and after a crash, what is paid for can be used and removed.
    cluster.nodes[0].restart_with(&["--quota", "1MiB"]);
    assert_eq!(store(&greedy, "first", 3 * MIB), first);
    greedy.ok(&["rm", "first"]);
    greedy.ok(&["prune"]);
    cluster.nodes[0].restart_with(&["--quota", "4MiB"]);
    greedy.ok(&["upload", "second"]);
    assert_serves(&greedy, "second", &noise(1, 3 * MIB));
}

/// Puts a block in the name of `owner`, and says whether the node took it.
fn put(caller: &Caller, node: &Node, owner: &SecretKey, block: &Block) -> bool {
    let claim = Claim {
        owner: owner.public().0,
        device: [0; 32],
        number: 1,
        release: None,
    };
    let request = Request::Put {
        shelf: Keyspace::Blocks,
        claim: Some(claim),
        ids: vec![block.id()],
    };
    match caller.call(node, request, vec![block.bytes().clone()]) {
        Ok(Response::Placed { blocks, .. }) => blocks != [Placed::Copies(0)],
        other => panic!("{other:?}"),
    }
}

fn block(seed: u8) -> Block {
    Block::new(Bytes::from(noise(seed.into(), 100_000)))
}

fn owner(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32]).unwrap()
}

#[test]
fn neither_new_owners_nor_a_restart_nor_the_trash_get_round_the_quota() {
    let mut cluster = Cluster::with_flags(1, &["--quota", "350000"]);
    let caller = Caller::new(&credentials(&cluster.client()));
    let put = |node: &Node, seed| put(&caller, node, &owner(seed), &block(seed));
    assert_eq!([1, 2].map(|seed| put(&cluster.nodes[0], seed)), [true; 2]);
    cluster.nodes[0].restart();
    let node = &cluster.nodes[0];
    assert_eq!([3, 4].map(|seed| put(node, seed)), [true, false]);

    let release = |seed| {
        let id = block(seed).id();
        let releases = vec![(id, sign_release(&owner(seed), id, [0; 32], 1))];
        caller.ask(node, Request::Release(releases)).unwrap();
    };
    [1, 2, 3].into_iter().for_each(release);
    assert_eq!([4, 5, 6].map(|seed| put(node, seed)), [true; 3]);
    [4, 5, 6].into_iter().for_each(release);
    assert!(
        !put(node, 7),
        "the node would keep more than twice the quota"
    );

    let invented = (0..MAX_OWNERS_PER_MEMBER).map(|_| SecretKey::generate().unwrap());
    let releases = invented.map(|key| (BlockId::MIN, sign_release(&key, BlockId::MIN, [0; 32], 1)));
    assert!(
        caller
            .ask(node, Request::Release(releases.collect()))
            .is_err()
    );
}

#[test]
fn copies_pass_a_node_where_the_quota_is_used_up_and_repair_does_not_bring_them() {
    let mut cluster = Cluster::start(3);
    let members = [(); 2].map(|()| Caller::new(&credentials(&cluster.client())));
    let put_all = |node: &Node, seeds: std::ops::Range<u8>| {
        for seed in seeds {
            let member = &members[usize::from(seed % 2)];
            assert!(put(member, node, &owner(seed), &block(seed)));
        }
    };
    let held = |node: &Node| node.home.ok(&["blocks"]).lines().count();

    // Only repair tells the new node whose these are. Each member has room there for two.
    put_all(&cluster.nodes[0], 0..40);
    let small = cluster.add(&["--quota", "250000"]);
    wait_until("it has its share", || held(&cluster.nodes[small]) >= 4);
    put_all(&cluster.nodes[0], 40..50);
    cluster.wait_replicated();

    let passes =
        |cluster: &Cluster| crate::ring::healing::total(&cluster.status(), "/repair/passes");
    let before = passes(&cluster);
    cluster.nodes[small].restart();
    wait_until("repair has had its turn", || passes(&cluster) > before + 3);
    assert_eq!(held(&cluster.nodes[small]), 4);
}

#[test]
fn repair_fetches_no_faster_than_its_limit() {
    let mut cluster = Cluster::start(1);
    let caller = Caller::new(&credentials(&cluster.client()));
    for seed in 0..21 {
        assert!(put(&caller, &cluster.nodes[0], &owner(0), &block(seed)));
    }
    let start = Instant::now();
    let slow = cluster.add(&["--limit-repair", "400000/s"]);
    let held = || cluster.nodes[slow].home.ok(&["blocks"]).lines().count();
    wait_until("it has every block", || held() == 21);
    // A lower bound, which a busy machine cannot break.
    assert!(start.elapsed().as_secs() >= 5);
}
