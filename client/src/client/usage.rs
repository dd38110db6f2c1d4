//! What names, versions and directories take in the ring, and what removing each would free.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use dhtfs_storage::BlockId;

use super::mark::pinned_trees;
use super::{Client, Selection};
use crate::blocks::{BlockSource, Progress};
use crate::catalog::{DeviceId, Index, Version};
use crate::content::{Link, LinkKind};
use crate::device::UploadSequencer;
use crate::error::{Error, Result};
use crate::spill::SpillMap;
use crate::tree::{self, Content, Kind, Node, Problems, Reporter, Role, Visitor};

/// How many blocks the nodes are asked about at a time.
const BATCH: usize = 8192;

/// The space of one name, version or entry. Stored sizes are those of one copy.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// The name, `NAME@VERSION`, or the entry's own name.
    pub title: OsString,
    /// The version, or the last of the name. `None` for an entry.
    pub version: Option<Version>,
    /// Whether it is a directory.
    pub is_directory: bool,
    /// The size of its files; for a name, in its last version.
    pub bytes: u64,
    /// The stored size of its blocks. As in `du`, a block counts for the first in the list that has it.
    pub stored_bytes: u64,
    /// The part of that which nothing else needs: no other version or entry, no published link, and no
    /// other device's pin.
    pub unique_bytes: u64,
}

/// A list of [`Usage`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Usages {
    /// In the order asked for.
    pub rows: Vec<Usage>,
    /// The blocks that no node that answers has. They count for nothing.
    pub missing_blocks: u64,
    /// The manifests that cannot be read. With any, `unique_bytes` may be too high or too low.
    pub problems: Problems,
}

impl Client {
    /// A row for each name of `versions`, whose versions must follow one another.
    pub fn usage_by_name(&self, versions: &[Version], progress: &dyn Progress) -> Result<Usages> {
        let mut usages: Usages =
            self.usage_of(versions.chunk_by(|a, b| a.name() == b.name()), progress)?;
        for row in &mut usages.rows {
            row.title = row.version.iter().map(Version::name).collect();
        }
        Ok(usages)
    }

    /// A row for each of `versions`.
    pub fn usage_by_version(
        &self,
        versions: &[Version],
        progress: &dyn Progress,
    ) -> Result<Usages> {
        self.usage_of(versions.chunks(1), progress)
    }

    /// A row for each entry of a directory, or one for anything else.
    pub fn usage_by_entry(&self, selection: &Selection, progress: &dyn Progress) -> Result<Usages> {
        let source = self.ring.source();
        let selection: Selection = selection.join(b"");
        let mut tally: Tally = self.tally(&source, progress);
        let mut rows: Vec<Usage> = Vec::new();
        let mut add = |tally: &mut Tally, name: OsString, node: Node| {
            tally.title = selection.title();
            tally.title.extend(["/".as_ref(), name.as_os_str()]);
            tally.row = Some(rows.len() as u32);
            rows.push(Usage {
                title: name,
                is_directory: node.content.kind() == Kind::Directory,
                bytes: node.content.size(),
                ..Usage::default()
            });
            tree::visit_node(&source, &node, tally)
        };
        let node: Node = self.stat(&selection)?;
        match &node.content {
            Content::Directory(directory) => self.list(directory, |entry| match entry {
                Ok(mut entry) => add(
                    &mut tally,
                    OsString::from_vec(std::mem::take(&mut entry.name)),
                    entry.into(),
                ),
                Err(cause) => tally.reporter.unread(&selection.title(), b"", cause),
            })?,
            _ => add(&mut tally, selection.name(), node)?,
        }
        self.tally_siblings(&mut tally, &selection)?;
        self.finish(
            tally,
            rows,
            selection.version().map(Version::id).into_iter().collect(),
        )
    }

