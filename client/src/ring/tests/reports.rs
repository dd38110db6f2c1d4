//! Records, listings and the count of copies.

use bytes::Bytes;
use dhtfs_certs::SecretKey;
use dhtfs_rpc::{CallError, Grant, Record, Request, Response};
use dhtfs_storage::{Block, BlockId, Keyspace, Row, Span};

use super::stage::{Act, CLAIM, Stage, block};
use crate::ring::{Digest, Verdict};

fn record(number: u8) -> Block {
    let key = SecretKey::from_seed([9; 32]).unwrap();
    let record = Record {
        grant: Grant::new(&key, key.public(), 0),
        epoch: 0,
        payload: vec![number].into(),
    };
    record.sign(&key)
}

/// Five nodes with `count` blocks on their holders.
fn stocked(count: u32) -> Stage {
    let stage = Stage::new(5);
    for block in (0..count).map(block) {
        stage.give(&stage.order(block.id())[..3], &block);
    }
    stage
}

#[test]
fn records_are_the_union_of_the_holders_and_spares_and_say_what_may_be_missing() {
    let stage = Stage::new(8);
    let [old, new, spare] = [0, 1, 2].map(record);
    let address = old.id().address();
    let order = stage.order(old.id());
    stage.give(&order[..7], &old);
    stage.give(&order[6..7], &new);
    stage.give(&order[7..], &spare);
    let read = || {
        (stage
            .ring()
            .records(address, &Digest::default(), &|id| *id == old.id()))
        .unwrap()
    };

    let records = read();
    assert_eq!((records.ids.len(), records.new.len()), (3, 2));
    assert!(records.new.contains(&new) && records.new.contains(&spare));
    assert!(records.is_complete() && !records.may_be_stale());

    stage.kill(&order[..1]);
    assert!(!read().is_complete() && !read().may_be_stale());
    stage.kill(&order[5..7]);
    assert!(read().may_be_stale());

    stage.kill(&[]);
    let forged = Block::record(address, Bytes::from_static(b"unsigned"));
    stage.give(&order[..1], &forged);
    let records = read();
    assert_eq!(records.ids.len(), 3);
    assert_eq!(records.unreadable, [forged.id()]);
    assert!(records.may_be_stale());
}

#[test]
fn a_listing_gives_every_row_once() {
    let stage = stocked(500);
    let mut rows = 0;
    let silent = stage.ring().claimed(CLAIM.owner, &mut |_, page| {
        rows += page.len();
        Ok(())
    });
    assert_eq!((rows, silent.unwrap()), (1500, Vec::new()));
}

#[test]
fn a_listing_that_does_not_advance_ends() {
    fn row(id: BlockId) -> Row {
        Row {
            id,
            bytes: 1,
            present: true,
            claims: vec![CLAIM],
        }
    }
    type Page = (Vec<Row>, Option<Span>);
    let pages: [fn(Span) -> Page; 4] = [
        |span| (Vec::new(), Some(span)),
        |span| (Vec::new(), span.after(span.first)),
        |span| (vec![row(BlockId::MAX)], span.after(span.first)),
        |span| (vec![row(span.first), row(span.first)], None),
    ];
    for page in pages {
        let stage = Stage::new(1);
        stage.script(move |_, request| {
            let &Request::Rows { span, .. } = request else {
                return None;
            };
            let (rows, rest) = page(span);
            Some(Act::Say(Response::Rows { rows, rest }))
        });
        let silent = stage.ring().claimed(CLAIM.owner, &mut |_, _| Ok(()));
        assert_eq!(silent.unwrap(), stage.order(BlockId::MIN));
    }
}

#[test]
fn copies_are_counted_without_listing_what_the_nodes_agree_on() {
    let stage = stocked(20_000);
    let listings = || stage.count(|_, request| matches!(request, Request::Rows { .. }));
    let status = stage.ring().status().unwrap();
    assert_eq!((status.blocks.total(), listings()), (20_000, 0));
    assert_eq!((status.verdict(), status.can_lose()), (Verdict::Safe, 2));

    for id in (0..3).map(|number| block(number).id()) {
        let copy = (stage.order(id)[1], Keyspace::Blocks, id);
        stage.nodes.held.lock().remove(&copy);
    }
    let status = stage.ring().status().unwrap();
    assert_eq!(status.blocks.total(), 20_000);
    assert_eq!((status.under_replicated(), status.can_lose()), (3, 1));
    assert_eq!(status.verdict(), Verdict::Degraded);
    assert!(listings() < 100, "{} of 600 pages were listed", listings());
}

#[test]
fn a_block_that_every_holder_has_lost_is_counted() {
    let stage = stocked(100);
    let id = block(7).id();
    for &node in &stage.order(id)[..3] {
        (stage.nodes.held.lock()).insert((node, Keyspace::Blocks, id), None);
    }
    let status = stage.ring().status().unwrap();
    assert_eq!(status.under_replicated(), 1);
    assert_eq!(status.fewest_copies(), Some(0));
    assert_eq!(status.verdict(), Verdict::AtRisk);
}

#[test]
fn data_that_lies_on_down_nodes_alone_is_not_called_safe() {
    let stage = stocked(1);
    stage.kill(&stage.order(block(0).id())[..3]);
    let status = stage.ring().status().unwrap();
    assert_eq!((status.nodes.len(), status.up()), (5, 2));
    assert_eq!((status.verdict(), status.can_lose()), (Verdict::AtRisk, 0));
}

#[test]
fn a_node_that_fails_during_the_count_is_down() {
    let stage = stocked(1);
    let holder = stage.order(block(0).id())[0];
    stage.script(move |node, request| {
        let prints = Vec::new();
        let full = false;
        (node == holder && matches!(request, Request::Fingerprints { .. }))
            .then_some(Act::Say(Response::Fingerprints { prints, full }))
    });
    let status = stage.ring().status().unwrap();
    assert_eq!((status.up(), status.under_replicated()), (4, 1));
}

#[test]
fn nodes_that_cannot_be_asked_for_their_health_are_up_and_counted() {
    let stage = stocked(10);
    stage.script(|_, request| {
        matches!(request, Request::Health).then_some(Act::Fail(CallError::OldNode))
    });
    let status = stage.ring().status().unwrap();
    assert_eq!((status.up(), status.blocks.total()), (5, 10));
    assert_eq!(status.verdict(), Verdict::Safe);
}
