//! Writes a stored file or tree to the local file system.
//!
//! Four threads follow one another through the tree. `plan` looks at the destination and starts
//! fetches, `open` decrypts the blocks, `write` fills files under temporary names, and `commit` syncs
//! them in batches and only then gives them their names. See `staging` for a shortcut.

pub(super) mod acl;
mod attributes;
mod commit;
mod directory;
mod file_system;
mod inode;
mod links;
mod names;
mod open;
mod partial;
mod plan;
mod staging;
mod target;
mod write;

use std::collections::BTreeMap;
use std::fs::DirBuilder;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, thread};

use parking_lot::Mutex;
use rustix::fs::{OFlags, fstatvfs};

use self::attributes::Flaws;
use self::directory::Finish;
use self::file_system::FileSystem;
use self::links::Links;
use self::names::Listing;
use self::partial::Lock;
pub(super) use self::partial::Naming;
use self::plan::{Level, Planner};
use self::target::Target;
use super::cursor::{Cursor, open_top};
use super::entry::{Content, Node};
use super::metadata::Metadata;
use super::problems::{MAX_LISTED, Problems, Reporter};
use super::queue::{queue, spawn};
use super::read::filter::{Filter, FilteredWalk};
use crate::blocks::{BlockSource, Progress};
use crate::content::Totals;
use crate::content::fetcher::{Fetcher, TREE_CACHE_BYTES};
use crate::error::{Error, Result};

const READ_AHEAD_BYTES: usize = 24 << 20;
const COMMIT_BATCH_BYTES: usize = 6 << 20;
/// A tree is refused at once if it is this many times what the destination could hold when
/// empty. The margin is for compression, hard links and file systems mounted below.
const HOPELESS_FACTOR: u64 = 8;

const KEPT: &str = "it was there already, and only --overwrite changes it";
const HIDDEN_ACLS: &str = "this file system shows none. If the directory has a default ACL on its \
    server, those whom it names get the group's rights to this and other restored entries";

/// What to restore, and how to treat what is already at the destination.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Make existing entries equal to the stored ones. A directory that holds anything is never
    /// removed.
    pub overwrite: bool,
    /// Which entries of a tree to restore.
    pub filter: Filter,
}

/// A finished restore. All that it counts is durable.
#[derive(Debug)]
#[non_exhaustive]
pub struct Restored {
    /// The entries written, other than directories.
    pub files: u64,
    /// The sizes of the files among them.
    pub bytes: u64,
    /// The entries that were already there with the right content.
    pub unchanged: u64,
    /// How many of the problems are entries that are there and whole, but lack some metadata.
    pub inexact: u64,
    /// What was not restored, or not in full.
    pub problems: Problems,
}

/// What the threads of one restore share.
struct Job<'a> {
    source: &'a dyn BlockSource,
    fetcher: Fetcher,
    reporter: Reporter<'a>,
    overwrite: bool,
    /// What is restored is one entry, not a tree.
    is_single: bool,
    naming: Naming,
    links: Links,
    /// On the top directory, or on a single file under its temporary name.
    lock: Mutex<Option<Lock>>,
    /// A directory on each file system that is written to.
    devices: Mutex<BTreeMap<u64, Arc<OwnedFd>>>,
    /// The serial number of a file that the writer gave up, so that no more of it is fetched.
    abandoned: AtomicU64,
    /// The entries with flawed metadata. A destination that cannot keep modes flaws them all, so
    /// they are kept apart, and listed after those that are missing.
    inexact: Mutex<Problems>,
}

impl Job<'_> {
    fn is_abandoned(&self, serial: u64) -> bool {
        self.abandoned.load(Ordering::Relaxed) == serial
    }

    /// The entry at `path` cannot be made.
    fn unwritable(&self, path: PathBuf, error: io::Error) -> Result<()> {
        self.reporter.failed(match error.kind() {
            io::ErrorKind::AlreadyExists if !self.overwrite => Error::Exists { path },
            _ => Error::io("write", path, error),
        })
    }

    /// Lists the entry `name` as inexact, if it has any `flaws`.
    fn flawed(&self, cursor: &mut Cursor, name: &[u8], flaws: Flaws) {
        if flaws.is_empty() {
            return;
        }
        let error = inexact(cursor.path(name), &flaws);
        self.reporter.progress.warning(&error);
        let mut inexact = self.inexact.lock();
        inexact.count += 1;
        if inexact.first.len() < MAX_LISTED {
            inexact.first.push(error);
        }
    }

    /// Lists the entry `name` as inexact, if it was there before and has `differences`.
    fn kept(&self, cursor: &mut Cursor, name: &[u8], mut differences: Flaws) {
        if !differences.is_empty() {
            differences.push(KEPT.into());
        }
        self.flawed(cursor, name, differences);
    }

    /// Warns once if the entry `name`, which is to get `metadata`, may inherit an unseen ACL.
    fn warn_of_acls(&self, on: &FileSystem, cursor: &mut Cursor, name: &[u8], metadata: &Metadata) {
        if on.is_first_at_risk_from_acls(metadata) {
            let cause = io::Error::other(HIDDEN_ACLS);
            let warning = Error::io("check the ACL of", cursor.path(name), cause);
            self.reporter.progress.warning(&warning);
        }
    }

    /// Readies the top directory of a tree, which was there before, to be filled.
    ///
    /// The user chose it, so it need not be like the stored one. It is a problem only if it lays
    /// open what that one kept private.
    fn reuse_top(&self, cursor: &mut Cursor, metadata: &Metadata) -> io::Result<Finish> {
        let top = cursor.directory()?;
        let target = Target::Open(top.as_fd());
        let found = target.stat()?;
        let mut differences = match directory::reuse(target, &found, metadata, self.overwrite) {
            Ok(finish) => return Ok(finish),
            Err(differences) => differences,
        };
        if let Some(exposure) = directory::exposure(target, &found, metadata) {
            differences.insert(0, exposure.into());
            self.kept(cursor, b"", differences);
        } else {
            differences.push(KEPT.into());
            let warning = inexact(cursor.path(b""), &differences);
            self.reporter.progress.warning(&warning);
        }
        Ok(Finish::Nothing)
    }
}

