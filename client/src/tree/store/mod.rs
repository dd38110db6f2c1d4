//! Stores a local file or directory tree.
//!
//! One thread scans, consults the cache and claims what is reused. The calling thread reads the
//! other files and, once their chunks are sealed, assembles the manifests and the next cache.
//! If the tree changed under that walk, it is then searched for what the walk missed.

mod assemble;
mod cache;
mod changes;
mod claims;
pub(super) mod exclude;
mod home;
mod ingest;
mod mounts;
mod names;
mod open;
mod pack_index;
mod packer;
mod prefetch;
mod scan;
mod stream;
mod xattrs;

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs, io, mem, thread};

use dhtfs_storage::{Block, BlockId};
use rustix::fs::{OFlags, SeekFrom, seek};

use self::assemble::Assembler;
use self::cache::files::CacheFiles;
pub(crate) use self::cache::files::index_path;
use self::cache::trust::Trust;
use self::cache::volume::Volumes;
use self::changes::coverage::Coverage;
use self::changes::missed::Search;
use self::changes::unmounted::WantedMounts;
pub use self::exclude::Excludes;
use self::exclude::Matcher;
use self::ingest::Ingest;
use self::pack_index::{LastIndex, PackIndex};
use self::packer::Packer;
use self::scan::Scanner;
use self::stream::store_device;
pub(crate) use self::stream::store_stream;
use super::cursor::{Cursor, open_top};
use super::metadata::Metadata;
use super::problems::{Problems, Reporter};
use super::queue::{queue, spawn};
use crate::blocks::{BlockSink, BlockSource, Progress};
use crate::content::sealing::Sealing;
use crate::content::{Convergence, Link};
use crate::error::{Error, Result};
use crate::spill::{BlockSet, Scratch};

/// What was moved under one walk is stored by the next. What the last one misses is a problem.
const MAX_WALKS: usize = 2;
const SCAN_AHEAD_BYTES: usize = 2 << 20;
/// A smaller file stored on its own is read again rather than given a cache file.
const MIN_CACHED_FILE_BYTES: u64 = 1 << 20;

/// What to leave out of a tree, and where to remember it.
#[derive(Clone, Debug, Default)]
pub struct StoreOptions {
    /// Rules for entries to leave out.
    pub excludes: Excludes,
    /// Of a directory with a valid `CACHEDIR.TAG`, keep only the tag.
    pub exclude_caches: bool,
    /// Keep mount points as empty directories.
    pub one_file_system: bool,
    /// Read every file, whatever the cache says.
    pub force_read: bool,
    /// Read as usual, but leave the sink and the cache untouched.
    pub dry_run: bool,
    /// The dhtfs home, which is left out wherever it is met.
    pub home: Option<PathBuf>,
    /// The directory for what lets the next upload pass over unchanged files.
    pub cache: Option<PathBuf>,
    /// The name that it is stored under, by which the cache is found when the path is new.
    pub name: Option<OsString>,
    /// Join a directory's small files into packs.
    pub packs: bool,
    /// The name's last version, whose pages tell where its small files lie if the cache does not.
    pub(crate) previous: Option<Previous>,
}

/// A stored tree, and where to read it.
#[derive(Clone)]
pub(crate) struct Previous {
    pub source: Arc<dyn BlockSource>,
    pub link: Link,
}

impl fmt::Debug for Previous {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Previous").finish_non_exhaustive()
    }
}

impl StoreOptions {
    pub(crate) fn scratch(&self) -> Scratch {
        Scratch::new(self.cache.as_deref())
    }
}

/// A stored file or tree.
#[derive(Debug)]
pub struct Stored {
    /// Its link.
    pub link: Link,
    /// The top's own metadata, which the link does not cover. A pipe or a device has none.
    pub metadata: Option<Metadata>,
    /// The sizes of its files.
    pub bytes: u64,
    /// Its entries other than directories.
    pub files: u64,
    /// All entries below a directory, or 1 for a file.
    pub entries: u64,
    /// The files that were new or changed, and so were read.
    pub read_files: u64,
    /// Their sizes.
    pub read_bytes: u64,
    /// What was left out, or changed while it was read.
    pub problems: Problems,
    /// The blocks that the link reaches, and no others.
    pub(crate) blocks: BlockSet,
}

/// A sink that keeps nothing and claims that it has everything.
#[derive(Clone, Copy, Debug)]
pub struct Discard;

impl BlockSink for Discard {
    fn put(&self, _block: Block) -> Result<()> {
        Ok(())
    }

    fn put_manifest(&self, _block: Block) -> Result<()> {
        Ok(())
    }

    fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>> {
        Ok(vec![true; ids.len()])
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

/// Stores the file or directory at `path`, following it if it is a symbolic link. Everything
/// that the link reaches is claimed and durable when this returns.
pub fn store_path(
    path: &Path,
    convergence: &Convergence,
    options: &StoreOptions,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
) -> Result<Stored> {
    let sink = if options.dry_run { &Discard } else { sink };
    let unreadable = |error| Error::io("read", path, error);
    let found = fs::metadata(path).map_err(unreadable)?;
    let kind = found.file_type();
    let real = match fs::canonicalize(path) {
        Ok(real) if kind.is_dir() || kind.is_file() => real,
        Ok(_) if !kind.is_block_device() => return Err(Error::NotStorable { path: path.into() }),
        Err(error) if kind.is_dir() => return Err(unreadable(error)),
        // A disk, or what has no name of its own, such as the pipe of a shell's `<(command)`.
        _ => return store_device(path, convergence, options, sink, progress),
    };
    let options = &StoreOptions {
        packs: options.packs && kind.is_dir(),
        ..options.clone()
    };

    let (top, shown, file) = match (real.parent(), real.file_name()) {
        (Some(parent), Some(name)) if kind.is_file() => (
            open_top(parent, OFlags::PATH),
            parent,
            Some(name.as_bytes()),
        ),
        _ => (open_top(path, OFlags::RDONLY), path, None),
    };
    let typed = std::path::absolute(shown).unwrap_or_else(|_| shown.into());
    let source = Source {
        path,
        real: &real,
        top: top.map_err(unreadable)?,
        shown,
        file,
        is_worth_caching: kind.is_dir() || found.len() >= MIN_CACHED_FILE_BYTES,
        excludes: options.excludes.matcher(&[real.clone(), typed])?,
    };
    let walk =
        |coverage: &mut Coverage| walk(&source, convergence, options, sink, progress, coverage);
    let new_coverage = || Coverage::new(options.cache.as_deref());
    let mut coverage = new_coverage();
    if file.is_some() || options.dry_run {
        return walk(&mut coverage);
    }

    let began = coverage.began;
    let mounts = WantedMounts::find(&source, options);
    let mut walks = 0;
    loop {
        let mut stored = walk(&mut coverage)?;
        walks += 1;
        let unmounted = mounts.lost(&mut coverage);
        // Another walk would take what is left of an unmounted disk for all there is.
        let may_repeat = walks < MAX_WALKS && unmounted.is_empty();
        let search = Search::new(&source, options, began, &mut coverage, progress);
        let reporter = Reporter::continuing(progress, mem::take(&mut stored.problems));
        let mut first_missed = None;
        search.run(&mut |missed| {
            if may_repeat {
                first_missed = Some(missed);
                ControlFlow::Break(())
            } else {
                reporter.flawed(missed);
                ControlFlow::Continue(())
            }
        })?;
        let Some(missed) = first_missed else {
            unmounted
                .into_iter()
                .for_each(|error| reporter.flawed(error));
            stored.problems = reporter.into_problems();
            return Ok(stored);
        };
        progress.warning(&missed.within("going through the source again"));
        source.rewind().map_err(unreadable)?;
        coverage = new_coverage();
    }
}

/// A file or directory that is open to be stored.
struct Source<'a> {
    /// As the user gave it.
    path: &'a Path,
    /// Absolute, and without symbolic links.
    real: &'a Path,
    /// The directory, or the one that holds `file`.
    top: Arc<OwnedFd>,
    /// What messages call `top`.
    shown: &'a Path,
    file: Option<&'a [u8]>,
    is_worth_caching: bool,
    excludes: Matcher,
}

impl Source<'_> {
    fn cursor(&self) -> Cursor {
        Cursor::new(self.top.clone(), self.shown)
    }

    /// Lets the names in `top` be read once more.
    fn rewind(&self) -> io::Result<()> {
        seek(&*self.top, SeekFrom::Start(0))?;
        Ok(())
    }
}

/// Goes through `source` once and stores what it meets.
fn walk(
    source: &Source,
    convergence: &Convergence,
    options: &StoreOptions,
    sink: &dyn BlockSink,
    progress: &dyn Progress,
    coverage: &mut Coverage,
) -> Result<Stored> {
    let cache = options.cache.as_deref().filter(|_| source.is_worth_caching);
    let name = options.name.as_deref();
    let cache = cache.map(|directory| CacheFiles::find(directory, source.real, name, convergence));
    let written = cache.as_ref().filter(|_| !options.dry_run);
    if let Some(files) = written {
        files.tidy(options.force_read);
    }
    let earlier = cache.iter().filter(|_| !options.force_read);
    let earlier = earlier.flat_map(CacheFiles::earlier);
    let earlier = earlier.filter_map(|path| cache::Reader::open(path, convergence));
    let next = cache::Writer::create(written, convergence, progress);

    let last_index = LastIndex::open(options, source.real, convergence)?;
    let mut pack_index = PackIndex::new(options, &last_index, progress);

    let reporter = if source.file.is_some() {
        Reporter::for_one_entry(progress)
    } else {
        Reporter::new(progress)
    };
    let (items, scanned) = queue(SCAN_AHEAD_BYTES);
    let claims = claims::Claims::new(sink, items);
    let volumes = Volumes::new(source.real);
    let scanner = Scanner::new(
        source.cursor(),
        &source.excludes,
        options,
        (earlier.collect(), &last_index.sparse),
        claims,
        &reporter,
        &volumes,
    )?;
    let device = scanner.device();
    let mut assembler = Assembler::new(convergence, sink, next, &options.scratch());
    let ((read_files, read_bytes), superseded) = thread::scope(|scope| {
        let scanned = scanned;
        let scanning = spawn(scope, "scan", move || scanner.run(source.file))?;
        let sealing = Sealing::start(scope, convergence, sink)?;
        let ingest = Ingest::new(
            source.cursor(),
            device,
            convergence,
            sealing,
            Packer::new(convergence, sink, &mut pack_index, &mut assembler),
            &reporter,
            Trust::new(&volumes, written.is_some()),
        );
        let read = ingest.run(scanned, coverage)?;
        scanning().map(|superseded| (read, superseded))
    })?;

    let (link, node) = assembler.top()?.ok_or_else(|| Error::Vanished {
        path: source.path.into(),
    })?;
    sink.flush()?;
    let blocks = assembler.finish(&superseded);
    pack_index.save();
    let totals = match &node.content {
        super::Content::Directory(directory) => directory.totals(),
        content => content.totals(),
    };
    Ok(Stored {
        link,
        metadata: node.metadata,
        bytes: totals.bytes,
        files: totals.files,
        entries: totals.entries,
        read_files,
        read_bytes,
        problems: reporter.into_problems(),
        blocks,
    })
}
