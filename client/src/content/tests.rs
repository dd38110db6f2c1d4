//! Files from a reader to blocks and back, and the vectors of `docs/format.md`.

use std::io::{self, Read};

use bytes::BytesMut;
use data_encoding::HEXLOWER;
use dhtfs_storage::{Block, BlockId, MAX_BLOCK_BYTES};
use proptest::prelude::*;

use super::extent::Extent;
use super::memory::{Memory, noise, seeded, vector_stream};
use super::page::{self, Record, store_page};
use super::read::Reader;
use super::seal::{self, BlockRef};
use super::write::FileBuilder;
use super::*;
use crate::error::{Error, ErrorKind, Result};
use crate::tree::{Content, resolve};

const MIB: usize = 1 << 20;

fn owner() -> Convergence {
    Convergence::private([7; 32])
}

fn store(memory: &Memory, convergence: &Convergence, mut bytes: &[u8]) -> Link {
    store_reader(&mut bytes, convergence, memory, &())
        .unwrap()
        .0
}

fn open(memory: &Memory, link: &Link) -> File {
    match resolve(memory, link, None, b"").unwrap().content {
        Content::File(file) => file,
        other => panic!("{other:?} is not a file"),
    }
}

fn read(memory: &Memory, file: &File, offset: u64, length: Option<u64>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    read_range(memory, file, offset, length, &mut bytes, &()).map(|_| bytes)
}

#[test]
fn files_of_sizes_around_every_boundary_come_back() {
    let inputs = [
        noise(1, 4 * MIB + 1),
        vec![0; 4 * MIB + 1],
        vec![b'x'; 4 * MIB + 1],
    ];
    for boundary in [1, 4096, 16 << 10, 64 << 10, 256 << 10, 4 * MIB] {
        for size in boundary - 1..=boundary + 1 {
            for input in &inputs {
                let memory = Memory::default();
                let file = open(&memory, &store(&memory, &owner(), &input[..size]));
                assert_eq!(file.size(), size as u64);
                assert!(
                    read(&memory, &file, 0, None).unwrap() == input[..size],
                    "{size} bytes"
                );
            }
        }
    }
}

#[test]
fn the_largest_chunk_fits_a_block() {
    let (_, block) = Convergence::public()
        .seal(vec![1; seal::MAX_PLAIN_BYTES])
        .unwrap();
    assert!(block.bytes().len() <= MAX_BLOCK_BYTES);
}

#[test]
fn sealing_and_links_match_the_documented_vectors() {
    let documented = |text: String| {
        assert!(
            include_str!("../../../docs/format.md").contains(&text),
            "{text}"
        );
    };
    for convergence in [Convergence::public(), owner()] {
        let (reference, block) = convergence.seal(b"hello".to_vec()).unwrap();
        documented(HEXLOWER.encode(&reference.key));
        documented(HEXLOWER.encode(block.bytes()));
        documented(block.id().to_string());
    }
    let memory = Memory::default();
    let stream = vector_stream(6 * MIB);
    let holed = [&stream[..5000], &[0; 100_000], b"end"].concat();
    for input in [&b""[..], b"hello", &holed, &stream] {
        documented(store(&memory, &Convergence::public(), input).to_string());
    }
    for length in [0, 5, 16_385, MIB] {
        documented(BlockId::of(&stream[..length]).to_string());
    }
}

#[test]
fn owners_share_no_block_and_blocks_show_no_content() {
    let memory = Memory::default();
    let text = b"a line that nobody else may read\n".repeat(9000);
    let mine = store(&memory, &owner(), &text);
    assert!(memory.take_sent() < 1000, "text is compressed");
    store(&memory, &Convergence::private([8; 32]), &text);
    store(&memory, &Convergence::public(), &text);
    assert_eq!(memory.blocks.lock().len(), memory.claimed.lock().len());
    for block in memory.blocks.lock().values() {
        assert!(!block.bytes().windows(6).any(|window| window == b"nobody"));
    }
    assert_eq!(store(&memory, &owner(), &text), mine);
}

