//! A tree with the names and the kinds of file that programs get wrong.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, XattrFlags};

use super::cluster::*;

/// Each is a directory, with a file of the same name that holds its place in this list.
pub const NAMES: [&[u8]; 13] = [
    b"<img src=x onerror=document.write(1)>",
    b"\"'&amp;",
    b"a b+c?d=e#f",
    b"%2e%2e",
    b"100%",
    b"javascript:alert(1)",
    b"back\\slash",
    b"line\r\nbreak",
    b" -spaced. ",
    b"latest",
    "café 名 \u{202e}".as_bytes(),
    b"not utf-8 \xff\xfe",
    &[b'n'; 255],
];

/// Writes [`NAMES`] into the scratch directory `top`.
pub fn write_names(home: &Home, top: &str) {
    for (at, name) in NAMES.map(OsStr::from_bytes).into_iter().enumerate() {
        home.write(
            Path::new(top).join(name).join(name),
            format!("file {at}").as_bytes(),
        );
    }
}

/// Writes a file of every kind into the scratch directory `top`. It takes root.
pub fn write_kinds(home: &Home, top: &str) {
    let at = |name: &str| home.scratch(top).join(name);
    let first = home.noise(at("linked/first"), 1, 3 << 20);
    fs::hard_link(&first, at("second")).unwrap();
    fs::hard_link(&first, at("linked/third")).unwrap();
    std::os::unix::fs::chown(&first, Some(1234), Some(3_000_000)).unwrap();
    fs::set_permissions(&first, Permissions::from_mode(0o4750)).unwrap();
    rustix::fs::setxattr(&first, "user.a=b", b"\0\xff\n", XattrFlags::empty()).unwrap();
    symlink("x/".repeat(100), at("dangling")).unwrap();
    fs::create_dir(at("nothing")).unwrap();
    let old = File::create(at("old")).unwrap();
    old.set_modified(UNIX_EPOCH - Duration::new(1000, 250))
        .unwrap();
    let sparse = File::create(at("sparse")).unwrap();
    sparse.write_all_at(&[1; 8192], 1 << 20).unwrap();
    sparse.set_len(5 << 20).unwrap();
    let device = rustix::fs::makedev(240, 70_000);
    for (name, kind, device) in [
        ("fifo", FileType::Fifo, 0),
        ("char", FileType::CharacterDevice, device),
        ("block", FileType::BlockDevice, device),
    ] {
        rustix::fs::mknodat(CWD, at(name), kind, Mode::RUSR, device).unwrap();
    }
}

/// All that a faithful copy keeps of each entry below `top`, by path.
pub fn snapshot(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut first_names) = (BTreeMap::new(), BTreeMap::new());
    let mut waiting = vec![PathBuf::new()];
    while let Some(inside) = waiting.pop() {
        let mut entries: Vec<_> = fs::read_dir(top.join(&inside))
            .unwrap()
            .map(Result::unwrap)
            .collect();
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            let (path, stat) = (inside.join(entry.file_name()), entry.metadata().unwrap());
            let first = first_names.entry(stat.ino()).or_insert(path.clone());
            let mut text = format!(
                "{:o} {}:{} {}.{} {} {first:?} {:?} {:?}",
                stat.mode(),
                stat.uid(),
                stat.gid(),
                stat.mtime(),
                stat.mtime_nsec(),
                stat.rdev(),
                fs::read_link(entry.path()).ok(),
                xattrs(&entry.path()),
            );
            if stat.is_file() {
                let id = dhtfs_storage::BlockId::of(&fs::read(entry.path()).unwrap());
                text += &format!(" {} {} {id}", stat.nlink(), stat.len());
            }
            waiting.extend(stat.is_dir().then(|| path.clone()));
            found.insert(path, text);
        }
    }
    found
}

fn xattrs(path: &Path) -> Vec<Vec<u8>> {
    let (mut names, mut value) = ([0; 1024], [0; 1024]);
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    let names = names[..length].split(|&byte| byte == 0);
    let pair = |name: &[u8]| {
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        [name, &value[..length]].concat()
    };
    names
        .filter(|name| name.starts_with(b"user."))
        .map(pair)
        .collect()
}

/// Runs another program in the scratch directory.
pub fn tool(home: &Home, program: &str, args: &[&str]) -> Ran {
    let mut command = std::process::Command::new(program);
    command.args(args).current_dir(home.scratch(""));
    Running::start(command, None).finish()
}
