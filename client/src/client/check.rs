//! Proving that versions can be restored.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use dhtfs_storage::{BlockId, MAX_BLOCK_BYTES};

use super::marks::Marks;
use super::rotation::{Rotation, Subset};
use super::{Client, Selection};
use crate::blocks::{BlockSource, FetchFailure, Pending, Progress};
use crate::catalog::Version;
use crate::catalog::index::is_hidden;
use crate::error::{Error, ErrorKind, Result};
use crate::ring::RingSource;
use crate::spill::Scratch;
use crate::tree::{self, Role, Visitor};

/// How many blocks the nodes are asked about at a time.
const BATCH: usize = 4096;
const READ_AHEAD_BYTES: u64 = 32 << 20;
/// The most damaged paths that are listed for one version.
const MAX_DAMAGE_LISTED: usize = 1000;

/// What a check found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Checked {
    /// The versions or links looked at.
    pub sources: u64,
    /// How many of them cannot be restored whole.
    pub damaged: u64,
    /// The distinct blocks in those that can.
    pub blocks: u64,
    /// How many of those hold files' bytes, and were fetched and verified.
    pub read_blocks: u64,
    /// How many of the blocks have fewer copies than the ring could keep.
    pub under_replicated: u64,
    /// What cannot be restored: up to a thousand paths of each version.
    pub damage: Vec<Damage>,
}

/// A file or directory that cannot be restored whole.
#[derive(Debug)]
#[non_exhaustive]
pub struct Damage {
    /// Its version, unless a link was checked.
    pub version: Option<Version>,
    /// Its path in the version. Empty for the top.
    pub path: PathBuf,
    /// The first thing found wrong with it.
    pub cause: Error,
}

impl Client {
    /// Reads every manifest of `selection`, or of all versions, and asks the nodes for every
    /// block. `read_data` also fetches each block, once, and checks it against its id.
    pub fn check(
        &self,
        selection: Option<Selection>,
        read_data: bool,
        progress: &dyn Progress,
    ) -> Result<Checked> {
        let read: Option<Subset> = read_data.then_some(Subset::ALL);
        self.check_each(self.or_every_version(selection)?, read, progress)
    }

    /// [`check`](Self::check), fetching only a `share` of the blocks, from 0 to 1. The next call for
    /// the same name, or for all versions, goes on with other blocks, so that in turn all are read.
    pub fn check_subset(
        &self,
        selection: Option<Selection>,
        share: f64,
        progress: &dyn Progress,
    ) -> Result<Checked> {
        let rotation: Rotation = Rotation::of(&self.home, selection.as_ref());
        let subset: Subset = rotation.next(share)?;
        let checked: Checked =
            self.check_each(self.or_every_version(selection)?, Some(subset), progress)?;
        // Damage is reported again until it is mended.
        if checked.damaged == 0
            && let Err(cause) = rotation.pass(subset)
        {
            progress.warning(&cause.within("the next check may read the same blocks"));
        }
        Ok(checked)
    }

    fn or_every_version(&self, selection: Option<Selection>) -> Result<Vec<Selection>> {
        match selection {
            Some(selection) => Ok(vec![selection]),
            None => match self.sync()? {
                view if view.stale => Err(Error::PartialCatalog),
                view => Ok(view.index.kept().map(Selection::from).collect()),
            },
        }
    }

