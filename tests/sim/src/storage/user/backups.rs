//! Every upload that the user began, in its true order, and what the catalog owes each.

use std::collections::BTreeSet;
use std::time::Duration;

use dhtfs_client::{DeviceId, Policy, Version};
use dhtfs_storage::Keyspace;
use jiff::Timestamp;

use super::witness::Claims;
use crate::storage::Key;
use crate::storage::ledger::Ledger;

const DAY_SECONDS: i64 = 24 * 60 * 60;
/// Clocks go in whole milliseconds, which leaves the nanoseconds of a version's time to say which
/// upload made it. That holds also for an upload that was killed, and a version recorded anew.
const SERIALS: i32 = 1_000_000;
/// The serial number in the time of every version that a thief signs.
pub const JUNK: usize = SERIALS as usize - 1;

#[derive(Default)]
pub struct Backups {
    /// By serial number.
    pub uploads: Vec<Upload>,
    /// The devices that the user has tried to retire.
    pub retired: BTreeSet<DeviceId>,
    pub has_been_robbed: bool,
}

pub struct Upload {
    pub serial: usize,
    pub home: usize,
    pub host: usize,
    pub name: &'static str,
    pub content: Vec<u8>,
    pub began: Duration,
    pub claims: Claims,
    /// Once its process has ended, the serial number of the next upload to begin.
    pub ended_before: Option<usize>,
    pub acknowledged: Option<Version>,
    /// An `rm` or a `forget` has selected it, whether or not that command then succeeded.
    pub is_given_up: bool,
}

impl Upload {
    /// Uploads of different hosts have no order, and nor have those that overlap.
    fn is_older_than(&self, other: &Self) -> bool {
        self.host == other.host && self.ended_before.is_some_and(|next| next <= other.serial)
    }

    /// Whether the user may count on it.
    pub fn stands(&self) -> bool {
        self.acknowledged.is_some() && !self.is_given_up
    }

    pub fn blocks(&self) -> Vec<Key> {
        let claims = self.claims.lock();
        claims
            .iter()
            .map(|(id, _)| (Keyspace::Blocks, *id))
            .collect()
    }

    /// Whether damage to disks has taken every copy of a part of it.
    pub fn is_destroyed(&self, ledger: &Ledger) -> bool {
        let record = self
            .acknowledged
            .iter()
            .map(|it| (Keyspace::Records, it.id()));
        let mut parts = record.chain(self.blocks());
        parts.any(|key| ledger.destroyed.get(&key) >= Some(&self.began))
    }
}

impl Backups {
    /// The clock for the upload with this serial number, given one in whole milliseconds.
    pub fn stamp(time: Timestamp, serial: usize) -> Timestamp {
        time + Duration::from_nanos(serial as u64)
    }

    /// Gives an upload the highest `proven` claim on each of its blocks that it did not claim itself,
    /// and says whether there is one. Uploads of the same bytes have the same blocks.
    pub fn inherit(&self, serial: usize, proven: &Claims) -> bool {
        let upload = &self.uploads[serial];
        let alike = self
            .uploads
            .iter()
            .filter(|it| it.content == upload.content);
        let blocks: BTreeSet<Key> = alike.flat_map(Upload::blocks).collect();
        let mut claims = upload.claims.lock();
        let before = claims.len();
        for &(id, claim) in proven.lock().iter().rev() {
            if blocks.contains(&(Keyspace::Blocks, id))
                && claims.iter().all(|(known, _)| *known != id)
            {
                claims.insert((id, claim));
            }
        }
        claims.len() > before
    }

    pub fn serial_of(version: &Version) -> usize {
        (version.time().subsec_nanosecond() % SERIALS) as usize
    }

    pub fn is_junk(version: &Version) -> bool {
        Self::serial_of(version) == JUNK
    }

    pub fn upload_of(&self, version: &Version) -> &Upload {
        &self.uploads[Self::serial_of(version)]
    }

    pub fn is_of_retired_device(&self, upload: &Upload) -> bool {
        let device = upload.acknowledged.as_ref().map(Version::device);
        device.is_some_and(|device| self.retired.contains(&device))
    }

    /// `found` is what a name gave, and `listed` that name's versions just before.
    pub fn check_name(&self, found: &Version, listed: &[Version]) -> Result<(), String> {
        let found = self.upload_of(found);
        let mut uploads = listed.iter().map(|version| self.upload_of(version));
        match uploads.find(|it| it.stands() && it.home == found.home && found.is_older_than(it)) {
            Some(later) => Err(format!(
                "the name {} gives upload {}, not the later upload {}",
                found.name, found.serial, later.serial
            )),
            None => Ok(()),
        }
    }

    /// Fails if `policy` keeps `doomed` in every order that the uploads of `listed` may have had.
    pub fn check_forgetting(
        &self,
        policy: &Policy,
        doomed: &Version,
        listed: &[Version],
    ) -> Result<(), String> {
        let upload = self.upload_of(doomed);
        let is_in_series = |it: &&Version| {
            let other = self.upload_of(it);
            (other.host, other.name) == (upload.host, upload.name) && it.id() != doomed.id()
        };
        let others: Vec<&Version> = listed.iter().filter(is_in_series).collect();
        let mut newer = others.clone();
        newer.retain(|it| !self.upload_of(it).is_older_than(upload));

        let day = |version: &Version| version.time().as_second() / DAY_SECONDS;
        let newer_days: BTreeSet<i64> = newer.iter().map(|it| day(it)).collect();
        let is_recent = |it: &&Version| it.time() <= doomed.time() + policy.within;
        // A home that replaces a lost one cannot know how far that had counted. Only their clocks
        // can then tell the order, and only the newest version is promised.
        let has_one_home = others
            .iter()
            .all(|it| self.upload_of(it).home == upload.home);
        let is_latest_by_clock = others.iter().all(|it| it.time() < doomed.time());
        let reason = if newer.is_empty() && (has_one_home || is_latest_by_clock) {
            "the newest"
        } else if !has_one_home {
            return Ok(());
        } else if newer.len() < policy.last {
            "among the last"
        } else if newer_days.len() < policy.daily && !newer_days.contains(&day(doomed)) {
            "the last of its day"
        } else if !policy.within.is_zero() && others.iter().all(is_recent) {
            "within the window"
        } else {
            return Ok(());
        };
        Err(format!(
            "forget selected upload {}, which is {reason}",
            upload.serial
        ))
    }
}
