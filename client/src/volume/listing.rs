//! Reads a directory of a volume in parts, from positions that stay valid while it is open.

use std::sync::Arc;

use super::inode::Place;
use super::{Inode, LATEST, Volume};
use crate::content::LinkKind;
use crate::error::Result;
use crate::tree::{Content, Entries, Kind};

/// One name in a directory.
#[derive(Clone)]
pub struct Listed {
    /// The name.
    pub name: Vec<u8>,
    /// The number of its inode.
    pub number: u64,
    /// What it is.
    pub kind: Kind,
}

/// A directory that is being read.
pub struct OpenDirectory {
    inode: Arc<Inode>,
    /// `.`, `..`, and what a directory above the versions held when it was opened.
    first: Vec<Listed>,
    /// The stored entries that follow those, and the position of the next of them.
    rest: Option<(Entries, u64)>,
    /// The last few that were taken from `rest`, with the position of the first. The kernel
    /// drops what its reader has no room for, and asks for it again.
    recent: (u64, Vec<Listed>),
}

impl Volume {
    /// Opens a directory. Versions that come later are not in this listing of it.
    pub fn open_directory(&self, inode: Arc<Inode>) -> Result<OpenDirectory> {
        let listed = |name: &[u8], number, kind| Listed {
            name: name.to_vec(),
            number,
            kind,
        };
        let mut first = vec![
            listed(b".", inode.number(), Kind::Directory),
            listed(b"..", inode.parent, Kind::Directory),
        ];
        match &inode.place {
            Place::Root => {
                for name in self.version_cache.names()? {
                    first.push(listed(&name, self.number(&name[..]), Kind::Directory));
                }
            }
            Place::Name(name) => {
                let versions = self.version_cache.versions(name)?;
                for version in &versions {
                    let kind = match version.link().kind() {
                        LinkKind::File => Kind::File,
                        LinkKind::Directory => Kind::Directory,
                    };
                    first.push(listed(
                        version.label().as_bytes(),
                        self.number(version.id()),
                        kind,
                    ));
                }
                let latest = |newest| listed(LATEST, self.latest_number(newest), Kind::Symlink);
                first.extend(versions.last().map(latest));
            }
            Place::Latest | Place::Stored(_) => {}
        }
        let rest = None;
        let recent = (0, Vec::new());
        Ok(OpenDirectory {
            inode,
            first,
            rest,
            recent,
        })
    }

    /// Offers `take` each name from `position` on, with the position after it, until it says no.
    pub fn list(
        &self,
        open: &mut OpenDirectory,
        mut position: u64,
        mut take: impl FnMut(&Listed, u64) -> bool,
    ) -> Result<()> {
        let (start, recent) = &mut open.recent;
        let passed = position.checked_sub(*start).unwrap_or(u64::MAX);
        recent.drain(..passed.min(recent.len() as u64) as usize);
        *start = position;
        loop {
            let at = (position - open.recent.0) as usize;
            if at == open.recent.1.len() {
                match self.entry_at(open, position)? {
                    Some(listed) => open.recent.1.push(listed),
                    None => return Ok(()),
                }
            }
            position += 1;
            if !take(&open.recent.1[at], position) {
                return Ok(());
            }
        }
    }

    fn entry_at(&self, open: &mut OpenDirectory, position: u64) -> Result<Option<Listed>> {
        if let Some(listed) = usize::try_from(position)
            .ok()
            .and_then(|at| open.first.get(at))
        {
            return Ok(Some(listed.clone()));
        }
        let (Place::Stored(tree), Content::Directory(directory)) =
            (&open.inode.place, open.inode.content())
        else {
            return Ok(None);
        };
        open.rest.take_if(|(_, next)| *next > position);
        let start = || {
            (
                self.browser.entries(directory, b""),
                open.first.len() as u64,
            )
        };
        let (entries, next) = open.rest.get_or_insert_with(start);
        while let Some(entry) = entries.next().transpose()? {
            *next += 1;
            if *next > position {
                let number = self.entry_number(&open.inode, tree, &entry);
                let kind = entry.content.kind();
                return Ok(Some(Listed {
                    name: entry.name,
                    number,
                    kind,
                }));
            }
        }
        Ok(None)
    }
}