    /// Checks `selections`, and what they share only once. It fetches the blocks in `read`.
    pub(super) fn check_each(
        &self,
        selections: Vec<Selection>,
        read: Option<Subset>,
        progress: &dyn Progress,
    ) -> Result<Checked> {
        let read_data: bool = read.is_some();
        let source = self.ring.source();
        let mut checked = Checked::default();
        let scratch = self.scratch();
        let mut sound = Sound::new(&scratch);
        let copies = self.ring.copies().min(self.ring.storing_nodes());
        for selection in selections {
            let inspect = |pass| {
                let mut inspection = Inspection {
                    source: &source,
                    progress,
                    selection: &selection,
                    read,
                    pass,
                    copies,
                    sound: &sound,
                    met: Sound::new(&scratch),
                    batch: Vec::new(),
                    last_failure: None,
                    found: Checked::default(),
                };
                inspection
                    .run(self)
                    .map(|()| (inspection.met, inspection.found))
            };
            let (met, mut found) = inspect(if read_data { Pass::ByPath } else { Pass::ById })?;
            checked.sources += 1;
            if found.damage.is_empty() {
                checked.blocks += found.blocks;
                checked.read_blocks += found.read_blocks;
                checked.under_replicated += found.under_replicated;
                sound.manifests.merge(met.manifests)?;
                sound.blocks.merge(met.blocks)?;
                continue;
            }
            // Equal files share their blocks, so naming them all takes a walk that skips no
            // repeats. A stranger's link, even once published, or a thief's version could make
            // that walk endless.
            let is_own = (selection.version())
                .is_some_and(|it| !is_hidden(it.name().as_bytes()) && !it.pending);
            if is_own || !read_data {
                let pass: Pass = if is_own {
                    Pass::EveryPath
                } else {
                    Pass::ByPath
                };
                let (_, again): (Sound, Checked) = inspect(pass)?;
                if !again.damage.is_empty() {
                    found = again;
                }
            }
            checked.damaged += 1;
            checked.damage.append(&mut found.damage);
        }
        Ok(checked)
    }
}

/// Blocks that have been checked.
struct Sound {
    /// With all that is below them.
    manifests: Marks,
    blocks: Marks,
}

impl Sound {
    fn new(scratch: &Scratch) -> Self {
        Self {
            manifests: Marks::new(scratch),
            blocks: Marks::new(scratch),
        }
    }
}

/// In which order a walk asks about blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// After the walk and in order of id, so that a node reads each page of its index once. Damage
    /// has no path.
    ById,
    /// As they are met, which is about how they lie on the disks.
    ByPath,
    /// The same, and again for each path that needs them.
    EveryPath,
}

/// One walk over one selection.
struct Inspection<'a> {
    source: &'a RingSource,
    progress: &'a dyn Progress,
    selection: &'a Selection,
    read: Option<Subset>,
    pass: Pass,
    copies: usize,
    /// What earlier walks found good.
    sound: &'a Sound,
    met: Sound,
    batch: Vec<Wanted>,
    /// Why the block that was received last could not be had.
    last_failure: Option<FetchFailure>,
    found: Checked,
}

struct Wanted {
    path: Vec<u8>,
    id: BlockId,
    role: Role,
    length: u32,
}

/// What fetching a block counts for against the read-ahead. One of unknown length may be the longest.
fn ahead_bytes(wanted: &Wanted) -> u64 {
    match wanted.length {
        0 => MAX_BLOCK_BYTES as u64,
        length => length.into(),
    }
}

