//! Answers the kernel's FUSE requests from a [`Volume`].

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use dhtfs_client::internal::{Inode, Kind, OpenDirectory, OpenFile, Volume};
use dhtfs_client::{Content, Error};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyXattr, Request,
};
use parking_lot::Mutex;

/// How long the kernel may keep what lies in a version, and so never changes.
const STORED_TTL: Duration = Duration::from_secs(3600);
/// The same for names and versions, which can be removed. `latest` is asked for at every use.
const CATALOG_TTL: Duration = Duration::from_secs(1);
const PREFERRED_READ_BYTES: u32 = 128 << 10;
const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;

pub struct Fuse {
    volume: Arc<Volume>,
    files: Handles<OpenFile>,
    directories: Handles<Mutex<OpenDirectory>>,
}

impl Fuse {
    pub fn new(volume: Arc<Volume>) -> Self {
        let files = Handles::new();
        let directories = Handles::new();
        Self {
            volume,
            files,
            directories,
        }
    }

    fn inode(&self, number: INodeNo) -> Result<Arc<Inode>, Errno> {
        self.volume.inode(number.0).ok_or(Errno::ESTALE)
    }

    /// The kernel takes a short read for the end of the file.
    fn read_fully(&self, handle: FileHandle, offset: u64, size: usize) -> Result<Bytes, Errno> {
        let file = self.files.get(handle)?;
        let mut whole = Vec::new();
        loop {
            let at = offset.saturating_add(whole.len() as u64);
            let left = size - whole.len();
            match file.read(at, left as u64).map_err(failed)? {
                part if part.len() == size => return Ok(part),
                part if part.is_empty() => return Ok(whole.into()),
                part => whole.extend_from_slice(&part),
            }
        }
    }