    fn usage_of<'a>(
        &self,
        groups: impl Iterator<Item = &'a [Version]>,
        progress: &dyn Progress,
    ) -> Result<Usages> {
        let source = self.ring.source();
        let mut tally: Tally = self.tally(&source, progress);
        let mut rows: Vec<Usage> = Vec::new();
        let mut counted: HashSet<BlockId> = HashSet::new();
        for group in groups {
            tally.row = Some(rows.len() as u32);
            for version in group {
                counted.insert(version.id());
                tally.add(version.title(), version.roots())?;
            }
            rows.extend(group.last().map(|last| Usage {
                title: last.title(),
                version: Some(last.clone()),
                is_directory: last.link().kind() == LinkKind::Directory,
                bytes: last.bytes(),
                ..Usage::default()
            }));
        }
        self.finish(tally, rows, counted)
    }

    fn tally<'a>(&self, source: &'a dyn BlockSource, progress: &'a dyn Progress) -> Tally<'a> {
        Tally {
            source,
            reporter: Reporter::new(progress),
            blocks: Users(SpillMap::new(&self.scratch())),
            manifests: Users(SpillMap::new(&self.scratch())),
            row: None,
            title: OsString::new(),
            last: None,
        }
    }

    /// Goes over all of the selection's version but the selection itself.
    fn tally_siblings(&self, tally: &mut Tally, selection: &Selection) -> Result<()> {
        let mut above: Selection = Selection {
            path: Vec::new(),
            ..selection.clone()
        };
        tally.row = None;
        for name in selection
            .path
            .split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty())
        {
            if let Content::Directory(directory) = self.stat(&above)?.content {
                self.list(&directory, |entry| match entry {
                    Ok(entry) if entry.name == name => Ok(()),
                    Ok(entry) => {
                        tally.title = above.join(&entry.name).title();
                        tree::visit_node(tally.source, &entry.into(), tally)
                    }
                    Err(cause) => tally.reporter.unread(&above.title(), b"", cause),
                })?;
            }
            above = above.join(name);
        }
        Ok(())
    }

    /// Goes over all else that a prune on this home would keep, and adds up the rows' blocks.
    fn finish(
        &self,
        mut tally: Tally,
        rows: Vec<Usage>,
        counted: HashSet<BlockId>,
    ) -> Result<Usages> {
        let index = self.known()?;
        tally.row = None;
        for version in index
            .kept()
            .chain(index.void())
            .filter(|it| !counted.contains(&it.id()))
        {
            tally.add(version.title(), version.roots())?;
        }
        let this: Option<DeviceId> = self.this_device(&index)?;
        for (device, history) in index.devices().filter(|(device, _)| Some(*device) != this) {
            for pin in pinned_trees(&index, device, history.finished_through(true)) {
                tally.add(OsString::from_vec(pin.name), [pin.link].into_iter())?;
            }
        }
        let mut usages: Usages = Usages {
            rows,
            missing_blocks: 0,
            problems: Problems::default(),
        };
        let mut blocks = tally.blocks.0.iter();
        loop {
            tally.reporter.check_cancelled()?;
            let batch: Vec<([u8; 32], [u8; 4])> =
                blocks.by_ref().take(BATCH).collect::<Result<_>>()?;
            if batch.is_empty() {
                break;
            }
            let ids: Vec<BlockId> = batch
                .iter()
                .map(|(id, _)| BlockId::from_bytes(*id))
                .collect();
            for (held, (_, user)) in self.ring.holders(&ids)?.blocks.iter().zip(batch) {
                let user: u32 = u32::from_le_bytes(user);
                let bytes: u64 = held.bytes.map_or(0, u64::from);
                usages.missing_blocks += u64::from(held.bytes.is_none());
                if let Some(row) = usages.rows.get_mut((user & !SHARED) as usize) {
                    row.stored_bytes += bytes;
                    row.unique_bytes += if user & SHARED == 0 { bytes } else { 0 };
                }
            }
        }
        usages.problems = tally.reporter.into_problems();
        Ok(usages)
    }

    fn this_device(&self, index: &Index) -> Result<Option<DeviceId>> {
        let sequencer = self
            .catalog()?
            .map(|it| UploadSequencer::new(&self.home, &it.owner));
        Ok(sequencer.and_then(|it| it.device(index).ok().flatten()))
    }
}

/// Set beside a row's number once something else is seen to have the block too.
const SHARED: u32 = 1 << 31;

/// For each block, the first row that has it.
struct Users(SpillMap<32, 4>);

impl Users {
    fn get(&self, id: BlockId) -> Result<Option<u32>> {
        Ok(self.0.get(id.as_bytes())?.map(u32::from_le_bytes))
    }

    /// Notes that `row`, or with `None` something else, has the block. Says whether that is news.
    fn note(&mut self, id: BlockId, row: Option<u32>) -> Result<bool> {
        let before: Option<u32> = self.get(id)?;
        let after: u32 = match before {
            None => row.unwrap_or(SHARED),
            Some(first) if Some(first) == row => first,
            Some(first) => first | SHARED,
        };
        if before != Some(after) {
            self.0.insert(*id.as_bytes(), after.to_le_bytes());
        }
        Ok(before != Some(after))
    }
}

/// A manifest is read when it is first seen, and again when it turns out to be shared. So none is read
/// more than twice, however many versions have it.
struct Tally<'a> {
    source: &'a dyn BlockSource,
    reporter: Reporter<'a>,
    blocks: Users,
    /// Kept apart from `blocks`, since a file may hold the very bytes of a manifest.
    manifests: Users,
    /// The row that is being counted. `None` for versions and pins that have no row, which come last.
    row: Option<u32>,
    title: OsString,
    /// The last block and row seen, to skip repeats: a pack is visited once for each of its files.
    last: Option<(BlockId, Option<u32>)>,
}

impl Tally<'_> {
    fn add(&mut self, title: OsString, mut roots: impl Iterator<Item = Link>) -> Result<()> {
        self.title = title;
        roots.try_for_each(|root| tree::visit(self.source, &root, self))
    }
}

impl Visitor for Tally<'_> {
    fn descend(&mut self, manifest: BlockId) -> bool {
        self.manifests.note(manifest, self.row).unwrap_or(true)
    }

    fn block(&mut self, _: &[u8], id: BlockId, _: Role, length: u32) -> Result<()> {
        if self.last.replace((id, self.row)) == Some((id, self.row)) {
            return Ok(());
        }
        let is_listed: bool = self.row.is_some() || self.blocks.get(id)?.is_some();
        if is_listed && self.blocks.note(id, self.row)? {
            self.reporter.progress.advance(length.into());
        }
        self.reporter.check_cancelled()
    }

    fn unreadable(&mut self, path: &[u8], _: BlockId, cause: Error) -> Result<()> {
        self.reporter.unread(&self.title, path, cause)
    }
}
