//! Numbers through crashes, copies and rollbacks of a home.

use std::fs;

use tempfile::TempDir;

use super::*;
use crate::catalog::entry::tests::{owner, upload};

struct Home(TempDir, Owner);

impl Home {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap(), owner())
    }

    fn sequencer(&self) -> UploadSequencer<'_> {
        UploadSequencer::new(self.0.path(), &self.1)
    }

    fn issue(&self) -> OpenUpload {
        self.sequencer().issue(&Index::default(), None).unwrap()
    }

    fn finish(&self, open_upload: &OpenUpload) -> Result<Block> {
        self.sequencer()
            .finish(open_upload, &Index::default(), b"a", false, |_| {
                upload("a", 1, open_upload.number)
            })
            .map(|signed| signed.version)
    }

    /// What a command that tidies up would send.
    fn finish_abandoned(&self, index: &Index) -> Vec<Entry> {
        self.sequencer().cancel_abandoned(index).unwrap();
        let outbox = self.sequencer().outbox(index).unwrap();
        self.sequencer().sent(&outbox).unwrap();
        let open = |block| Entry::open(&self.1, &Record::verify(block).unwrap()).unwrap();
        outbox.sendable.iter().map(open).collect()
    }

    /// Overwrites the other's files in place, as a restore does.
    fn copy_to(&self, other: &Self) {
        let to = other.sequencer().directory;
        fs::create_dir_all(&to).unwrap();
        for entry in fs::read_dir(self.sequencer().directory)
            .unwrap()
            .map(Result::unwrap)
        {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

#[test]
fn uploads_that_start_at_once_get_consecutive_numbers_of_one_device() {
    let home = Home::new();
    let open_upload = std::thread::scope(|scope| {
        [(); 8]
            .map(|()| scope.spawn(|| home.issue()))
            .map(|thread| thread.join().unwrap())
    });
    let mut numbers = open_upload
        .each_ref()
        .map(|open_upload| (open_upload.device, open_upload.number));
    numbers.sort();
    assert_eq!(
        numbers,
        [1, 2, 3, 4, 5, 6, 7, 8].map(|number| (open_upload[0].device, number))
    );
}

#[test]
fn a_number_is_cancelled_only_once_its_process_is_gone() {
    let home = Home::new();
    let index = Index::default();
    let first = home.issue();
    let second = home.issue();
    assert_eq!(home.finish_abandoned(&index), []);
    drop(second);
    assert_eq!(home.finish_abandoned(&index), [Entry::Cancelled(vec![2])]);
    assert_eq!(home.finish_abandoned(&index), []);
    home.finish(&first).unwrap();
}

#[test]
fn a_signed_version_is_sent_again_after_a_crash_and_never_cancelled() {
    let home = Home::new();
    let index = Index::default();
    home.finish(&home.issue()).unwrap();
    assert_eq!(
        home.finish_abandoned(&index),
        [Entry::Version(upload("a", 1, 1).into())]
    );
    assert_eq!(home.finish_abandoned(&index), []);
}

#[test]
fn an_upload_whose_lock_file_was_deleted_cannot_finish_a_cancelled_number() {
    let home = Home::new();
    let open_upload = home.issue();
    fs::remove_file(home.sequencer().lock_path(open_upload.device, 1)).unwrap();
    assert_eq!(
        home.finish_abandoned(&Index::default()),
        [Entry::Cancelled(vec![1])]
    );
    assert!(matches!(home.finish(&open_upload), Err(Error::Superseded)));
}

#[test]
fn a_copy_is_a_new_device_and_cancels_nothing_of_the_original() {
    let home = Home::new();
    let copy = Home::new();
    let open_upload = home.issue();
    home.copy_to(&copy);
    assert_eq!(copy.finish_abandoned(&Index::default()), []);
    assert_ne!(copy.issue().device, open_upload.device);
    assert_eq!(home.issue().device, open_upload.device);
}

#[test]
fn a_rolled_back_home_is_a_new_device_though_the_catalog_shows_nothing() {
    for later_uploads in 1..=2 {
        let home = Home::new();
        let backup = Home::new();
        let device = home.issue().device;
        home.copy_to(&backup);
        (0..later_uploads).for_each(|_| drop(home.issue()));
        backup.copy_to(&home);
        assert_eq!(home.finish_abandoned(&Index::default()), []);
        assert_ne!(home.issue().device, device);
    }
}

#[test]
fn a_home_that_the_catalog_contradicts_is_a_new_device() {
    let contradictions: [fn(DeviceId) -> Entry; 3] = [
        |_| Entry::Version(upload("a", 1, 1).into()),
        |_| Entry::Cancelled(vec![2]),
        Entry::Retired,
    ];
    for contradiction in contradictions {
        let home = Home::new();
        let device = home.issue().device;
        let mut index = Index::default();
        index.add(dhtfs_storage::BlockId::MIN, device, contradiction(device));
        assert_eq!(home.finish_abandoned(&index), []);
        assert_ne!(home.sequencer().issue(&index, None).unwrap().device, device);
    }
}

#[test]
fn a_retired_device_does_not_send_the_version_that_it_had_signed() {
    let home = Home::new();
    let open_upload = home.issue();
    home.finish(&open_upload).unwrap();
    let mut index = Index::default();
    index.add(
        dhtfs_storage::BlockId::MIN,
        open_upload.device,
        Entry::Retired(open_upload.device),
    );
    assert_eq!(home.finish_abandoned(&index), []);
}

#[test]
fn a_change_of_modes_keeps_the_device_but_a_copy_by_hard_links_does_not() {
    let home = Home::new();
    let linked = Home::new();
    let device = home.issue().device;
    let files = || {
        fs::read_dir(home.sequencer().directory)
            .unwrap()
            .map(Result::unwrap)
    };
    let has_birth_times = home.0.path().metadata().unwrap().created().is_ok();
    for file in files() {
        fs::set_permissions(file.path(), file.metadata().unwrap().permissions()).unwrap();
    }
    assert!(home.issue().device == device || !has_birth_times);

    let to = linked.sequencer().directory;
    fs::create_dir_all(&to).unwrap();
    files().for_each(|file| fs::hard_link(file.path(), to.join(file.file_name())).unwrap());
    let original = home.issue();
    let copy = linked.issue();
    assert_ne!(original.device, copy.device);
}

#[test]
fn a_counter_is_remembered_after_its_record_has_left_the_outbox() {
    let home = Home::new();
    home.finish(&home.issue()).unwrap();
    home.finish_abandoned(&Index::default());
    for open_upload in [home.issue(), OpenUpload::temporary().unwrap()] {
        let finished =
            home.sequencer()
                .finish(&open_upload, &Index::default(), b"a", false, |last| {
                    assert_eq!(last, 1);
                    upload("b", 1, open_upload.number)
                });
        finished.unwrap();
    }
}

impl Home {
    /// Pins a tree under the name `a`, and moves the outbox into `index`.
    fn pin(&self, open_upload: &OpenUpload, index: &mut Index) -> Signed {
        let upload = |_| upload("a", 1, open_upload.number);
        let signed = self
            .sequencer()
            .finish(open_upload, index, b"a", true, upload)
            .unwrap();
        self.send(index);
        signed
    }

    fn send(&self, index: &mut Index) {
        let outbox = self.sequencer().outbox(index).unwrap();
        self.sequencer().sent(&outbox).unwrap();
        for block in outbox.sendable {
            index.absorb(&self.1, block.id(), &Record::verify(&block).unwrap());
        }
    }

    fn inherit(&self, index: &Index) -> OpenUpload {
        self.sequencer().issue(index, Some(b"a")).unwrap()
    }
}

fn chosen(open_upload: &OpenUpload) -> Option<u64> {
    open_upload.inherits.map(|(pin, _)| pin)
}

#[test]
fn a_pin_stands_until_a_number_above_every_upload_that_chose_it() {
    let home = Home::new();
    let mut index = Index::default();
    home.pin(&home.inherit(&index), &mut index);
    let [earlier, later] = [(); 2].map(|()| home.inherit(&index));
    assert_eq!([chosen(&earlier), chosen(&later)], [Some(1); 2]);
    home.pin(&earlier, &mut index);

    let pins = &index.history(earlier.device).pins;
    let standing = |through| {
        pins.standing(through)
            .map(|(number, _)| number)
            .collect::<Vec<_>>()
    };
    assert_eq!(standing(later.number), [1, earlier.number]);
    assert_eq!(standing(u64::MAX), [earlier.number]);
}

#[test]
fn a_pin_is_not_chosen_in_a_view_that_may_lack_its_end() {
    let home = Home::new();
    let mut index = Index::default();
    let signed = home.pin(&home.inherit(&index), &mut index);
    index.add(
        BlockId::MIN,
        DeviceId([0; 32]),
        Entry::Removed(vec![signed.version.id()]),
    );
    let before = index.clone();
    assert_eq!(chosen(&home.inherit(&before)), Some(1));
    home.sequencer().unpin_removed(&index).unwrap();
    home.send(&mut index);
    assert_eq!(chosen(&home.inherit(&before)), None);
    assert_eq!(chosen(&home.inherit(&index)), None);
}

#[test]
fn a_version_is_not_sent_if_a_copy_of_the_home_has_finished_the_number_of_its_pin() {
    let home = Home::new();
    let open_upload = home.issue();
    let mut index = Index::default();
    let upload = |_| upload("a", 1, 1);
    home.sequencer()
        .finish(&open_upload, &index, b"a", true, upload)
        .unwrap();
    assert_eq!(home.sequencer().outbox(&index).unwrap().sendable.len(), 2);
    index.add(BlockId::MIN, open_upload.device, Entry::Cancelled(vec![1]));
    assert!(home.sequencer().outbox(&index).unwrap().sendable.is_empty());
}
