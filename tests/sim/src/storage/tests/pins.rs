//! Each rule of inheriting and of locked devices, with a story that loses data once the rule is taken out. Every story
//! ends with a prune in each view that lacks some of its records.

use std::collections::BTreeSet;

use dhtfs_client::Version;
use dhtfs_client::simulation::{Mistake, Thief};
use dhtfs_storage::{BlockId, FakeDisk};
use tokio::time::sleep;

use crate::storage::secs;
use crate::storage::user::{Launch, Session, User};
use crate::storage::world::simulate;

const LOST: [&str; 2] = ["was released", "the last upload cannot be read"];

/// Two homes of one owner on a ring of three.
struct Story {
    user: User,
    homes: [Launch; 2],
    /// The records that every view has.
    certain: BTreeSet<BlockId>,
    /// The blocks that no prune can read.
    unreadable: BTreeSet<BlockId>,
}

impl Story {
    async fn upload(&self, home: usize, name: &'static str, seed: u64) {
        let mut content = vec![0; 4200];
        fastrand::Rng::with_seed(seed).fill(&mut content);
        self.user.upload(self.homes[home], name, content).await;
    }

    /// Removes the listed version at `place`, counting from the oldest of the first name.
    async fn remove(&self, place: usize) {
        self.user.remove(self.homes[0], place).await;
    }

    /// Has a thief with the first home's keys sign something, given the last version.
    async fn forge(&self, forgery: fn(&Thief, &Version) -> dhtfs_client::Result<()>) {
        let launch = Launch {
            has_kit: false,
            ..self.homes[0]
        };
        let steal = move |it: &Session| forgery(&Thief::new(&it.client)?, &it.resolve("docs")?);
        self.user.run(launch, "theft", steal).await.unwrap();
    }

    fn take_all_so_far_as_certain(&mut self) {
        self.certain = self.user.records();
    }

    /// Empties every disk. The first home gives the catalog back.
    async fn wipe(&self) -> Result<(), String> {
        let world = &self.user.world;
        for machine in 0..3 {
            let mut state = world.lock();
            state.crash(machine);
            state.damage(machine, "is wiped", |disk| *disk = FakeDisk::new(1));
        }
        world.start_all().await?;
        self.user.resolve(self.homes[0], "docs").await;
        Ok(())
    }

    async fn prune_in_every_view(&self) -> Result<(), String> {
        let records: Vec<BlockId> = self
            .user
            .records()
            .difference(&self.certain)
            .copied()
            .collect();
        for view in 0..1u32 << records.len() {
            let hidden = (0..records.len())
                .filter(|at| view >> at & 1 == 1)
                .map(|at| records[at]);
            let hidden = hidden.chain(self.unreadable.iter().copied()).collect();
            self.user.prune_blindly(self.homes[0], hidden).await;
        }
        self.user.check_claims(&BTreeSet::new())?;
        // The trash is emptied.
        sleep(secs(120)).await;
        let read = |session: &Session| session.read(&session.resolve("docs")?);
        let read = self.user.run(self.homes[0], "read", read).await;
        read.map(drop).ok_or_else(|| LOST[1].to_owned())
    }
}

/// The story must lose nothing as it is, and something with `mistake` in one of its `seeds`.
fn assert_needed(
    mistake: Mistake,
    seeds: u64,
    tell: impl AsyncFn(&mut Story) -> Result<(), String>,
) {
    let run = |seed, mistake| {
        simulate(seed, async |world| {
            world.lock().settings.trash_for = secs(0);
            world.stocked_ring(3, &[]).await?;
            let user = User::new(world);
            user.lock().mistake = mistake;
            let mut story = Story {
                homes: [0, 1].map(|host| Launch::new(user.add_home(host), 0)),
                user,
                certain: BTreeSet::new(),
                unreadable: BTreeSet::new(),
            };
            tell(&mut story).await?;
            story.prune_in_every_view().await
        })
    };
    let is_lost = |told: String| {
        LOST.iter()
            .any(|it| told.lines().last().unwrap().contains(it))
    };
    let seed = (0..seeds).find(|&seed| run(seed, Some(mistake)).is_err_and(is_lost));
    run(seed.expect("the mistake loses nothing"), None).unwrap_or_else(|told| panic!("{told}"));
}

