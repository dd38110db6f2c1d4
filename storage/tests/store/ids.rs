//! Block ids against their definition, and the cutting of spans.

use dhtfs_storage::{Block, BlockId, Keyspace, MAX_BLOCK_BYTES, Span};
use proptest::prelude::*;
use sha2::{Digest, Sha256};

use crate::sample::{block, noise, seeded};

const PIECE: usize = 16 << 10;

fn reference(bytes: &[u8]) -> BlockId {
    let mut root = Sha256::new_with_prefix(b"dhtfs-block-v1");
    root.update((bytes.len() as u64).to_le_bytes());
    bytes
        .chunks(PIECE)
        .for_each(|piece| root.update(Sha256::digest(piece)));
    BlockId::from_bytes(root.finalize().into())
}

#[test]
fn ids_match_vectors_made_with_pythons_hashlib() {
    let vectors = [
        (
            0,
            "19d5baa0fcbce7f3ef03ca8c571d06a1f0022c2afd462fd1c2c2bd4d1dc417bc",
        ),
        (
            1,
            "0251c039e2b75ddaa9c6efe3201ecb5e52729ea4d7f2e4eb442befc39d764952",
        ),
        (
            16_384,
            "5f5faac448edeb4943462701b0c221cb8880725a9c441355387e26241f6e97dc",
        ),
        (
            16_385,
            "5479b9f9166bfcd1281d154c01137dd80f4f981b0adcd4cbab6f7a7266fffc6a",
        ),
        (
            1_048_579,
            "3d42c5788b78c1a0845bba972030f355307ef70205946c809cbd8e39173e1b1d",
        ),
    ];
    for (len, id) in vectors {
        let bytes: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
        assert_eq!(BlockId::of(&bytes).to_string(), id, "{len} bytes");
    }
}

#[test]
fn the_largest_block_has_the_reference_id() {
    let bytes = noise(1, MAX_BLOCK_BYTES);
    assert_eq!(BlockId::of(&bytes), reference(&bytes));
}

#[test]
fn bytes_are_accepted_only_under_their_own_id_and_shelf() {
    let data = block(1, 100);
    let record = Block::record([7; 16], data.bytes().clone());
    assert_eq!(
        record.id().as_bytes()[..],
        [&[7; 16], &data.id().as_bytes()[..16]].concat()
    );
    assert!(Span::of_address([7; 16]).contains(record.id()));
    for (good, other_shelf) in [(data, Keyspace::Records), (record, Keyspace::Blocks)] {
        assert_eq!(
            Block::verify(good.keyspace(), good.id(), good.bytes().clone()),
            Ok(good.clone())
        );
        assert!(Block::verify(good.keyspace(), good.id(), good.bytes().slice(1..)).is_err());
        assert!(Block::verify(other_shelf, good.id(), good.into_bytes()).is_err());
    }
}

/// Ids that often share long prefixes, and end in runs that make carries.
fn ids() -> impl Strategy<Value = BlockId> {
    (
        any::<[u8; 32]>(),
        0..=32usize,
        0..=32usize,
        prop_oneof![Just(0), Just(0xff)],
    )
        .prop_map(|(mut id, head, tail, fill)| {
            id[..head].fill(0x7f);
            id[tail..].fill(fill);
            BlockId::from_bytes(id)
        })
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn every_count_of_lanes_gives_the_reference_id(seed: u64, pieces in 0..36usize, rest in prop_oneof![0..2usize, 0..PIECE]) {
        let bytes = noise(seed, pieces * PIECE + rest);
        prop_assert_eq!(BlockId::of(&bytes), reference(&bytes));
    }

    #[test]
    fn blocks_hashed_together_get_the_reference_ids(seed: u64, runs in prop::collection::vec((prop_oneof![0..200usize, 0..3 * PIECE], 1..20usize), 0..5)) {
        let lengths = runs.iter().flat_map(|&(length, count)| std::iter::repeat_n(length, count));
        let mut blocks: Vec<_> = lengths.zip(0..).map(|(length, n)| noise(seed ^ n, length)).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut blocks);
        let blocks: Vec<&[u8]> = blocks.iter().map(|block| &block[..]).collect();
        let expected: Vec<_> = blocks.iter().map(|block| reference(block)).collect();
        prop_assert_eq!(BlockId::of_each(&blocks), expected);
    }

    #[test]
    fn ids_survive_printing_and_other_text_is_refused(id in ids(), text in ".{0,63}") {
        prop_assert_eq!(id.to_string().to_uppercase().parse(), Ok(id));
        prop_assert!(text.parse::<BlockId>().is_err());
    }

    #[test]
    fn a_split_span_is_covered_once_and_really_cut(a in ids(), b in ids(), parts in 2..40usize) {
        let span = Span { first: a.min(b), last: a.max(b) };
        let cut = span.split(parts);
        prop_assert!(cut.len() <= parts && (cut.len() > 1 || a == b));
        prop_assert_eq!((cut[0].first, cut[cut.len() - 1].last), (span.first, span.last));
        prop_assert!(cut.iter().all(|part| !part.is_empty()));
        prop_assert!(cut.windows(2).all(|pair| pair[0].last.next() == Some(pair[1].first)));
    }
}