fn inexact(path: PathBuf, flaws: &[String]) -> Error {
    let cause = io::Error::other(flaws.join("; "));
    Error::io("restore the metadata of", path, cause)
}

/// Makes `destination` the file or directory `node`.
///
/// If a single file cannot be restored, that is an error. In a tree, each such entry is a problem
/// and the rest goes on. Running the same restore again fetches only what is still missing.
pub fn restore(
    source: &dyn BlockSource,
    node: &Node,
    destination: &Path,
    options: &RestoreOptions,
    progress: &dyn Progress,
) -> Result<Restored> {
    let unwritable = |error| Error::io("write", destination, error);
    let is_tree = matches!(node.content, Content::Directory(_));
    let mut is_new = false;
    let (top, lock, shown, name, reporter) = if is_tree {
        let nearest = destination
            .ancestors()
            .find_map(|path| open_top(path, OFlags::PATH).ok());
        // The size of a part is not known beforehand.
        nearest
            .filter(|_| options.filter.is_empty())
            .map_or(Ok(()), |nearest| {
                check_fit(&nearest, node.content.totals(), destination)
            })?;
        is_new = make_top(destination, node.metadata.is_some(), options)?;
        let top = open_top(destination, OFlags::RDONLY).map_err(unwritable)?;
        let lock = Lock::take(&top, destination)?;
        (top, Some(lock), destination, None, Reporter::new(progress))
    } else {
        let (parent, name) = split_file_path(destination, options)?;
        let top = open_top(parent, OFlags::PATH).map_err(unwritable)?;
        check_fit(&top, node.content.totals(), destination)?;
        (
            top,
            None,
            parent,
            Some(name),
            Reporter::for_one_entry(progress),
        )
    };
    progress.add_total(node.content.size());

    let file_system = Arc::new(FileSystem::of(&top).map_err(unwritable)?);
    let device = file_system.device;
    let naming = match name {
        Some(name) => Naming::for_single(&node.content, name),
        None => Naming::new(&node.content),
    };
    let job = Job {
        source,
        fetcher: Fetcher::new(TREE_CACHE_BYTES),
        reporter,
        overwrite: options.overwrite,
        is_single: !is_tree,
        links: Links::new(top.clone(), device, &naming),
        naming,
        lock: Mutex::new(lock),
        devices: Mutex::new(is_tree.then(|| (device, top.clone())).into_iter().collect()),
        abandoned: AtomicU64::new(0),
        inexact: Mutex::default(),
    };
    let cursor = || Cursor::new(top.clone(), shown);
    let finish = match node.metadata.as_ref().filter(|_| is_tree) {
        None => Finish::Nothing,
        Some(metadata) if is_new => {
            directory::prepare_new(&top);
            job.warn_of_acls(&file_system, &mut cursor(), b"", metadata);
            Finish::Metadata(metadata.clone())
        }
        Some(metadata) => job.reuse_top(&mut cursor(), metadata).map_err(unwritable)?,
    };
    if is_tree {
        let access = rustix::fs::Access::WRITE_OK;
        rustix::fs::accessat(&top, ".", access, rustix::fs::AtFlags::empty())
            .map_err(|error| unwritable(error.into()))?;
    }
    let listing = is_tree.then(|| Listing::read(&top, &job.naming));
    let level = Level::existing(
        file_system,
        finish,
        listing.transpose().map_err(unwritable)?,
    );
    let counts: Result<_> = thread::scope(|scope| {
        let (plans, to_open) = queue(READ_AHEAD_BYTES);
        let (orders, ordered) = queue(open::OPENED_BYTES);
        let (finished, to_commit) = queue(COMMIT_BATCH_BYTES);
        let walk: FilteredWalk =
            FilteredWalk::new(source, &node.content, &options.filter, progress)?;
        let planner = Planner::new(walk, cursor(), level, plans, &job);
        let planning = spawn(scope, "plan", move || planner.run(node, name))?;
        let opening = spawn(scope, "open", || open::run(to_open, orders, &job))?;
        let committing = spawn(scope, "commit", || commit::run(cursor(), to_commit, &job))?;
        let written = write::run(cursor(), ordered, finished, &job);
        // A stage that fails stops the one before it, so the error of the last stage is the cause
        // of the others.
        let committed = committing();
        let opened = opening();
        let planned = planning();
        Ok((committed?, written.and(opened)?, planned?))
    });
    job.links.clear();
    let ((files, bytes), (), (unchanged, finish)) = counts?;

    if is_tree {
        job.flawed(&mut cursor(), b"", finish.apply(&top));
        commit::sync(&job).map_err(unwritable)?;
    }
    if let Ok(directory) = open_top(shown, OFlags::RDONLY) {
        if let Some(name) = name {
            // Releases of format 1 named a single file's temporary as they did those of a tree.
            partial::remove(&directory, &Naming::new(&node.content).temporary(name));
            if let Ok(mut listing) = Listing::read(&directory, &job.naming) {
                listing.sweep(&directory);
            }
        }
        file_system::sync(directory).map_err(unwritable)?;
    }
    let mut problems = job.reporter.into_problems();
    let inexact = job.inexact.into_inner();
    problems.count += inexact.count;
    problems.first.extend(inexact.first);
    problems.first.truncate(MAX_LISTED);
    Ok(Restored {
        files,
        bytes,
        unchanged,
        inexact: inexact.count,
        problems,
    })
}

