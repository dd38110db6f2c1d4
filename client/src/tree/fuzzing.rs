//! A check of manifests on arbitrary bytes: they are sealed, and then read as a tree would be.
#![allow(clippy::unwrap_used, reason = "a panic is how a check fails")]

use std::collections::BTreeMap;

use dhtfs_storage::{Block, BlockId};

use super::entry::Row;
use super::read::browse::lookup;
use super::visit;
use super::{Content, Directory, Entry, Metadata, Role, Visitor, list, resolve};
use crate::blocks::{BlockSource, Pending};
use crate::content::extent::Extent;
use crate::content::pack::{Identity, Location, MemberRef};
use crate::content::page::{self, PageRef, Record};
use crate::content::seal::BlockRef;
use crate::content::{Convergence, File, Link, LinkKind, read::Reader};
use crate::error::{Error, Result};

/// Parts the pages of an input, of which the last is the root.
const BREAK: u8 = 0xfe;
/// In place of an id and a key, 64 of these stand for the page before.
const PREVIOUS: [u8; 64] = [0xfd; 64];
/// A few pages can unfold without end, so each reading stops after this many steps.
const STEPS: usize = 200;

#[derive(Default)]
struct Pages(BTreeMap<BlockId, Block>);

impl BlockSource for Pages {
    fn fetch(&self, id: BlockId, _: u32) -> Pending {
        Pending::ready(self.0.get(&id).cloned().ok_or(Error::BlockAbsent { id }))
    }

    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>> {
        Ok(ids
            .iter()
            .map(|id| self.0.contains_key(id).into())
            .collect())
    }
}

struct Steps(usize);

impl Visitor for Steps {
    fn block(&mut self, _: &[u8], _: BlockId, _: Role, _: u32) -> Result<()> {
        self.0 = self.0.checked_sub(1).ok_or(Error::Interrupted)?;
        Ok(())
    }

    fn unreadable(&mut self, _: &[u8], _: BlockId, error: Error) -> Result<()> {
        Err(error)
    }
}

/// Says whether every page that the root reaches could be read.
pub(crate) fn manifest(input: &[u8]) -> bool {
    let mut pages = Pages::default();
    let mut kind = LinkKind::File;
    let mut last = previous(0);
    for page in input.splitn(4, |&byte| byte == BREAK) {
        let mut plain = page.to_vec();
        while let Some(at) = plain.windows(64).position(|bytes| bytes == PREVIOUS)
            && last != previous(0)
        {
            plain[at..at + 64].copy_from_slice(&[*last.id.as_bytes(), last.key].concat());
        }
        assert_survives::<Extent>(&plain);
        if assert_survives::<Row>(&plain) {
            kind = LinkKind::Directory;
        }
        let (reference, block) = Convergence::public().seal(plain).unwrap();
        pages.0.insert(block.id(), block);
        last = reference;
    }
    let link = Link {
        kind,
        root: last.id,
        key: last.key,
    };
    if let Ok(node) = resolve(&pages, &link, None, b"") {
        browse(&pages, &node.content, 2);
    }
    visit(&pages, &link, &mut Steps(STEPS)).is_ok()
}

fn browse(pages: &Pages, content: &Content, depth: u8) {
    match content {
        Content::File(file) => {
            let wanted = file.size() / 3..file.size();
            let pieces = Reader::new(pages, file, wanted.clone())
                .take(STEPS)
                .flatten();
            assert!(pieces.map(|it| it.len() as u64).sum::<u64>() <= wanted.end - wanted.start);
        }
        Content::Directory(directory) if depth > 0 => {
            let entries: Vec<Entry> = list(pages, directory).take(8).flatten().collect();
            assert!(entries.is_sorted_by(|a, b| a.name < b.name));
            for entry in entries {
                assert!(!entry.name.contains(&b'/') && entry.name != b"..");
                let found = lookup(pages, directory, &entry.name).unwrap();
                assert_eq!(found.as_ref(), Some(&entry));
                browse(pages, &entry.content, depth - 1);
            }
        }
        _ => {}
    }
}

/// Whether `plain` is a page of this kind, in which case it must survive being written again.
fn assert_survives<R: Record + PartialEq>(plain: &[u8]) -> bool {
    let decode = |plain: &[u8]| page::decode::<R>(&previous(0), plain).ok();
    let read = decode(plain);
    read.inspect(|read| assert!(decode(&encode(&read.0)).as_ref() == Some(read)))
        .is_some()
}

pub(crate) fn manifests() -> Vec<Vec<u8>> {
    let entry = |name: &[u8], content| {
        let xattrs = vec![(b"user.a".to_vec(), b"b".to_vec())];
        Row::Entry(Entry {
            name: name.to_vec(),
            metadata: Metadata {
                xattrs,
                ..Metadata::default()
            },
            content,
            hard_link: Some(1),
        })
    };
    let chunk = Extent::Chunk(previous(4));
    let packed = Extent::Packed(MemberRef {
        location: Location {
            pack: BlockId::MIN,
            pack_bytes: 90,
            offset: 30,
            bytes: 26,
        },
        identity: Identity {
            key: [1; 32],
            digest: [2; 16],
            length: 4,
        },
    });
    let extents = [
        Extent::Inline(b"ab".to_vec()),
        Extent::Hole(9),
        chunk,
        packed,
    ];
    let file = Extent::Page(refer(&extents));
    let inner = [
        entry(b"file", Content::File(File(file.clone()))),
        entry(b"link", Content::Symlink(b"file".to_vec())),
        entry(b"tty", Content::CharDevice { major: 4, minor: 1 }),
    ];
    let nested = entry(b"dir", Content::Directory(Directory(Some(refer(&inner)))));
    let paged = Row::for_page(b"file".to_vec(), refer(&inner));
    let data = b"data".to_vec();
    let extents = encode(&extents);
    let inner = encode(&inner);
    vec![
        [data.clone(), extents.clone(), encode(&[file])].join(&BREAK),
        [
            data,
            extents,
            inner,
            encode(&[nested, paged, entry(b"z", Content::Fifo)]),
        ]
        .join(&BREAK),
    ]
}

fn encode<R: Record>(records: &[R]) -> Vec<u8> {
    let mut plain = vec![records.iter().map(R::version).max().unwrap_or(1), R::KIND];
    records.iter().for_each(|record| record.write(&mut plain));
    plain
}

/// How the next page of an input names the one with these records.
fn refer<R: Record>(records: &[R]) -> PageRef {
    let plain = encode(records);
    let block = previous(plain.len() as u32);
    let (_, totals) = page::decode::<R>(&block, &plain).unwrap();
    PageRef { block, totals }
}

fn previous(length: u32) -> BlockRef {
    let half = [PREVIOUS[0]; 32];
    BlockRef {
        id: BlockId::from_bytes(half),
        key: half,
        length,
    }
}
