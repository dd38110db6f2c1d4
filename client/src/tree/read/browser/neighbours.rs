//! Fetches ahead across a directory's files, for programs that open one after another.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::{Browser, Entries, Shared};
use crate::content::extent::Extent;
use crate::content::frontier::FETCH_BYTES;
use crate::tree::entry::{Content, Directory};
use crate::tree::read::walk::Rows;

/// How many directories are followed at once. A copy returns to a directory after each one in it.
const MAX_DIRECTORIES: usize = 16;
/// The read-ahead, as a multiple of what has been opened. `cp` takes a directory's files in inode
/// order, not name order, so a few openings must be enough to have all of them fetched.
const RAMP: u64 = 32;
/// The most entries that one opening goes through.
const MAX_STEPS: usize = 512;

/// The directories in which files have been opened lately, the last one first.
#[derive(Default)]
pub(super) struct Neighbours(Mutex<VecDeque<Followed>>);

struct Followed {
    directory: Directory,
    /// Those that have not been fetched ahead.
    rest: Entries,
    opened_bytes: u64,
    fetched_bytes: u64,
}

impl Browser {
    /// Notes that a file of `size` bytes in `directory` is being opened. From the second on, the
    /// directory's other small files and its directories are fetched ahead, in name order.
    pub(crate) fn note_opening(&self, directory: &Directory, size: u64) {
        let Neighbours(all) = &self.0.neighbours;
        let known: Option<Followed> = {
            let mut all = all.lock();
            let at: Option<usize> = all.iter().position(|it| it.directory == *directory);
            at.and_then(|at| all.remove(at))
        };
        let is_first: bool = known.is_none();
        let mut followed: Followed = known.unwrap_or_else(|| Followed {
            directory: *directory,
            rest: self.entries(directory, b""),
            opened_bytes: 0,
            fetched_bytes: 0,
        });
        let window: u64 = (*self.0.read_ahead / 3) as u64;
        followed.opened_bytes += size.min(window) + FETCH_BYTES as u64;
        let opened: u64 = followed.opened_bytes;
        let allowed: u64 = if is_first {
            0
        } else {
            (opened * RAMP).min(opened + window)
        };
        for _ in 0..MAX_STEPS {
            // A page that cannot be read is reported by the read that needs it.
            let next = (followed.fetched_bytes < allowed).then(|| followed.rest.next());
            let Some(Some(Ok(entry))) = next else {
                break;
            };
            followed.fetched_bytes += self.prefetch(&entry.content) + FETCH_BYTES as u64;
        }
        let mut all = all.lock();
        all.push_front(followed);
        all.truncate(MAX_DIRECTORIES);
    }

    /// Starts fetching a file of one extent, or a directory's top page, and returns its length.
    fn prefetch(&self, content: &Content) -> u64 {
        let Shared {
            source,
            chunks,
            packs,
            rows,
            ..
        } = &*self.0;
        match content {
            Content::File(file) => match &file.0 {
                Extent::Chunk(block) => chunks.prefetch(block, block),
                Extent::Packed(member) => packs.prefetch(&**source, member),
                Extent::Hole(_) | Extent::Inline(_) | Extent::Page(_) => return 0,
            },
            Content::Directory(Directory(Some(page))) => {
                rows.prefetch(&Rows::top(*page), &page.block);
                return page.block.length.into();
            }
            _ => {}
        }
        content.size()
    }
}
