//! Recognises the client's own home in a tree, by whatever path the scan reaches it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, Stat, fstat, open};

use super::cache::volume::{Volume, Volumes};

#[derive(Default)]
pub(super) struct Home {
    root: Option<Directory>,
    parts: Vec<Directory>,
}

struct Directory {
    name: Vec<u8>,
    device: u64,
    inode: u64,
    lineage: Option<u64>,
}

impl Home {
    pub fn find(path: Option<&Path>, volumes: &Volumes) -> Self {
        path.map_or_else(Self::default, |path| Self {
            root: Directory::find(path, volumes),
            parts: (dhtfs_home::Home::at(path).relocatable_parts().iter())
                .filter_map(|part| Directory::find(part, volumes))
                .collect(),
        })
    }

    pub fn is_root(&self, stat: &Stat) -> bool {
        self.root.as_ref().is_some_and(|root| root.is(stat))
    }

    /// Whether the directory `name` is the home or a part of it, or is that in a snapshot.
    pub fn contains(&self, name: &[u8], stat: &Stat, volume: Option<&Volume>) -> bool {
        let lineage = volume.and_then(|volume| volume.lineage);
        self.root.iter().chain(&self.parts).any(|own| {
            // Snapshots that are written to give out the same inode numbers, hence the name.
            let is_copy = lineage.is_some()
                && (own.lineage, own.inode) == (lineage, stat.st_ino)
                && own.name == name;
            own.is(stat) || is_copy
        })
    }
}

impl Directory {
    fn find(path: &Path, volumes: &Volumes) -> Option<Self> {
        let real = path.canonicalize().ok()?;
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = open(&real, flags, Mode::empty()).ok()?;
        let stat = fstat(&directory).ok()?;
        Some(Self {
            name: real.file_name().unwrap_or_default().as_bytes().to_vec(),
            device: stat.st_dev,
            inode: stat.st_ino,
            lineage: volumes.of(stat.st_dev, &directory).lineage,
        })
    }

    fn is(&self, stat: &Stat) -> bool {
        (self.device, self.inode) == (stat.st_dev, stat.st_ino)
    }
}
