//! Uploads against nodes that die, stall, refuse and lie.

use std::sync::atomic::{AtomicUsize, Ordering};

use dhtfs_rpc::{CallError, Placed, Refusal, Request};
use dhtfs_storage::{Block, Keyspace};

use super::stage::{Act, CLAIM, Stage, block, placed};
use crate::error::{RingError, Shortage};
use crate::{Error, ErrorKind, Result, blocks::BlockSink};

fn is_write(request: &Request) -> bool {
    matches!(request, Request::Claim { .. } | Request::Put { .. })
}

/// Has every write answered with `outcome` for each block.
fn answer_all(stage: &Stage, outcome: Placed, full: bool) {
    stage.script(move |_, request| match request {
        Request::Claim { ids, .. } | Request::Put { ids, .. } => {
            Some(Act::Say(placed(vec![outcome; ids.len()], full)))
        }
        _ => None,
    });
}

fn upload_one(stage: &Stage, min_copies: Option<usize>) -> Result<Option<usize>> {
    let sink = stage.ring().sink(CLAIM, min_copies);
    sink.put(block(0))?;
    sink.flush().map(|()| sink.copies())
}

#[test]
fn each_block_is_sent_once_and_only_if_it_is_missing() {
    let stage = Stage::new(5);
    stage.give(&stage.order(block(0).id())[..3], &block(0));
    let sink = stage.ring().sink(CLAIM, None);
    for number in (0..3000).chain(0..3000) {
        sink.put(block(number)).unwrap();
    }
    sink.flush().unwrap();
    assert_eq!((sink.sent_bytes(), sink.copies()), (2999 * 4, Some(3)));
    assert_eq!(stage.nodes.held.lock().len(), 9000);
    let ids = [5, 3000, 5].map(|number| block(number).id());
    assert_eq!(sink.claim(&ids).unwrap(), [true, false, true]);
}

#[test]
fn a_manifest_is_not_mentioned_before_its_data_is_durable() {
    let stage = Stage::new(3);
    let data = block(1).id();
    let manifest = block(2).id();
    let held = stage.nodes.held.clone();
    stage.script(move |node, request| match request {
        Request::Claim { ids, .. } if ids.contains(&manifest) => {
            let is_durable = held.lock().contains_key(&(node, Keyspace::Blocks, data));
            (!is_durable).then(|| Act::Say(placed(vec![Placed::Released; ids.len()], false)))
        }
        Request::Put { .. } => Some(Act::Dawdle),
        _ => None,
    });
    let sink = stage.ring().sink(CLAIM, None);
    sink.put(block(1)).unwrap();
    sink.put_manifest(block(2)).unwrap();
    sink.flush().unwrap();
    assert_eq!(stage.nodes.held.lock().len(), 6);
}

#[test]
fn more_than_the_queue_holds_passes_through_it() {
    let stage = Stage::new(3);
    let sink = stage.ring().sink(CLAIM, None);
    for number in 0..45_000 {
        sink.put_manifest(block(number)).unwrap();
    }
    sink.flush().unwrap();
    assert_eq!(sink.sent_bytes(), 4 * 45_000);
}

#[test]
fn another_node_stands_in_for_a_failed_successor_which_is_not_asked_again() {
    let acts: [fn() -> Act; 4] = [
        || Act::Fail(CallError::Silent),
        || Act::Fail(CallError::Refused(Refusal::Lost)),
        || Act::Say(placed(Vec::new(), false)),
        || Act::Say(placed(vec![Placed::Copies(200)], false)),
    ];
    for act in acts {
        let stage = Stage::new(5);
        let successor = stage.order(block(0).id())[0];
        let sink = stage.ring().sink(CLAIM, None);
        stage.script(move |node, request| {
            let is_spared = matches!(request, Request::Members | Request::Ring(_));
            (node == successor && !is_spared).then(act)
        });
        for number in 0..20 {
            sink.put(block(number)).unwrap();
            sink.flush().unwrap();
        }
        assert_eq!(stage.nodes.held.lock().len(), 60);
        assert!(stage.count(|node, request| node == successor && is_write(request)) <= 1);
    }
}

#[test]
fn blocks_that_are_put_off_are_asked_about_again() {
    let stage = Stage::new(1);
    let asked = AtomicUsize::new(0);
    stage.script(move |_, request| {
        (is_write(request) && asked.fetch_add(1, Ordering::Relaxed) % 3 != 2)
            .then(|| Act::Say(placed(vec![Placed::Later], false)))
    });
    assert_eq!(upload_one(&stage, None).unwrap(), Some(1));
}

#[test]
fn too_few_copies_is_an_error_that_gives_the_reason() {
    let cases = [
        (5, 1, false, None, 2, Shortage::Down),
        (5, 0, true, None, 2, Shortage::Full),
        (2, 1, false, None, 2, Shortage::Down),
        (1, 0, true, Some(0), 1, Shortage::Full),
        (2, 2, false, Some(3), 3, Shortage::FewNodes(2)),
        (5, 4, false, Some(4), 4, Shortage::Setting(3)),
    ];
    for (size, copies, full, min_copies, minimum, reason) in cases {
        let stage = Stage::new(size);
        answer_all(&stage, Placed::Copies(copies), full);
        let error = upload_one(&stage, min_copies).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooFewCopies);
        let Error::Ring(RingError::TooFewCopies {
            needed, shortage, ..
        }) = error
        else {
            panic!("{error}");
        };
        assert_eq!((needed, shortage), (minimum, reason));
    }
}

#[test]
fn a_majority_of_copies_is_enough_and_is_reported() {
    let stage = Stage::new(5);
    answer_all(&stage, Placed::Copies(2), true);
    let sink = stage.ring().sink(CLAIM, None);
    assert_eq!(sink.claim(&[block(0).id()]).unwrap(), [true]);
    assert_eq!(sink.copies(), Some(2));
    assert_eq!(sink.shortage(), Some(Shortage::Full));
}

#[test]
fn a_claim_that_holds_on_no_node_counts_as_gone() {
    let stage = Stage::new(3);
    answer_all(&stage, Placed::Copies(0), false);
    let sink = stage.ring().sink(CLAIM, None);
    assert_eq!(sink.claim(&[block(0).id()]).unwrap(), [false]);
}

#[test]
fn a_released_claim_ends_the_upload_for_good() {
    let stage = Stage::new(3);
    answer_all(&stage, Placed::Released, false);
    let sink = stage.ring().sink(CLAIM, None);
    sink.put(block(0)).unwrap();
    let released = |result| matches!(result, Err(Error::Ring(RingError::Released { .. })));
    assert!(released(sink.flush()));
    stage.script(|_, _| None);
    assert!(released(sink.put(block(1))));
}

#[test]
fn an_upload_outlasts_a_moment_in_which_no_node_answers() {
    let stage = Stage::new(3);
    let sink = stage.ring().sink(CLAIM, None);
    let probes = AtomicUsize::new(0);
    stage.script(move |_, request| {
        let is_probe = matches!(request, Request::Have { .. });
        (probes.fetch_add(is_probe.into(), Ordering::Relaxed) < 5)
            .then_some(Act::Fail(CallError::Silent))
    });
    sink.put(Block::new(vec![7; 100].into())).unwrap();
    sink.flush().unwrap();
    assert_eq!(sink.copies(), Some(3));
}