#[test]
fn padding_hides_exact_sizes() {
    let sealed = |length| owner().seal(noise(1, length)).unwrap().1.bytes().len();
    assert_eq!(
        [sealed(99_000), sealed(100_346), sealed(100_347)],
        [100_368, 100_368, 102_416]
    );
}

#[test]
fn an_insertion_sends_only_the_chunks_around_it() {
    let memory = Memory::default();
    let mut bytes = noise(2, 24 * MIB);
    store(&memory, &owner(), &bytes);
    assert!(memory.take_sent() > 24 * MIB);
    store(&memory, &owner(), &bytes);
    assert_eq!(memory.take_sent(), 0);
    bytes.insert(5 * MIB, 1);
    store(&memory, &owner(), &bytes);
    assert!((1..5 * MIB).contains(&memory.take_sent()));
}

#[test]
fn any_range_reads_right_and_fetches_only_its_blocks() {
    let memory = Memory::default();
    let bytes = [
        noise(3, 6 * MIB),
        vec![0; 200_000],
        vec![9; 10],
        vec![0; 70_000],
    ]
    .concat();
    let file = open(&memory, &store(&memory, &owner(), &bytes));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let start = rng.usize(4 * MIB..bytes.len() + 9);
        let length = rng.usize(..250_000);
        memory.take_fetched();
        let got = read(&memory, &file, start as u64, Some(length as u64)).unwrap();
        assert!(got == bytes[start.min(bytes.len())..(start + length).min(bytes.len())]);
        assert!(memory.take_fetched().len() <= 3);
    }
    assert_eq!(read(&memory, &file, u64::MAX, Some(u64::MAX)).unwrap(), b"");
}

#[test]
fn a_long_manifest_is_read_and_rewritten_along_one_path() {
    let memory = Memory::default();
    let build = |pieces: &[Vec<u8>]| {
        let pages = &mut |plain| store_page(&Convergence::public(), &memory, plain);
        let mut builder = FileBuilder::new();
        for piece in pieces {
            builder.push(Extent::Inline(piece.clone()), pages).unwrap();
        }
        builder.finish(pages).unwrap()
    };
    let mut pieces: Vec<_> = noise(4, 4_000_000)
        .chunks(400)
        .map(<[u8]>::to_vec)
        .collect();
    let file = build(&pieces);
    assert!(memory.sent.lock().drain(..).count() > 30);
    assert_eq!(
        read(&memory, &file, 2_000_000, Some(400)).unwrap(),
        pieces[5000]
    );
    assert_eq!(memory.take_fetched().len(), 2);
    assert!(read(&memory, &file, 0, None).unwrap() == pieces.concat());

    pieces.insert(100, vec![1; 77]);
    build(&pieces);
    assert!((2..=3).contains(&memory.sent.lock().len()));
}