impl Inspection<'_> {
    fn run(&mut self, client: &Client) -> Result<()> {
        let source = self.source;
        let selection = self.selection;
        match (client.stat(selection), &selection.version) {
            (Err(error), _) if error.kind() == ErrorKind::Unavailable => self.note(b"", error),
            // Whatever is wrong with junk, the other versions are still to be checked.
            (Err(error), Some(version))
                if version.pending
                    && selection.path.is_empty()
                    && error.kind() != ErrorKind::Interrupted =>
            {
                self.note(b"", error);
            }
            (Err(error), _) => return Err(error),
            (Ok(node), _) if !selection.path.is_empty() => tree::visit_node(source, &node, self)?,
            (Ok(_), None) => tree::visit(source, &selection.link, self)?,
            (Ok(_), Some(version)) => version
                .roots()
                .try_for_each(|root| tree::visit(source, &root, self))?,
        }
        if self.pass == Pass::ById {
            let met: Marks =
                std::mem::replace(&mut self.met.blocks, Marks::new(&Scratch::default()));
            for id in met.iter() {
                self.ask(Wanted {
                    path: Vec::new(),
                    id: id?,
                    role: Role::Data,
                    length: 0,
                })?;
            }
            self.met.blocks = met;
        }
        self.flush()
    }

    fn ask(&mut self, wanted: Wanted) -> Result<()> {
        self.batch.push(wanted);
        if self.batch.len() < BATCH {
            Ok(())
        } else {
            self.flush()
        }
    }

    fn flush(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        let ids: Vec<BlockId> = batch.iter().map(|wanted| wanted.id).collect();
        let mut fetches = VecDeque::<(Wanted, Option<Pending>)>::new();
        let mut last: Option<BlockId> = None;
        let mut ahead = 0;
        for (wanted, copies) in batch.into_iter().zip(self.source.present(&ids)?) {
            self.found.blocks += 1;
            self.found.under_replicated += u64::from(copies < self.copies);
            // A fetch looks further than the holders, and tells absent from unreachable.
            let is_read: bool = self.read.is_some_and(|subset| subset.contains(wanted.id));
            if matches!(wanted.role, Role::Data) && (is_read || copies == 0) {
                self.found.read_blocks += u64::from(is_read);
                ahead += ahead_bytes(&wanted);
                // The files of a pack follow each other, and share one fetch.
                let is_repeat: bool = last.replace(wanted.id) == Some(wanted.id);
                let pending = (!is_repeat).then(|| self.source.fetch(wanted.id, wanted.length));
                fetches.push_back((wanted, pending));
            } else {
                self.progress.advance(wanted.length.into());
            }
            while ahead > READ_AHEAD_BYTES
                && let Some(fetch) = fetches.pop_front()
            {
                ahead -= ahead_bytes(&fetch.0);
                self.receive(fetch)?;
            }
        }
        fetches
            .into_iter()
            .try_for_each(|fetch| self.receive(fetch))
    }

    fn receive(&mut self, (wanted, pending): (Wanted, Option<Pending>)) -> Result<()> {
        if let Some(pending) = pending {
            self.last_failure = pending.wait().err().map(|error| FetchFailure::of(&error));
        }
        if let Some(failure) = self.last_failure {
            self.note(&wanted.path, failure.error(wanted.id));
        }
        self.progress.advance(wanted.length.into());
        if self.progress.cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    fn note(&mut self, path: &[u8], cause: Error) {
        let parts = [&self.selection.path[..], path]
            .into_iter()
            .filter(|part| !part.is_empty());
        let path: PathBuf = parts.map(OsStr::from_bytes).collect();
        let damage = &mut self.found.damage;
        if damage.len() < MAX_DAMAGE_LISTED && damage.iter().rev().all(|known| known.path != path) {
            let version = self.selection.version.clone();
            damage.push(Damage {
                version,
                path,
                cause,
            });
        }
    }
}

impl Visitor for Inspection<'_> {
    fn descend(&mut self, manifest: BlockId) -> bool {
        !self.sound.manifests.surely_contains(manifest)
            && (self.met.manifests.insert(manifest) || self.pass == Pass::EveryPath)
    }

    fn block(&mut self, path: &[u8], id: BlockId, role: Role, length: u32) -> Result<()> {
        if self.progress.cancelled() {
            return Err(Error::Interrupted);
        }
        if self.sound.blocks.surely_contains(id)
            || !(self.met.blocks.insert(id) || self.pass == Pass::EveryPath)
        {
            return Ok(());
        }
        self.progress.add_total(length.into());
        if self.pass == Pass::ById {
            self.progress.advance(length.into());
            return Ok(());
        }
        self.ask(Wanted {
            path: path.to_vec(),
            id,
            role,
            length,
        })
    }

    fn unreadable(&mut self, path: &[u8], _: BlockId, error: Error) -> Result<()> {
        self.note(path, error);
        Ok(())
    }
}
