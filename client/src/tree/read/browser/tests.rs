//! Random access gives the stored bytes, fetches each block once and keeps to its cache.

use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::*;
use crate::content::memory::{Memory, noise};
use crate::content::{Convergence, store_reader};
use crate::error::Error;
use crate::tree::entry::Content;
use crate::tree::{Directory, StoreOptions, store_path};

const MIB: usize = 1 << 20;

fn browser() -> (Arc<Memory>, Browser) {
    let memory = Arc::new(Memory::default());
    (Arc::clone(&memory), Browser::new(memory, 0))
}

fn open(memory: &Memory, browser: &Browser, mut bytes: &[u8]) -> OpenFile {
    let (link, _) = store_reader(&mut bytes, &Convergence::public(), memory, &()).unwrap();
    match browser.resolve(&link, b"").unwrap().content {
        Content::File(file) => browser.open(file),
        other => panic!("{other:?}"),
    }
}

fn store(memory: &Memory, browser: &Browser, path: &Path) -> Directory {
    let options = StoreOptions::default();
    let stored = store_path(path, &Convergence::public(), &options, memory, &()).unwrap();
    match browser.resolve(&stored.link, b"").unwrap().content {
        Content::Directory(directory) => directory,
        other => panic!("{other:?}"),
    }
}

#[test]
fn any_offset_gives_the_stored_bytes_and_holes_are_found() {
    let (memory, browser) = browser();
    // Enough inline extents for a second level of pages.
    let specks = (0..100).flat_map(|seed| [vec![1 + seed; 4000], vec![0; 70_000]].concat());
    let bytes: Vec<u8> = specks
        .chain(noise(1, 3 * MIB))
        .chain(vec![0; MIB])
        .collect();
    let file = open(&memory, &browser, &bytes);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let offset = random.usize(..bytes.len());
        let most = random.usize(1..300_000);
        let read = file.read(offset as u64, most as u64).unwrap();
        assert!((1..=most).contains(&read.len()) && bytes[offset..].starts_with(&read));
    }
    assert!(file.read(bytes.len() as u64, 1).unwrap().is_empty());
    let seek = |offset: usize, to_hole| file.seek(offset as u64, to_hole).unwrap() as usize;
    assert_eq!(
        [seek(0, true), seek(4000, false), seek(5, false)],
        [4000, 74_000, 5]
    );
    assert_eq!(seek(7_400_000, true), bytes.len() - MIB);
    assert_eq!(seek(bytes.len() - MIB, false), bytes.len());
}

#[test]
fn a_long_read_fetches_ahead_and_each_block_once_and_keeps_only_the_last() {
    let (memory, browser) = browser();
    let file = open(&memory, &browser, &noise(2, 30 * MIB));
    let read = |range: std::ops::Range<usize>| {
        let mut offset = range.start as u64;
        while offset < range.end as u64 {
            offset += file.read(offset, 128 << 10).unwrap().len() as u64;
        }
        memory.take_fetched()
    };
    memory.take_fetched();
    let first = read(0..1);
    assert_eq!(first.len(), 2, "its page and one chunk");
    let early = read(1..10 * MIB);
    let lengths = early
        .iter()
        .map(|id| memory.blocks.lock()[id].bytes().len());
    assert!((11 * MIB..20 * MIB).contains(&lengths.sum()));
    let mut all = [first, early, read(10 * MIB..30 * MIB)].concat();
    all.sort();
    assert!(all.iter().eq(memory.blocks.lock().keys()));
    assert_eq!(read(25 * MIB..30 * MIB), []);
    assert_eq!(read(0..1).len(), 1);
}

#[test]
fn a_failure_is_not_cached() {
    let (memory, browser) = browser();
    let file = open(&memory, &browser, &noise(3, 10_000));
    *memory.unreachable.lock() = memory.blocks.lock().keys().copied().collect();
    assert!(matches!(
        file.read(0, 1),
        Err(Error::BlockUnreachable { .. })
    ));
    memory.unreachable.lock().clear();
    assert_eq!(file.read(0, 20_000).unwrap(), noise(3, 10_000));
}

#[test]
fn a_directory_of_many_pages_is_listed_from_any_name() {
    let ((memory, browser), top) = (browser(), tempfile::tempdir().unwrap());
    let names: Vec<_> = (0..300)
        .map(|at| format!("{:03}", 2 * at).into_bytes())
        .collect();
    for name in &names {
        fs::write(
            top.path().join(std::ffi::OsStr::from_bytes(name)),
            [1; 2000],
        )
        .unwrap();
    }
    let directory = store(&memory, &browser, top.path());
    assert!(memory.blocks.lock().len() > 4);
    for after in (0..600)
        .step_by(7)
        .map(|at| format!("{at:03}"))
        .chain(["".into(), "z".into()])
    {
        let after = after.into_bytes();
        let listed = browser
            .entries(&directory, &after)
            .map(|entry| entry.unwrap().name);
        assert!(listed.eq(names.iter().filter(|name| **name > after).cloned()));
        assert_eq!(
            browser.lookup(&directory, &after).unwrap().is_some(),
            names.contains(&after)
        );
    }
}

#[test]
fn an_archive_has_long_names_links_and_data_and_no_end_after_a_loss() {
    let ((memory, browser), top) = (browser(), tempfile::tempdir().unwrap());
    let long = "n".repeat(200);
    let data = noise(4, 10_000);
    fs::write(top.path().join(&long), &data).unwrap();
    fs::hard_link(top.path().join(&long), top.path().join("other")).unwrap();
    std::os::unix::fs::symlink("/to/../nowhere", top.path().join("symlink")).unwrap();
    let directory = store(&memory, &browser, top.path());
    let mut archive = Vec::new();
    browser
        .write_tar(&directory, b"top", None, &mut archive)
        .unwrap();

    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut members = Vec::new();
    for member in ::tar::Archive::new(&archive[..]).entries().unwrap() {
        let mut member = member.unwrap();
        let mut bytes = Vec::new();
        member.read_to_end(&mut bytes).unwrap();
        let target = member.link_name_bytes().map(|target| text(&target));
        members.push((text(&member.path_bytes()), target, bytes));
    }
    let first = format!("top/{long}");
    let expected = [
        (first.clone(), None, data),
        ("top/other".into(), Some(first), vec![]),
        ("top/symlink".into(), Some("/to/../nowhere".into()), vec![]),
    ];
    assert!(members == expected && archive.ends_with(&[0; 1024]));

    memory
        .blocks
        .lock()
        .retain(|_, block| block.bytes().len() < 10_000);
    let mut cut = Vec::new();
    let error = browser.write_tar(&directory, b"top", None, &mut cut);
    assert!(matches!(error, Err(Error::BlockAbsent { .. })) && !cut.ends_with(&[0; 1024]));
}