#[test]
fn reading_stops_at_a_lost_or_swapped_block() {
    let memory = Memory::default();
    let bytes = noise(5, 6 * MIB);
    let link = store(&memory, &owner(), &bytes);
    let file = open(&memory, &link);
    read(&memory, &file, 0, None).unwrap();
    let second = memory.take_fetched()[3];

    memory
        .blocks
        .lock()
        .insert(second, Block::new("another block".into()));
    assert!(matches!(
        read(&memory, &file, 0, None),
        Err(Error::BlockDamaged { .. })
    ));
    memory.blocks.lock().remove(&second);
    let pieces: Vec<_> = Reader::new(&memory, &file, 0..u64::MAX).collect();
    assert!(
        matches!(&pieces[..], [Ok(first), Err(Error::BlockAbsent { .. })] if bytes.starts_with(first))
    );

    memory.blocks.lock().clear();
    assert_eq!(
        resolve(&memory, &link, None, b"").unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

#[test]
fn a_failing_reader_gives_no_link() {
    let mut reader = io::repeat(1)
        .take(9_000_000)
        .chain(std::fs::File::open("/").unwrap());
    let result = store_reader(&mut reader, &owner(), &Memory::default(), &());
    assert!(matches!(result, Err(Error::Input(_))));
}

#[test]
fn a_block_cannot_decompress_to_more_than_its_stated_length() {
    let block = Block::new(
        seal::encrypt(&[1; 32], vec![0; 64 * MIB], true)
            .unwrap()
            .into(),
    );
    let memory = Memory::default();
    let reference = BlockRef {
        id: block.id(),
        key: [1; 32],
        length: 4 << 20,
    };
    memory.blocks.lock().insert(block.id(), block);
    let result = read(&memory, &File(Extent::Chunk(reference)), 0, None);
    assert!(matches!(result, Err(Error::Malformed { .. })));
}

#[test]
fn a_newer_manifest_is_refused_by_name() {
    let memory = Memory::default();
    let page = store_page(&owner(), &memory, vec![3, 0]).unwrap();
    let link = Link {
        kind: LinkKind::File,
        root: page.id,
        key: page.key,
    };
    let message = resolve(&memory, &link, None, b"").unwrap_err().to_string();
    assert!(message.contains("manifest version 3"), "{message}");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn sealed_bytes_open_only_unchanged(plain: Vec<u8>, compress: bool, at: prop::sample::Index) {
        let plain = plain.repeat(3);
        let mut sealed = BytesMut::from(&seal::encrypt(&[1; 32], plain.clone(), compress).unwrap()[..]);
        prop_assert!(seal::decrypt(&[1; 32], sealed.clone(), plain.len()).is_ok_and(|got| got == plain));
        *at.get_mut(&mut sealed) ^= 1;
        prop_assert!(seal::decrypt(&[1; 32], sealed, plain.len()).is_err());
    }

    #[test]
    fn extents_that_decode_survive_being_written_again(
        body in prop::collection::vec(prop_oneof![4 => 0u8..4, 1 => any::<u8>()], 0..12),
        tail in prop::collection::vec(any::<u8>(), 0..3),
    ) {
        let block = BlockRef { id: BlockId::MIN, key: [0; 32], length: 1 };
        let plain = [vec![1, 0], body, tail.repeat(33)].concat();
        if let Ok(decoded) = page::decode::<Extent>(&block, &plain) {
            let mut again = vec![1, 0];
            decoded.0.iter().for_each(|extent| extent.write(&mut again));
            prop_assert_eq!(page::decode(&block, &again).unwrap(), decoded);
        }
    }
}

/// Writes `extents` as a file's manifest, and counts those that a reader finds in it.
fn pages_and_reads_back(extents: impl Iterator<Item = Extent>) -> usize {
    let mut pages = std::collections::HashMap::new();
    let store = &mut |plain: Vec<u8>| {
        let id = BlockId::of(&plain);
        let key = [0; 32];
        let length = plain.len() as u32;
        pages.insert(id, plain);
        Ok(BlockRef { id, key, length })
    };
    let mut builder = FileBuilder::new();
    extents.for_each(|extent| builder.push(extent, store).unwrap());
    let mut unread = vec![builder.finish(store).unwrap().0];
    let mut count = 0;
    while let Some(extent) = unread.pop() {
        match extent {
            Extent::Page(page) => unread.extend(page.records(&pages[&page.block.id], 0).unwrap()),
            _ => count += 1,
        }
    }
    count
}

#[test]
fn a_file_may_end_in_a_hole_wherever_its_pages_end() {
    for count in 1..100 {
        let pair = |seed| [Extent::Inline(noise(seed, 4096)), Extent::Hole(1 << 16)];
        let read = pages_and_reads_back((0..count).flat_map(pair));
        assert_eq!(read as u64, 2 * count);
    }
}

#[test]
fn a_page_of_tiny_extents_stays_within_what_readers_take() {
    let pair = |_| [Extent::Inline(vec![b'x']), Extent::Hole(69_631)];
    assert_eq!(pages_and_reads_back((0..50_000).flat_map(pair)), 100_000);
}

#[test]
fn a_newer_sealing_is_refused_by_name() {
    for (trailer, words) in [([0, 2], "sealing version 2"), ([9, 1], "codec 9")] {
        let mut bytes = [&[0; 4][..], &trailer].concat();
        crate::siv::seal(&[7; 32], &[], &mut bytes).unwrap();
        let block = Block::new(bytes.into());
        let error = seal::open(block.id(), &[7; 32], block, 0).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
