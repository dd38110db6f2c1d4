//! The trash and the scrub, while the machine's clock is set wrong and corrected.

use std::time::{Duration, UNIX_EPOCH};

use dhtfs_storage::{FakeDisk, Store};

use crate::sample::*;

const TODAY: Duration = Duration::from_secs(1_800_000_000);
const WEEK: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const YEAR_SECONDS: i64 = 365 * 24 * 60 * 60;
/// In 1970, a year behind, and a year ahead.
const ERRORS: [i64; 3] = [-(TODAY.as_secs() as i64), -YEAR_SECONDS, YEAR_SECONDS];
const BYTES: u64 = 3000;

#[derive(Debug, Clone, Copy)]
enum Between {
    Running,
    Restart,
    Reboot,
}

impl Between {
    const ALL: [Self; 3] = [Self::Running, Self::Restart, Self::Reboot];

    /// Sets the clock off by `error`, while the store is closed unless it keeps running.
    fn set_clock(self, store: Store, disk: &FakeDisk, error: i64) -> Store {
        match self {
            Self::Running => {
                disk.set_clock_error(error);
                return store;
            }
            Self::Restart => {}
            Self::Reboot => disk.cut_power(),
        }
        drop(store);
        disk.set_clock_error(error);
        simulated(disk)
    }
}

fn new_store(error: i64) -> (FakeDisk, Store) {
    let disk = FakeDisk::new(1);
    disk.set_time(TODAY);
    disk.cut_power();
    disk.set_clock_error(error);
    let store = simulated(&disk);
    (disk, store)
}

fn trash_a_block(store: &Store) {
    let blocks = [block(1, BYTES as usize)];
    put_all(store, &blocks);
    mark(store, &blocks, release(1, 1));
}

#[track_caller]
fn assert_lasts_a_week(store: &Store, disk: &FakeDisk, case: &str) {
    for (time, emptied) in [(TODAY, 0), (TODAY + DAY * 6, 0), (TODAY + WEEK, BYTES)] {
        disk.set_time(time);
        assert_eq!(store.empty_trash(WEEK).unwrap(), emptied, "{case} {time:?}");
    }
}

#[test]
fn trash_lasts_its_time_however_the_clock_is_set_before_or_after_the_prune() {
    for (error, between) in ERRORS
        .into_iter()
        .flat_map(|e| Between::ALL.map(|b| (e, b)))
    {
        // The clock's error when the store is made, when it prunes, and afterwards.
        for [made, pruned, after] in [[0, error, 0], [error, error, 0], [0, 0, error]] {
            let (disk, store) = new_store(made);
            let store = between.set_clock(store, &disk, pruned);
            trash_a_block(&store);
            let store = between.set_clock(store, &disk, after);
            let case = format!("{between:?} {made} {pruned} {after}");
            assert_lasts_a_week(&store, &disk, &case);
        }
    }
}

#[test]
fn the_time_for_which_a_machine_is_off_counts() {
    let (disk, store) = new_store(0);
    trash_a_block(&store);
    drop(store);
    for (day, emptied) in [(3, 0), (6, 0), (8, BYTES)] {
        disk.set_time(TODAY + DAY * day);
        disk.cut_power();
        assert_eq!(simulated(&disk).empty_trash(WEEK).unwrap(), emptied);
    }
}

#[test]
fn trash_that_a_wrong_clock_stamped_starts_anew_if_the_clock_file_is_gone() {
    for error in ERRORS {
        let (disk, store) = new_store(error);
        trash_a_block(&store);
        drop(store);
        disk.lose_clock();
        disk.set_clock_error(0);
        assert_lasts_a_week(&simulated(&disk), &disk, &error.to_string());
    }
}

#[test]
fn a_scrub_falls_due_by_the_time_that_has_passed() {
    for (error, between) in ERRORS
        .into_iter()
        .flat_map(|e| Between::ALL.map(|b| (e, b)))
    {
        let (disk, store) = new_store(error);
        put(&store, &block(1, 100));
        scrub_fully(&store);
        store.checkpoint().unwrap();
        let store = between.set_clock(store, &disk, 0);
        assert_eq!(store.last_scrub(), UNIX_EPOCH + TODAY);
        assert!(!store.scrub_is_due(WEEK), "{between:?} {error}");
        disk.set_time(TODAY + WEEK);
        assert!(store.scrub_is_due(WEEK), "{between:?} {error}");
    }
}
