//! Downloads against nodes that die, stall and send wrong bytes.

use std::sync::Arc;

use bytes::Bytes;
use dhtfs_rpc::{Fetched, Request, Response};
use dhtfs_storage::{Block, BlockId, Keyspace};
use parking_lot::Mutex;

use super::stage::{Act, Stage, block};
use crate::{Error, ErrorKind, Result, blocks::BlockSource};

fn fetch(stage: &Stage, id: BlockId) -> Result<Block> {
    stage.ring().source().fetch(id, 4).wait()
}

fn is_get(request: &Request) -> bool {
    matches!(request, Request::Get { .. })
}

#[test]
fn reads_share_requests_and_spread_over_the_holders() {
    let stage = Stage::new(3);
    let blocks: Vec<_> = (0..3000).map(block).collect();
    let nodes = stage.order(BlockId::MIN);
    blocks.iter().for_each(|block| stage.give(&nodes, block));
    let ring = stage.ring();
    let source = ring.source();
    assert_eq!(source.present(&[blocks[0].id()]).unwrap(), [3]);
    stage.script(|_, request| is_get(request).then_some(Act::Dawdle));

    let pending: Vec<_> = blocks.iter().map(|b| source.fetch(b.id(), 4)).collect();
    for (pending, block) in pending.into_iter().zip(&blocks) {
        assert_eq!(&pending.wait().unwrap(), block);
    }
    assert!(stage.count(|_, request| is_get(request)) < 1000);
    for holder in nodes {
        assert!(stage.count(|node, request| node == holder && is_get(request)) > 0);
    }
}

#[test]
fn a_holder_that_never_answers_is_not_waited_for() {
    let hangs: [fn(&Request) -> bool; 2] = [|_| true, is_get];
    for hangs in hangs {
        let stage = Stage::new(2);
        let ring = stage.ring();
        // The node that answered first is the first choice.
        let stuck = stage.nodes.log.lock()[0].0;
        stage.give(&stage.order(BlockId::MIN), &block(0));
        stage.script(move |node, request| match request {
            Request::Ring(_) => None,
            _ if node == stuck => hangs(request).then_some(Act::Hang),
            _ => Some(Act::Dawdle),
        });
        let found = ring.source().fetch(block(0).id(), 4).wait();
        assert_eq!(found.unwrap(), block(0));
    }
}

#[test]
fn a_block_is_found_far_past_its_holders() {
    let stage = Stage::new(100);
    stage.give(&stage.order(block(0).id())[99..], &block(0));
    assert_eq!(fetch(&stage, block(0).id()).unwrap(), block(0));
}

#[test]
fn a_block_that_is_handed_over_during_the_search_is_found() {
    let stage = Stage::new(4);
    let id = block(0).id();
    let held = stage.nodes.held.clone();
    let order = stage.order(id);
    stage.script(move |node, request| {
        if node == order[3] && is_get(request) {
            let body = Some(block(0).into_bytes());
            held.lock().insert((order[0], Keyspace::Blocks, id), body);
        }
        None
    });
    assert_eq!(fetch(&stage, id).unwrap(), block(0));
}

#[test]
fn a_block_is_absent_only_if_its_holders_say_so() {
    let stage = Stage::new(5);
    let id = block(0).id();
    let order = stage.order(id);
    stage.kill(&order[3..]);
    assert!(matches!(fetch(&stage, id), Err(Error::BlockAbsent { .. })));
    stage.kill(&order[2..3]);
    let found = fetch(&stage, id);
    assert!(matches!(found, Err(Error::BlockUnreachable { .. })));
}

#[test]
fn bad_copies_are_skipped_and_reported_to_the_user_and_their_nodes() {
    let stage = Stage::new(4);
    let id = block(0).id();
    let order = stage.order(id);
    for &node in &order[..3] {
        let wrong = Some(Bytes::from_static(b"rot"));
        (stage.nodes.held.lock()).insert((node, Keyspace::Blocks, id), wrong);
    }
    let ring = stage.ring();
    let warnings = Arc::new(Mutex::new(String::new()));
    let said = Arc::clone(&warnings);
    ring.on_warning(move |problem| said.lock().push_str(&problem.to_string()));
    let found = ring.source().fetch(id, 4).wait();
    assert!(matches!(found, Err(Error::BlockDamaged { .. })));
    for &bad in &order[..3] {
        assert!(warnings.lock().contains(&format!("node {bad:.8}")));
        let is_report = |it: &Request| matches!(it, Request::Have { verify: true, .. });
        assert_eq!(stage.count(|node, it| node == bad && is_report(it)), 1);
    }

    stage.give(&order[3..], &block(0));
    assert_eq!(fetch(&stage, id).unwrap(), block(0));
}

#[test]
fn replies_that_do_not_fit_the_request_end_the_read() {
    let replies = [
        Response::Done,
        Response::Fetched(Vec::new()),
        Response::Fetched(vec![Fetched::Body]),
        Response::Fetched(vec![Fetched::Absent; 2]),
        Response::Fetched(vec![Fetched::Later(4)]),
        Response::Fetched(vec![Fetched::Later(u32::MAX)]),
    ];
    for reply in replies {
        let stage = Stage::new(2);
        stage.script(move |_, request| is_get(request).then(|| Act::Say(reply.clone())));
        let found = fetch(&stage, block(0).id());
        assert!(matches!(found, Err(Error::BlockUnreachable { .. })));
    }
}

#[test]
fn an_unreachable_ring_is_an_error_that_names_the_addresses() {
    let stage = Stage::new(2);
    stage.kill(&stage.order(BlockId::MIN));
    let error = stage.connect().err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    let message = error.to_string();
    assert!(message.contains("127.0.0.1:1, 127.0.0.1:2"), "{message}");
}
