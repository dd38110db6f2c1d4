//! Locking the user's homes, and what a thief does with the keys of a locked one.

use dhtfs_client::internal::RecoveryKit;
use dhtfs_client::simulation::{Junk, Thief};
use dhtfs_client::{Device, Result, ReviewOptions, Version};
use fastrand::Rng;
use jiff::SignedDuration;

use super::backups::{Backups, JUNK};
use super::{Launch, Session, User};
use crate::storage::coverage::Event;

impl User {
    pub fn kit(&self) -> RecoveryKit {
        RecoveryKit::of_secret(self.lock().secret)
    }

    pub fn is_locked(&self, home: usize) -> bool {
        RecoveryKit::is_locked(&self.lock().path(home)).unwrap()
    }

    /// `dhtfs key lock`, which also gives a new device to a locked home that needs one.
    pub async fn lock_home(&self, launch: Launch) {
        let (kit, path) = (self.kit(), self.lock().path(launch.home));
        let lock = move |session: &Session| {
            session.expect_retirement(launch.home);
            if kit.lock_alone(&path)? {
                session.note(Event::HomeLocked, format!("home {} is locked", launch.home));
            }
            Ok(())
        };
        self.run(launch, "key lock", lock).await;
    }

    /// `dhtfs key unlock`.
    pub async fn unlock_home(&self, launch: Launch) {
        let (kit, path) = (self.kit(), self.lock().path(launch.home));
        let unlock = move |session: &Session| {
            session.expect_retirement(launch.home);
            kit.unlock(&path)?;
            session.note(
                Event::HomeUnlocked,
                format!("home {} is unlocked", launch.home),
            );
            Ok(())
        };
        self.run(launch, "key unlock", unlock).await;
    }

    /// Forges a few records with the keys of a locked home, and none of the kit's. Now and then the
    /// owner notices, and shuts the device out.
    pub async fn steal(&self, launch: Launch, mut rng: Rng) {
        if !self.is_locked(launch.home) {
            return;
        }
        self.lock().backups.has_been_robbed = true;
        let is_noticed = rng.u8(..3) == 0;
        let steal = move |session: &Session| {
            let thief = Thief::new(&session.client)?;
            if !thief.has_locked_keys() {
                return Ok(());
            }
            for _ in 0..rng.u8(1..4) {
                let what = session.forge(&thief, &mut rng)?;
                session.note(Event::RecordForged, format!("a thief {what}"));
            }
            Ok(())
        };
        self.run(
            Launch {
                has_kit: false,
                ..launch
            },
            "theft",
            steal,
        )
        .await;
        if is_noticed {
            let stolen = |devices: &[Device]| devices.iter().position(|it| it.is_this);
            self.retire_device(
                Launch {
                    has_kit: true,
                    ..launch
                },
                stolen,
            )
            .await;
        }
    }
}

impl Session {
    /// The first step of `dhtfs forget`.
    pub fn review(&self, accepts: bool) -> Result<()> {
        let mut options = ReviewOptions::default();
        options.accept_unusual = accepts && !self.user.lock().backups.has_been_robbed;
        for review in self.client.review(&options, &())? {
            let (accepted, pending) = (review.accepted.len(), review.pending.len());
            let event = if pending > 0 {
                Event::ProposalRefused
            } else {
                Event::ProposalAccepted
            };
            self.note(
                event,
                format!(
                    "of device {:.2}, {accepted} are accepted and {pending} not",
                    review.device
                ),
            );
        }
        Ok(())
    }

    /// Locking and unlocking retire the device that the home has had.
    fn expect_retirement(&self, home: usize) {
        let backups = &mut self.user.lock().backups;
        let uploads = backups.uploads.iter().filter(|upload| upload.home == home);
        let devices: Vec<_> = uploads
            .flat_map(|upload| &upload.acknowledged)
            .map(Version::device)
            .collect();
        backups.retired.extend(devices);
    }

    fn forge(&self, thief: &Thief, rng: &mut Rng) -> Result<&'static str> {
        let last = thief.last_number();
        // A number that is used, the next, or one beyond a gap. The highest may be a thief's too.
        let number = rng.u64(1..=last.min(1000) + 2);
        let listed = self.client.versions(None)?;
        let Some(like) = rng.choice(&listed) else {
            return thief.scribble(9, b"?").map(|()| "signs garbage");
        };
        match rng.u8(..8) {
            0 => thief.pose_as_owner().map(|()| "poses as the owner"),
            1 => thief
                .scribble(rng.u8(..9), b"\xff")
                .map(|()| "signs garbage"),
            2..=3 => thief.cancel(vec![number]).map(|()| "cancels a number"),
            4..=5 => thief.unpin(number, like).map(|()| "unpins all"),
            _ => {
                let shift = SignedDuration::from_hours([-9000, -1, 0, 9000][rng.usize(..4)]);
                let junk = Junk {
                    like,
                    number,
                    counter: [
                        1,
                        like.counter(),
                        like.counter().saturating_add(1),
                        u64::MAX,
                    ][rng.usize(..4)],
                    time: Backups::stamp(self.now + shift, JUNK),
                    content: rng.bool().then(|| b"pay up".to_vec()),
                };
                thief.add(vec![junk]).map(|()| "signs a version")
            }
        }
    }
}
