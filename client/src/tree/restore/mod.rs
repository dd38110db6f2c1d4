//! Writes a stored file or tree to the local file system.
//!
//! Three threads follow one another through the tree. The planner looks at the destination and
//! starts fetches, the writer fills files under temporary names, and the committer syncs them in
//! batches and only then gives them their names.

mod attributes;
mod commit;
mod inode;
mod links;
mod partial;
mod plan;
mod write;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::DirBuilder;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, thread};

use parking_lot::Mutex;
use rustix::fs::{OFlags, fstat, fstatvfs, fsync};

use self::attributes::Target;
use self::links::Links;
use self::partial::Lock;
pub(super) use self::partial::Naming;
use self::plan::Planner;
use super::cursor::{Cursor, open_top};
use super::entry::{Content, Entry, Node};
use super::problems::{Problems, Reporter};
use super::queue::{queue, spawn};
use crate::blocks::{BlockSource, Progress};
use crate::content::Totals;
use crate::error::{Error, Result};

const READ_AHEAD_BYTES: usize = 64 << 20;
const COMMIT_BATCH_BYTES: usize = 6 << 20;
/// A tree is refused at once if it is this many times what the destination could hold when
/// empty. The margin is for compression, hard links and file systems mounted below.
const HOPELESS_FACTOR: u64 = 8;

/// How to treat what is already at the destination.
#[derive(Clone, Debug, Default)]
pub struct RestoreOptions {
    /// Replace existing entries, except directories that hold anything.
    pub overwrite: bool,
}

/// A finished restore. All that it counts is durable.
#[derive(Debug)]
#[non_exhaustive]
pub struct Restored {
    /// The entries written, other than directories.
    pub files: u64,
    /// The sizes of the files among them.
    pub bytes: u64,
    /// The entries that were already there with the right kind, size and time.
    pub unchanged: u64,
    /// What was not restored, or not in full.
    pub problems: Problems,
}

/// What the threads of one restore share.
struct Job<'a> {
    reporter: Reporter<'a>,
    overwrite: bool,
    naming: Naming,
    links: Links,
    /// On the top directory, or on a single file under its temporary name.
    lock: Mutex<Option<Lock>>,
    /// A directory on each file system that is written to.
    devices: Mutex<BTreeMap<u64, Arc<OwnedFd>>>,
    /// The serial number of a file that the writer gave up, so that no more of it is fetched.
    abandoned: AtomicU64,
    attribute_warnings: AtomicU32,
}

impl Job<'_> {
    /// The entry at `path` cannot be made.
    fn unwritable(&self, path: PathBuf, error: io::Error) -> Result<()> {
        self.reporter.failed(match error.kind() {
            io::ErrorKind::AlreadyExists if !self.overwrite => Error::Exists { path },
            _ => Error::io("write", path, error),
        })
    }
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
    let top_metadata = node
        .metadata
        .as_ref()
        .filter(|_| options.overwrite || !holds_more(source, node, destination));
    let (top, lock, shown, name, reporter) = if is_tree {
        let nearest = destination
            .ancestors()
            .find_map(|path| open_top(path, OFlags::PATH).ok());
        nearest.map_or(Ok(()), |nearest| {
            check_fit(&nearest, node.content.totals(), destination)
        })?;
        let (top, lock) = open_tree(destination, top_metadata.is_some(), options)?;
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

    let device = fstat(&top)
        .map_err(|error| unwritable(error.into()))?
        .st_dev;
    let naming = Naming::new(&node.content);
    let job = Job {
        reporter,
        overwrite: options.overwrite,
        links: Links::new(top.clone(), device, &naming),
        naming,
        lock: Mutex::new(lock),
        devices: Mutex::new(is_tree.then(|| (device, top.clone())).into_iter().collect()),
        abandoned: AtomicU64::new(0),
        attribute_warnings: AtomicU32::new(0),
    };
    let cursor = || Cursor::new(top.clone(), shown);
    let counts: Result<_> = thread::scope(|scope| {
        let (orders, ordered) = queue(READ_AHEAD_BYTES);
        let (finished, to_commit) = queue(COMMIT_BATCH_BYTES);
        let planner = Planner::new(source, &node.content, cursor(), device, orders, &job);
        let planning = spawn(scope, "plan", move || planner.run(node, name))?;
        let committing = spawn(scope, "commit", || commit::run(cursor(), to_commit, &job))?;
        let written = write::run(cursor(), ordered, finished, &job);
        // A stage stops the one before it, so the last error is the cause of the others.
        let (committed, planned) = (committing(), planning());
        Ok((committed?, written?, planned?))
    });
    job.links.clear();
    let ((files, bytes), (), unchanged) = counts?;

    if is_tree {
        if let Some(metadata) = top_metadata {
            attributes::apply(
                Target::Directory(top.as_fd()),
                metadata,
                &mut cursor(),
                b"",
                &job,
            );
        }
        commit::sync(&job).map_err(unwritable)?;
    } else if let Ok(parent) = open_top(shown, OFlags::RDONLY) {
        commit::tolerate_no_sync(fsync(parent)).map_err(unwritable)?;
    }
    Ok(Restored {
        files,
        bytes,
        unchanged,
        problems: job.reporter.into_problems(),
    })
}

/// Whether `destination` is a directory with entries that the tree `node` lacks. It is then not
/// just an unfinished copy, and the tree's mode could lay those entries open.
fn holds_more(source: &dyn BlockSource, node: &Node, destination: &Path) -> bool {
    let (Content::Directory(tree), Ok(present)) = (&node.content, destination.read_dir()) else {
        return false;
    };
    let names = present.flatten().map(|entry| entry.file_name());
    let present = names
        .filter(|name| !name.as_bytes().starts_with(b".dhtfs-"))
        .count();
    let is_present = |entry: &Entry| {
        let path = destination.join(OsStr::from_bytes(&entry.name));
        !entry.name.starts_with(b".dhtfs-") && path.symlink_metadata().is_ok()
    };
    let shared = super::list(source, tree).flatten().filter(is_present);
    shared.take(present).count() < present
}

/// Makes or opens the top directory, and locks it against another restore.
fn open_tree(
    destination: &Path,
    gets_metadata: bool,
    options: &RestoreOptions,
) -> Result<(Arc<OwnedFd>, Lock)> {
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
    if !destination.is_dir() {
        destination
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .map_err(unwritable)?;
        let mode = if gets_metadata { 0o700 } else { 0o777 };
        DirBuilder::new()
            .mode(mode)
            .create(destination)
            .map_err(unwritable)?;
    }
    let top = open_top(destination, OFlags::RDONLY).map_err(unwritable)?;
    let lock = Lock::take(&top, destination)?;
    if gets_metadata {
        attributes::prepare_directory(&top);
    }
    let access = rustix::fs::Access::WRITE_OK;
    rustix::fs::accessat(&top, ".", access, rustix::fs::AtFlags::empty())
        .map_err(|error| unwritable(error.into()))?;
    Ok((top, lock))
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
        let (entries, bytes) = (totals.entries, totals.data);
        return Err(Error::DoesNotFit {
            path: path.into(),
            entries,
            bytes,
        });
    }
    Ok(())
}
