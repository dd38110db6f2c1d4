//! Everything that `cp -a` keeps comes back.

use std::os::unix::fs::{FileExt, lchown, symlink};
use std::os::unix::net::UnixListener;

use rustix::fs::{self as sys, AtFlags, CWD, FileType, Mode, OFlags, Timespec, XattrFlags};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::*;
use crate::content::store_reader;
use crate::tree::cursor::open_directory;
use crate::tree::problems::as_path;

const AWKWARD_NAMES: [&[u8]; 8] = [
    b"\xfe",
    b"\xff",
    b"new\nline",
    b"back\\slash",
    b"at@1",
    b" ",
    b"-",
    &[b'n'; 255],
];

fn set_mtime(path: &Path, tv_sec: i64, tv_nsec: i64) {
    let time = Timespec { tv_sec, tv_nsec };
    let times = sys::Timestamps {
        last_access: time,
        last_modification: time,
    };
    sys::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

/// An access list that lets user 1234 read, in the kernel's layout.
fn acl() -> Vec<u8> {
    let entries = [
        (1u16, 7u16, !0u32),
        (2, 4, 1234),
        (4, 5, !0),
        (16, 5, !0),
        (32, 0, !0),
    ];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [
            &tag.to_le_bytes()[..],
            &rights.to_le_bytes(),
            &id.to_le_bytes(),
        ]
        .concat()
    };
    [2u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat()
}

/// Not every file system that tests run on has extended attributes.
fn set_xattr(path: &Path, name: &str, value: &[u8]) {
    let result = sys::lsetxattr(path, name, value, XattrFlags::empty());
    assert!(
        matches!(result, Ok(()) | Err(rustix::io::Errno::NOTSUP)),
        "{result:?}"
    );
}

pub(super) fn fill_with_awkward_cases(bench: &Bench) {
    let at = |name: &str| bench.source.join(name);
    for name in AWKWARD_NAMES {
        bench.write(as_path(name), name);
    }
    bench.write("empty", "");
    bench.write("zeros", [0; 5000]);
    bench.write("sub/large", noise(1, 3 * MIB));
    fs::create_dir_all(at("sub/nothing/here")).unwrap();
    symlink(".", at("loop")).unwrap();
    symlink(as_path(b"/no/\xff/where"), at("dangling")).unwrap();
    sys::mknodat(
        CWD,
        at("fifo"),
        FileType::Fifo,
        Mode::from_raw_mode(0o640),
        0,
    )
    .unwrap();
    UnixListener::bind(at("socket")).unwrap();

    bench.write("locked/first", noise(2, 9000));
    for (old, new) in [
        ("locked/first", "second"),
        ("second", "sub/third"),
        ("fifo", "fifo2"),
    ] {
        fs::hard_link(at(old), at(new)).unwrap();
    }
    bench.write("twin", noise(2, 9000));

    set_xattr(&bench.write("noted", "x"), "user.note", &noise(3, 700));
    set_xattr(&at("noted"), "user.empty", b"");
    set_xattr(&at("noted"), "system.posix_acl_access", &acl());
    set_xattr(&at("sub"), "system.posix_acl_default", &acl());
    set_xattr(&bench.source, "user.top", b"1");
    bench.write("setuid", "x");
    if is_root() {
        // Containers may withhold these rights even from root.
        let _ = lchown(at("setuid"), Some(12), Some(34)).and(lchown(at("loop"), Some(5), Some(6)));
        let _ = sys::mknodat(
            CWD,
            at("null"),
            FileType::CharacterDevice,
            Mode::RUSR,
            sys::makedev(1, 3),
        );
        let _ = sys::lsetxattr(at("loop"), "trusted.note", b"1", XattrFlags::empty());
    }
    for (name, mode) in [
        ("setuid", 0o6755),
        ("noted", 0o440),
        ("second", 0o444),
        ("locked", 0o1555),
    ] {
        set_mode(at(name), mode);
    }
    set_mtime(&at("empty"), -2_000_000_000, 1);
    set_mtime(&at("zeros"), 15_000_000_000, 999_999_999);
    set_mtime(&at("dangling"), 0, 123);
}

#[test]
fn a_tree_of_awkward_cases_comes_back_equal() {
    let bench = Bench::new();
    fill_with_awkward_cases(&bench);
    let stored = bench.store();
    assert!(stored.problems.is_empty(), "{:?}", stored.problems);
    bench.assert_restores(&stored);

    let inode = |name| bench.out.join(name).metadata().unwrap().ino();
    assert_eq!(
        [inode("second"), inode("sub/third")],
        [inode("locked/first"); 2]
    );
    for name in AWKWARD_NAMES {
        let node = resolve(&bench.memory, &stored.link, None, name).unwrap();
        assert_eq!(node.content.size(), name.len() as u64);
    }
}

#[test]
fn one_entry_of_any_kind_restores_on_its_own() {
    let bench = Bench::new();
    fill_with_awkward_cases(&bench);
    let stored = bench.store();
    for name in ["noted", "empty", "dangling", "sub/large", "sub/nothing"] {
        bench.restore(&bench.node(&stored, name), true).unwrap();
        assert_eq!(
            snapshot(&bench.out),
            snapshot(&bench.source.join(name)),
            "{name}"
        );
    }
}

#[test]
fn a_files_link_depends_on_its_bytes_alone() {
    let bench = Bench::new();
    let data = noise(1, 5000);
    for (size, offsets) in [
        (0, &[][..]),
        (5000, &[0]),
        (9 << 20, &[70_000, 80_000, 3 << 20]),
    ] {
        let path = bench.write("sparse", "");
        let file = fs::File::options().write(true).open(&path).unwrap();
        file.set_len(size).unwrap();
        offsets
            .iter()
            .for_each(|&offset| file.write_all_at(&data, offset).unwrap());

        let stored = store_path(&path, &owner(), &bench.options, &bench.memory, &()).unwrap();
        let piped = store_reader(
            &mut &fs::read(&path).unwrap()[..],
            &owner(),
            &bench.memory,
            &(),
        );
        assert_eq!((stored.link, stored.bytes), piped.unwrap());
        bench.restore(&bench.node(&stored, ""), true).unwrap();
        assert_eq!(snapshot(&bench.out), snapshot(&path));
    }
}

#[test]
fn a_huge_sparse_file_is_stored_small_and_restored_sparse() {
    let bench = Bench::new();
    let file = fs::File::create(bench.source.join("sparse")).unwrap();
    file.set_len(1 << 40).unwrap();
    file.write_all_at(b"x", 5_000_000_000).unwrap();
    let stored = bench.store();
    assert!(bench.memory.take_sent() < 1000);

    bench.restore(&bench.node(&stored, ""), false).unwrap();
    let file = fs::File::open(bench.out.join("sparse")).unwrap();
    let mut bytes = [1; 3];
    file.read_exact_at(&mut bytes, 4_999_999_999).unwrap();
    let found = file.metadata().unwrap();
    assert_eq!((found.len(), &bytes), (1 << 40, b"\0x\0"));
    assert!(found.blocks() < 1000);
}

#[test]
fn a_path_far_beyond_path_max_needs_few_descriptors() {
    const DEPTH: usize = 1500;
    as_ordinary_user(|| {
        setrlimit(
            Resource::Nofile,
            Rlimit {
                current: Some(96),
                maximum: Some(96),
            },
        )
        .unwrap();
        let bench = Bench::new();
        let mut directory = fs::File::open(&bench.source).unwrap().into();
        for level in 0..DEPTH {
            // The link sorts after the directory, so each level is needed again on the way up.
            sys::symlinkat(level.to_string(), &directory, "z").unwrap();
            sys::mkdirat(&directory, "deep", Mode::RWXU).unwrap();
            directory = open_directory(&directory, b"deep").unwrap();
        }
        let flags = OFlags::WRONLY | OFlags::CREATE;
        rustix::io::write(
            sys::openat(&directory, "end", flags, Mode::RWXU).unwrap(),
            b"42",
        )
        .unwrap();

        let stored = bench.store();
        assert_eq!(
            bench
                .node(&stored, &format!("{}end", "deep/".repeat(DEPTH)))
                .content
                .size(),
            2
        );
        assert_eq!(bench.paths(&stored).len(), 2 * DEPTH + 1);
        assert!(
            bench
                .restore(&bench.node(&stored, ""), false)
                .unwrap()
                .problems
                .is_empty()
        );
        let again = store_path(&bench.out, &owner(), &bench.options, &bench.memory, &()).unwrap();
        assert_eq!(again.link, stored.link);
    });
}

#[test]
fn a_directory_of_many_pages_comes_back_and_is_searched_along_one_path() {
    let bench = Bench::new().without_packs();
    let name = |index: usize| format!("{:x}-{index}", index * 7919 % 3001);
    for index in 0..1000 {
        bench.write(name(index), noise(index as u64, 900));
    }
    let stored = bench.store();
    assert!(bench.blocks_of(&stored, "", Role::Manifest).len() > 8);
    bench.assert_restores(&stored);

    let Content::Directory(top) = bench.node(&stored, "").content else {
        panic!()
    };
    let listed = list(&bench.memory, &top).map(|entry| String::from_utf8(entry.unwrap().name));
    assert_eq!(
        listed.map(Result::unwrap).collect::<Vec<_>>(),
        names_in(&bench.source)
    );
    for index in (0..1000).step_by(97) {
        bench.memory.take_fetched();
        assert!(
            lookup(&bench.memory, &top, name(index).as_bytes())
                .unwrap()
                .is_some()
        );
        assert_eq!(bench.memory.take_fetched().len(), 2);
        assert!(
            lookup(&bench.memory, &top, name(index + 1000).as_bytes())
                .unwrap()
                .is_none()
        );
    }

    bench.memory.sent.lock().clear();
    bench.write("8-new", "x");
    assert_eq!(bench.store().read_files, 1);
    assert!((2..=3).contains(&bench.memory.sent.lock().len()));
}

#[test]
fn a_tree_that_no_reader_could_hold_is_refused_by_name() {
    // Names after which no page ends, so that all of them wait while a reader is inside `a`.
    let is_no_boundary = |name: &String| crc32fast::hash(name.as_bytes()) % (48 << 10) > 5000;
    let names = (0..).map(|number| format!("f{number}"));
    let names: Vec<_> = names.filter(is_no_boundary).take(60).collect();
    let bench = Bench::new().without_packs();
    let file = bench.scratch.path().join("file");
    fs::write(&file, [1; 4096]).unwrap();
    let mut directory = bench.source.clone();
    for depth in 1..=400 {
        for name in &names {
            fs::hard_link(&file, directory.join(name)).unwrap();
        }
        directory.push("a");
        fs::create_dir(&directory).unwrap();
        if depth == 100 {
            let node = bench.node(&bench.store(), "");
            assert!(verify(&bench.memory, &node, &()).unwrap().is_empty());
        }
    }
    let stored = store_path(&bench.source, &owner(), &bench.options, &bench.memory, &());
    assert!(matches!(stored, Err(Error::TooNested { path }) if path.starts_with("a/a")));
}