#[test]
fn prune_marks_pinned_trees() {
    assert_needed(Mistake::IgnorePins, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        Ok(())
    });
}

#[test]
fn nothing_is_inherited_from_a_pin_that_has_ended() {
    assert_needed(Mistake::TrustCache, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        story.take_all_so_far_as_certain();
        story.upload(0, "mail", 2).await;
        story.upload(0, "docs", 1).await;
        Ok(())
    });
}

#[test]
fn a_pin_outlasts_every_upload_that_chose_it() {
    assert_needed(Mistake::UnpinEarly, 8, async |story| {
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        story.take_all_so_far_as_certain();
        tokio::join!(story.upload(0, "docs", 2), story.upload(0, "docs", 1));
        Ok(())
    });
}

#[test]
fn a_block_is_inherited_only_with_the_claim_of_this_device() {
    assert_needed(Mistake::CountAnyBody, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        story.wipe().await?;
        story.upload(1, "mail", 1).await;
        story.upload(0, "docs", 1).await;
        story.remove(1).await;
        story.user.prune(story.homes[1]).await;
        Ok(())
    });
}

#[test]
fn a_version_keeps_the_claims_of_other_devices() {
    assert_needed(Mistake::MarkPerDevice, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.wipe().await?;
        story.upload(1, "mail", 1).await;
        story.remove(1).await;
        story.user.prune(story.homes[1]).await;
        story.take_all_so_far_as_certain();
        Ok(())
    });
}

#[test]
fn retirement_alone_ends_no_pin() {
    assert_needed(Mistake::LapseOnRetirement, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        story.user.retire_device(story.homes[1], |_| Some(0)).await;
        Ok(())
    });
}

#[test]
fn pins_that_an_old_client_has_voided_hold_until_every_version_is_in_view() {
    assert_needed(Mistake::CountVoidNumbersEarly, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        story.user.retire_device(story.homes[1], |_| Some(0)).await;
        story
            .user
            .prune(Launch {
                is_old: true,
                ..story.homes[1]
            })
            .await;
        Ok(())
    });
}

#[test]
fn an_unreadable_manifest_holds_back_every_device_that_pins_it() {
    assert_needed(Mistake::HoldBackOneDevice, 1, async |story| {
        story.upload(0, "docs", 1).await;
        story.upload(1, "docs", 1).await;
        story.remove(0).await;
        story.remove(0).await;
        story.take_all_so_far_as_certain();
        story.upload(0, "docs", 1).await;
        story.upload(1, "docs", 1).await;
        let last = story.user.lock().backups.uploads[3].acknowledged.clone();
        story.unreadable.insert(last.unwrap().link().root());
        Ok(())
    });
}

#[test]
fn a_thiefs_cancel_of_a_good_number_finishes_nothing() {
    assert_needed(Mistake::TrustProposals, 1, async |story| {
        story.user.lock_home(story.homes[0]).await;
        story.upload(0, "docs", 1).await;
        story.forge(|thief, _| thief.cancel(vec![1, 2])).await;
        Ok(())
    });
}

#[test]
fn a_thiefs_unpin_ends_no_pin() {
    assert_needed(Mistake::TrustProposals, 1, async |story| {
        story.user.lock_home(story.homes[0]).await;
        story.upload(0, "docs", 1).await;
        story.user.prune(story.homes[1]).await;
        story.take_all_so_far_as_certain();
        story.upload(0, "docs", 1).await;
        story.remove(0).await;
        story.forge(|thief, like| thief.unpin(1, like)).await;
        Ok(())
    });
}