    fn seek(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
    ) -> Result<i64, Errno> {
        let size = self.inode(inode)?.content().size();
        let offset = u64::try_from(offset).ok().filter(|&offset| offset < size);
        let to_hole = match whence {
            SEEK_DATA | SEEK_HOLE => whence == SEEK_HOLE,
            _ => return Err(Errno::EINVAL),
        };
        match self
            .files
            .get(handle)?
            .seek(offset.ok_or(Errno::ENXIO)?, to_hole)
            .map_err(failed)?
        {
            found if found == size && !to_hole => Err(Errno::ENXIO),
            found => found.try_into().map_err(|_| Errno::EOVERFLOW),
        }
    }
}

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without it, one slow lookup holds up the others in its directory.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.inode(parent).and_then(|parent| {
            let inode = self
                .volume
                .lookup(&parent, name.as_bytes())
                .map_err(failed)?;
            Ok((parent, inode.ok_or(Errno::ENOENT)?))
        });
        match found {
            Ok((parent, inode)) => {
                let name_ttl = match (parent.is_stored(), inode.content()) {
                    (false, Content::Symlink(_)) => Duration::ZERO,
                    _ => ttl(&parent),
                };
                reply.entry_with_ttls(&ttl(&inode), &name_ttl, &attributes(&inode), Generation(0));
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.volume.forget(inode.0, count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.inode(inode) {
            Ok(inode) => reply.attr(&ttl(&inode), &attributes(&inode)),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.inode(inode).as_ref().map(|inode| inode.content()) {
            Ok(Content::Symlink(target)) => reply.data(target),
            Ok(_) => reply.error(Errno::EINVAL),
            Err(errno) => reply.error(*errno),
        }
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        match self
            .inode(inode)
            .and_then(|inode| self.volume.open(&inode).ok_or(Errno::EINVAL))
        {
            Ok(file) => reply.opened(self.files.add(file), FopenFlags::FOPEN_KEEP_CACHE),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.read_fully(handle, offset, size as usize) {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        match self.seek(inode, handle, offset, whence) {
            Ok(offset) => reply.offset(offset),
            Err(errno) => reply.error(errno),
        }
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.files.remove(handle);
        reply.ok();
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self
            .inode(inode)
            .and_then(|inode| self.volume.open_directory(inode).map_err(failed))
        {
            Ok(open) => reply.opened(self.directories.add(open.into()), FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        let mut is_empty = true;
        let listed = self.directories.get(handle).and_then(|open| {
            let listed = self.volume.list(&mut open.lock(), position, |entry, next| {
                is_empty = false;
                let name = OsStr::from_bytes(&entry.name);
                !reply.add(INodeNo(entry.number), next, file_type(entry.kind), name)
            });
            listed.map_err(failed)
        });
        // The names before a lost page are given first, and the next request meets the error.
        match listed {
            Err(errno) if is_empty => reply.error(errno),
            _ => reply.ok(),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.directories.remove(handle);
        reply.ok();
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value = self.inode(inode).and_then(|inode| {
            let mut all = inode.metadata().xattrs.iter();
            let found = all.find(|(key, _)| key == name.as_bytes());
            found.map(|(_, value)| value.clone()).ok_or(Errno::NO_XATTR)
        });
        answer_xattr(value, room, reply);
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.inode(inode).map(|inode| {
            let all = inode.metadata().xattrs.iter();
            all.flat_map(|(name, _)| name.iter().copied().chain([0]))
                .collect()
        });
        answer_xattr(names, room, reply);
    }
}

/// The reader gets only an errno, so the reason goes to the log.
fn failed(error: Error) -> Errno {
    tracing::warn!("{error}");
    Errno::EIO
}

fn ttl(inode: &Inode) -> Duration {
    if inode.is_stored() {
        STORED_TTL
    } else {
        CATALOG_TTL
    }
}

fn answer_xattr(bytes: Result<Vec<u8>, Errno>, room: u32, reply: ReplyXattr) {
    match bytes {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}

fn attributes(inode: &Inode) -> FileAttr {
    let metadata = inode.metadata();
    let content = inode.content();
    let (size, data, rdev) = match *content {
        Content::File(ref file) => (file.size(), file.data_bytes(), 0),
        Content::Symlink(ref target) => (target.len() as u64, 0, 0),
        // The kernel's 32-bit form of a device number.
        Content::CharDevice { major, minor } | Content::BlockDevice { major, minor } => (
            0,
            0,
            (minor & 0xff) | (major & 0xfff) << 8 | (minor >> 8) << 20,
        ),
        _ => (0, 0, 0),
    };
    let whole = Duration::from_secs(metadata.mtime.seconds.unsigned_abs());
    let time = match metadata.mtime.seconds {
        0.. => SystemTime::UNIX_EPOCH.checked_add(whole),
        _ => SystemTime::UNIX_EPOCH.checked_sub(whole),
    };
    let time =
        time.and_then(|time| time.checked_add(Duration::from_nanos(metadata.mtime.nanos.into())));
    let time = time.unwrap_or(SystemTime::UNIX_EPOCH);
    FileAttr {
        ino: INodeNo(inode.number()),
        size,
        blocks: data.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: file_type(content.kind()),
        perm: (metadata.mode & 0o7777) as u16,
        nlink: inode.links(),
        uid: metadata.uid,
        gid: metadata.gid,
        rdev,
        blksize: PREFERRED_READ_BYTES,
        flags: 0,
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What is open, by the number that the kernel was given for it.
struct Handles<T> {
    open: Mutex<HashMap<u64, Arc<T>>>,
    next: AtomicU64,
}

impl<T> Handles<T> {
    fn new() -> Self {
        let (open, next) = Default::default();
        Self { open, next }
    }

    fn add(&self, item: T) -> FileHandle {
        let number = self.next.fetch_add(1, Ordering::Relaxed);
        self.open.lock().insert(number, Arc::new(item));
        FileHandle(number)
    }

    fn get(&self, handle: FileHandle) -> Result<Arc<T>, Errno> {
        self.open.lock().get(&handle.0).cloned().ok_or(Errno::EBADF)
    }

    fn remove(&self, handle: FileHandle) {
        self.open.lock().remove(&handle.0);
    }
}
