//! Sources that change, resist, or are to be left out.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

/// Acts in the middle of reading, with the number of the read.
struct Meddler<F>(AtomicUsize, F);

impl<F: Fn(usize) + Send + Sync> Progress for Meddler<F> {
    fn advance(&self, _bytes: u64) {
        self.1(self.0.fetch_add(1, Ordering::Relaxed));
    }
}

fn meddler(act: impl Fn(usize) + Send + Sync) -> impl Progress {
    Meddler(AtomicUsize::new(0), act)
}

#[test]
fn a_file_that_changes_once_while_it_is_read_is_read_again() {
    let bench = Bench::new();
    let path = bench.write("file", noise(1, 3 * MIB));
    let rewrite = |read| {
        if read == 0 {
            fs::write(&path, noise(2, 2 * MIB)).unwrap();
        }
    };
    let stored = bench.store_watched(&meddler(rewrite));
    assert!(stored.problems.is_empty());
    bench.assert_restores(&stored);
}

#[test]
fn a_file_that_keeps_growing_is_stored_and_listed() {
    let bench = Bench::new();
    let log = fs::File::options()
        .append(true)
        .open(bench.write("log", "start"))
        .unwrap();
    bench.write("other", "x");
    let stored = bench.store_watched(&meddler(|_| (&log).write_all(b"more").unwrap()));
    assert!(
        matches!(&stored.problems.first[..], [Error::Changed { path }] if path.ends_with("log"))
    );
    assert_eq!(bench.paths(&stored), ["log", "other"]);
    assert_eq!(bench.store().read_files, 1);
}

#[test]
fn what_vanishes_during_an_upload_is_no_failure() {
    let bench = Bench::new();
    for name in ["a", "b", "c"] {
        bench.write(name, "x");
    }
    let stored = bench.store_watched(&meddler(|_| drop(fs::remove_file(bench.source.join("b")))));
    assert!(stored.problems.is_empty());
    assert_eq!(bench.paths(&stored), ["a", "c"]);
}

#[test]
fn unreadable_entries_are_listed_and_the_rest_is_stored() {
    as_ordinary_user(|| {
        let bench = Bench::new();
        bench.write("closed/inside", "x");
        bench.write("fine", "x");
        set_mode(bench.source.join("closed"), 0);
        set_mode(bench.write("secret", "x"), 0);
        let stored = bench.store();
        let messages = messages(&stored.problems);
        assert_eq!(stored.problems.count, 2);
        assert!(
            messages.contains("closed\": Permission") && messages.contains("secret\": Permission")
        );
        assert_eq!(bench.paths(&stored), ["closed", "fine"]);

        for name in ["closed", "secret", "absent"] {
            let result = store_path(
                &bench.source.join(name),
                &owner(),
                &bench.options,
                &Discard,
                &(),
            );
            assert!(matches!(result, Err(Error::Io { path, .. }) if path.ends_with(name)));
        }
    });
}

#[test]
fn an_empty_source_says_that_it_is_empty() {
    let bench = Bench::new();
    let stored = bench.store();
    assert_eq!((stored.entries, stored.files, stored.bytes), (0, 0, 0));
    bench.assert_restores(&stored);
}

#[test]
fn a_named_pipe_is_refused_but_a_shells_pipe_and_a_proc_file_are_read() {
    let bench = Bench::new();
    let store = |path: &Path| store_path(path, &owner(), &bench.options, &Discard, &());
    let fifo = bench.source.join("fifo");
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, rustix::fs::Mode::RWXU).unwrap();
    assert!(matches!(store(&fifo), Err(Error::NotStorable { .. })));

    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"hello").unwrap();
    drop(writer);
    assert_eq!(
        store(format!("/dev/fd/{}", reader.as_raw_fd()).as_ref())
            .unwrap()
            .bytes,
        5
    );
    let version = Path::new("/proc/version");
    assert_eq!(
        store(version).unwrap().bytes,
        fs::read(version).unwrap().len() as u64
    );
}

#[test]
fn excludes_follow_the_rules_of_gitignore() {
    let mut bench = Bench::new();
    for name in [
        "a.log",
        "keep.log",
        "top",
        "x/top",
        "x/b.log",
        "x/build/o",
        "build",
        "abs/f",
        "#1",
    ] {
        bench.write(name, "x");
    }
    let absolute = bench.source.join("abs");
    for pattern in [
        "*.log",
        "!keep.log",
        "/top",
        "build/",
        "#1",
        absolute.to_str().unwrap(),
    ] {
        bench.options.excludes.add_pattern(pattern).unwrap();
    }
    assert_eq!(
        bench.paths(&bench.store()),
        ["build", "keep.log", "x", "x/top"]
    );
}

#[test]
fn tagged_caches_and_the_home_are_left_out() {
    let mut bench = Bench::new();
    bench.write(
        "cache/CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55\n",
    );
    for name in [
        "cache/junk",
        "fake/CACHEDIR.TAG",
        "fake/data",
        "home/keys/owner",
    ] {
        bench.write(name, "x");
    }
    let home = bench.scratch.path().join("link-to-home");
    std::os::unix::fs::symlink(bench.source.join("home"), &home).unwrap();
    bench.options.home = Some(home.clone());
    bench.options.exclude_caches = true;
    let expected = [
        "cache",
        "cache/CACHEDIR.TAG",
        "fake",
        "fake/CACHEDIR.TAG",
        "fake/data",
    ];
    assert_eq!(bench.paths(&bench.store()), expected);
    let result = store_path(&home, &owner(), &bench.options, &Discard, &());
    assert!(matches!(result, Err(Error::SourceIsHome { .. })));
}

#[test]
fn one_file_system_keeps_a_mount_point_empty() {
    let mut bench = Bench::new();
    bench.source = "/".into();
    for pattern in ["/*", "!/proc", "/proc/*", "!/proc/version"] {
        bench.options.excludes.add_pattern(pattern).unwrap();
    }
    assert_eq!(bench.paths(&bench.store()), ["proc", "proc/version"]);
    bench.options.one_file_system = true;
    assert_eq!(bench.paths(&bench.store()), ["proc"]);
}

#[test]
fn a_failing_sink_ends_the_upload_with_its_error() {
    struct Refusing;
    impl crate::blocks::BlockSink for Refusing {
        fn put(&self, block: dhtfs_storage::Block) -> Result<()> {
            Err(Error::BlockUnreachable { id: block.id() })
        }
        fn put_manifest(&self, _block: dhtfs_storage::Block) -> Result<()> {
            Ok(())
        }
        fn claim(&self, ids: &[BlockId]) -> Result<Vec<bool>> {
            Err(Error::BlockUnreachable { id: ids[0] })
        }
        fn flush(&self) -> Result<()> {
            Ok(())
        }
    }
    let bench = Bench::new();
    bench.write("file", noise(1, 9000));
    // The first fails in sending; the second, which has a cache, in claiming.
    for _ in 0..2 {
        let result = store_path(&bench.source, &owner(), &bench.options, &Refusing, &());
        assert!(matches!(result, Err(Error::BlockUnreachable { .. })));
        bench.store();
    }
}
