//! Entries that are moved, made or removed while their tree is stored.

use parking_lot::{Condvar, Mutex};

use super::*;
use crate::blocks::Omission;

/// The size by which the scan is seen to have reached the file `m`.
const MIDDLE_BYTES: usize = 777;

/// Runs a shell command in the source each time that a scan reaches `m`. Until the first has run,
/// the reading thread is held in the file `0`, so what lies between is scanned and not yet read.
struct Mover<'a> {
    source: &'a Path,
    commands: &'a [&'a str],
    walks: Mutex<usize>,
    moved: Condvar,
    vanished: Mutex<Vec<PathBuf>>,
}

impl Progress for Mover<'_> {
    fn add_total(&self, bytes: u64) {
        if bytes != MIDDLE_BYTES as u64 {
            return;
        }
        let mut walks = self.walks.lock();
        let command = self.commands.get(*walks).unwrap_or(&"true");
        *walks += 1;
        self.moved.notify_all();
        let mut shell = Command::new("sh");
        let status = shell
            .args(["-ec", command])
            .current_dir(self.source)
            .status();
        assert!(status.unwrap().success(), "{command}");
    }

    fn advance(&self, _bytes: u64) {
        self.moved
            .wait_while(&mut self.walks.lock(), |walks| *walks == 0);
    }

    fn left_out(&self, path: &Path, why: Omission) {
        if why == Omission::Vanished {
            let below = path.strip_prefix(self.source).unwrap();
            self.vanished.lock().push(below.into());
        }
    }
}

/// Returns what was stored, how many walks it took, and what vanished.
fn store_while(bench: &Bench, commands: &[&str]) -> (Stored, usize, Vec<PathBuf>) {
    let mover = Mover {
        source: &bench.source,
        commands,
        walks: Mutex::default(),
        moved: Condvar::new(),
        vanished: Mutex::default(),
    };
    let stored = bench.store_watched(&mover);
    (
        stored,
        mover.walks.into_inner(),
        mover.vanished.into_inner(),
    )
}

fn tree() -> Bench {
    let bench = Bench::new();
    bench.write("m", [b'm'; MIDDLE_BYTES]);
    for name in ["0", "a/file", "b/deep/er/file", "y/file", "z/thesis/file"] {
        bench.write(name, name);
    }
    // More inodes than a test build keeps in memory.
    for index in 0..40 {
        bench.write(format!("a/many/{index}"), "x");
    }
    // Whatever changed within a tick of the start counts as changed since, and is looked at anyway.
    std::thread::sleep(std::time::Duration::from_millis(50));
    bench
}

#[test]
fn what_is_moved_under_the_walk_is_stored_where_it_went() {
    for command in [
        "mv z/thesis a/",
        "mv y/file a/many/moved",
        "mv z zz",
        "mv b renamed",
        "mv a/file a/renamed",
        "mkdir -p a/new/er; mv z/thesis/file a/new/er/",
        "mv b old; mkdir -p b/deep/er; echo new > b/deep/er/file",
    ] {
        let bench = tree();
        let (stored, walks, _) = store_while(&bench, &[command]);
        assert_eq!(messages(&stored.problems), "", "{command}");
        assert_eq!(walks, 2, "{command}");
        bench.assert_restores(&stored);
    }
}

#[test]
fn what_is_moved_over_a_file_that_is_not_yet_read_is_stored_in_one_walk() {
    let bench = tree();
    // The scan has passed `a`, so the version has the time that `a` had before the move.
    let command = "touch -r a ../time; mv y/file a/file; touch -r ../time a";
    let (stored, walks, _) = store_while(&bench, &[command]);
    assert_eq!((messages(&stored.problems), walks), (String::new(), 1));
    bench.assert_restores(&stored);
}

#[test]
fn what_is_moved_under_both_walks_is_a_problem() {
    let bench = tree();
    let (stored, ..) = store_while(&bench, &["mv y/file a/one", "mv z/thesis a/"]);
    let messages = messages(&stored.problems);
    assert_eq!(stored.problems.count, 1, "{messages}");
    assert!(messages.contains("a/thesis\": it was moved"), "{messages}");
    assert!(bench.paths(&stored).contains(&"a/one".into()));
}

#[test]
fn files_that_come_go_or_change_cost_no_second_walk() {
    let bench = tree();
    let command = "rm a/file; rm -r z; echo more >> a/many/1; chmod 600 y/file; ln a/many/2 b/link
        sleep 0.05; echo x > a/new; mkdir b/new; echo x > b/new/part; mv b/new/part b/new/done";
    let (stored, walks, vanished) = store_while(&bench, &[command]);
    assert_eq!((messages(&stored.problems), walks), (String::new(), 1));
    assert_eq!(vanished, ["a/file", "z"].map(PathBuf::from));
}

#[test]
fn what_is_moved_to_where_nothing_is_stored_is_not_missed() {
    let mut bench = tree();
    let signature = "Signature: 8a477f597d28d172789f06886806bc55";
    bench.write("cache/CACHEDIR.TAG", signature);
    bench.write("home/keys/owner", "x");
    bench.write("bin/old", "x");
    bench.options.exclude_caches = true;
    bench.options.home = Some(bench.source.join("home"));
    bench.options.excludes.add_pattern("/bin").unwrap();
    let command = "mv z/thesis bin/; mv y/file cache/; mv a/file home/; mv b ..";
    let (stored, walks, _) = store_while(&bench, &[command]);
    assert_eq!((messages(&stored.problems), walks), (String::new(), 1));
}