/// Makes the top directory of a tree unless it is there, and says whether it is new.
fn make_top(destination: &Path, gets_metadata: bool, options: &RestoreOptions) -> Result<bool> {
    let unwritable = |error| Error::io("write", destination, error);
    if destination.symlink_metadata().is_ok() && !destination.is_dir() {
        if !options.overwrite {
            return Err(Error::Exists {
                path: destination.into(),
            });
        }
        refuse_special(destination)?;
        std::fs::remove_file(destination).map_err(unwritable)?;
    }
    if destination.is_dir() {
        return Ok(gets_metadata && is_just_made(destination));
    }
    destination
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .map_err(unwritable)?;
    let mode = if gets_metadata {
        directory::JUST_MADE_MODE
    } else {
        0o777
    };
    DirBuilder::new()
        .mode(mode)
        .create(destination)
        .map_err(unwritable)?;
    Ok(true)
}

/// Whether a restore was killed between making its top directory and marking it as unfinished.
fn is_just_made(top: &Path) -> bool {
    let has_mode = |found: std::fs::Metadata| found.mode() & 0o5777 == directory::JUST_MADE_MODE;
    top.metadata().is_ok_and(has_mode) && top.read_dir().is_ok_and(|mut it| it.next().is_none())
}

fn split_file_path<'a>(path: &'a Path, options: &RestoreOptions) -> Result<(&'a Path, &'a [u8])> {
    refuse_special(path)?;
    if !options.overwrite && path.symlink_metadata().is_ok() {
        return Err(Error::Exists { path: path.into() });
    }
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().as_bytes().ends_with(name.as_bytes()) => {
            Ok((parent, name.as_bytes()))
        }
        _ => Err(Error::io(
            "write",
            path,
            io::Error::other("there is no such directory"),
        )),
    }
}

/// Nobody who names /dev/null or /dev/stdout as the destination wants it replaced.
fn refuse_special(path: &Path) -> Result<()> {
    let is_standard_stream = path
        .read_link()
        .is_ok_and(|target| target.starts_with("/proc"));
    if is_standard_stream || path.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(Error::NotReplaceable { path: path.into() });
    }
    Ok(())
}

/// A few pages can describe more entries than any disk holds, and truthfully say so.
fn check_fit(directory: &OwnedFd, totals: Totals, path: &Path) -> Result<()> {
    let Ok(system) = fstatvfs(directory) else {
        return Ok(());
    };
    let bytes = system.f_blocks.saturating_mul(system.f_frsize);
    // A file system that makes inodes as it goes states no number.
    let entries = if system.f_files > 0 {
        system.f_files
    } else {
        bytes / 1024
    };
    let exceeds = |wanted: u64, room: u64| room > 0 && wanted / HOPELESS_FACTOR > room;
    if exceeds(totals.entries, entries) || exceeds(totals.data, bytes) {
        let entries = totals.entries;
        let bytes = totals.data;
        return Err(Error::DoesNotFit {
            path: path.into(),
            entries,
            bytes,
        });
    }
    Ok(())
}
