//! The first half of a trial: a random ring, in use, under random faults.

use dhtfs_client::Policy;
use fastrand::Rng;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::faults::{Fault, positions};
use super::user::{Launch, User};
use super::world::World;
use super::world::network::Conditions;
use super::{ms, secs};

pub const NAMES: [&str; 2] = ["docs", "mail"];
/// Few, so that uploads and prunes keep meeting on the same blocks.
const CONTENTS: u64 = 5;
/// Long enough for a data block beside the manifest, and short enough for no second one: the
/// threads that seal blocks would queue several in an order that no seed decides.
const CONTENT_BYTES: usize = 4200;
const HOUR: u64 = 60 * 60;

pub struct Storm {
    pub world: World,
    pub user: User,
    pub rng: Rng,
    pub zones: &'static [&'static str],
    /// The home in use on each host.
    pub homes: [usize; 2],
    /// What is running in the background.
    pub errands: JoinSet<()>,
    /// To draw from. Many trials have only a few kinds, which then meet far more often.
    faults: Vec<Fault>,
    /// One command in so many is run by an old client.
    old_clients: Option<u8>,
    /// The seed of the last upload's bytes.
    content: u64,
}

impl Storm {
    /// Draws a ring and its settings, and starts it.
    pub fn new(user: &User) -> Self {
        let world = &user.world;
        let mut state = world.lock();
        let mut rng = state.rng.fork();
        let count = match rng.u8(..50) {
            0 => 12,
            _ => [1, 2, 3, 3, 4, 4, 4, 4, 5, 5, 6, 7][rng.usize(..12)],
        };
        let zones: &[&str] =
            [&[][..], &[], &["a", "a", "b"], &["a", "a", "b", "c"]][rng.usize(..4)];
        state.copies = [1, 2, 2, 2, 3, 3, 3, 4][rng.usize(..8)];
        state.settings.repair_after = secs([0, 1, 5, 20, 3600][rng.usize(..5)]);
        state.settings.trash_for = secs([0, 3, 20][rng.usize(..3)]);
        state.settings.scrub_every = secs([10, 3600][rng.usize(..2)]);
        state.conditions.routers.has_houses = rng.bool();
        state.found(count, positions(&mut rng), zones);
        let settings = format!(
            "{} copies, zones {zones:?}, {:?}",
            state.copies, state.settings
        );
        state.ledger.tell(settings);
        drop(state);
        (0..count).for_each(|machine| world.start(machine));
        Self {
            world: world.clone(),
            user: user.clone(),
            zones,
            homes: [user.add_home(0), user.add_home(1)],
            errands: JoinSet::new(),
            faults: Fault::draw_mix(&mut rng),
            old_clients: [None, None, Some(8), Some(2)][rng.usize(..4)],
            content: 0,
            rng,
        }
    }

    /// Runs the faults. It leaves the network sound and the commands finished.
    pub async fn rage(mut self) {
        if let Some(via) = self.any_running().filter(|_| self.rng.u8(..3) == 0) {
            self.user.lock_home(Launch::new(self.homes[0], via)).await;
        }
        for step in 0..self.rng.usize(10..28) {
            let longest = [30, 30, 1500, 6000][self.rng.usize(..4)];
            sleep(ms(self.rng.u64(1..longest))).await;
            match self.any_running() {
                Some(via) if step < 2 => self.upload(via).await,
                Some(via) if self.rng.bool() => self.use_ring(via).await,
                Some(one) => {
                    let fault = self.faults[self.rng.usize(..self.faults.len())];
                    self.inflict(fault, one).await;
                }
                None => self.restart(),
            }
        }
        {
            let mut state = self.world.lock();
            state.ledger.tell("calm".to_owned());
            state.conditions = Conditions {
                forges_confirmations: state.conditions.forges_confirmations,
                ..Conditions::default()
            };
        }
        self.errands.join_all().await;
    }

    pub fn any_running(&mut self) -> Option<usize> {
        let running: Vec<usize> = self.world.lock().running().map(|(it, _)| it).collect();
        self.rng.choice(running)
    }

    /// Mostly the same one, so that it has a history to get wrong.
    pub fn any_home(&mut self) -> usize {
        self.homes[usize::from(self.rng.u8(..4) == 0)]
    }

    /// A command on any home, some hours after the last. Now and then it will be killed.
    pub fn launch(&mut self, via: usize) -> Launch {
        self.user.lock().skipped += secs([0, 0, 10 * HOUR, 50 * HOUR][self.rng.usize(..4)]);
        // An upload takes about this many of the longest delay.
        let lifetime = 25 * self.world.lock().conditions.delay.as_millis() as u64;
        let home = self.any_home();
        let is_old = (self.old_clients).is_some_and(|one_in| self.rng.u8(..one_in) == 0);
        Launch {
            killed_after: (self.rng.u8(..8) == 0).then(|| ms(self.rng.u64(..lifetime))),
            // A release of format 1 refuses a locked home's keys.
            is_old: is_old && !self.user.is_locked(home),
            ..Launch::new(home, via)
        }
    }

    pub fn upload(&mut self, via: usize) -> BoxFuture<'static, ()> {
        let user = self.user.clone();
        let launch = self.launch(via);
        let name = self.any_name();
        let mut content = vec![0; CONTENT_BYTES];
        // Most uploads are of what the last one was, and so may inherit.
        if self.rng.u8(..3) == 0 {
            self.content = self.rng.u64(..CONTENTS);
        }
        Rng::with_seed(self.content).fill(&mut content);
        async move { user.upload(launch, name, content).await }.boxed()
    }

    /// No new fault comes meanwhile. QUIC would send a lost message again, which this network
    /// does not, so with loss a check can fail on any ring.
    pub async fn check_verdict(&mut self, via: usize) {
        if self.world.lock().conditions.loss == 0.0 {
            let launch = self.launch(via);
            self.user.check_verdict(launch).await;
        }
    }

    async fn use_ring(&mut self, via: usize) {
        let user = self.user.clone();
        let launch = self.launch(via);
        let name = self.any_name();
        let policy = self.any_policy();
        let choice = self.rng.usize(..);
        let command = match self.rng.u8(..18) {
            0..=5 => self.upload(via),
            6..=7 => self.then_prune(via, async move { user.remove(launch, choice).await }),
            8..=11 => self.then_prune(via, async move {
                user.forget(launch, policy, choice.is_multiple_of(2)).await
            }),
            12 => async move { user.prune(launch).await }.boxed(),
            13 => async move { drop(user.resolve(launch, name).await) }.boxed(),
            14..=15 => {
                let mut hidden = user.records();
                let one_in = self.rng.u8(2..6);
                hidden.retain(|_| self.rng.u8(..one_in) == 0);
                async move { user.prune_blindly(launch, hidden).await }.boxed()
            }
            _ => return self.check_verdict(via).await,
        };
        if self.rng.bool() {
            command.await;
        } else {
            self.errands.spawn(command);
        }
    }

    /// The prune may run on another home, with an older view of the catalog.
    fn then_prune(
        &mut self,
        via: usize,
        removal: impl Future<Output = ()> + Send + 'static,
    ) -> BoxFuture<'static, ()> {
        let user = self.user.clone();
        let launch = self.launch(via);
        async move {
            removal.await;
            user.prune(launch).await;
        }
        .boxed()
    }

    fn any_name(&mut self) -> &'static str {
        NAMES[usize::from(self.rng.u8(..5) == 0)]
    }

    fn any_policy(&mut self) -> Policy {
        let mut policy = Policy::default();
        match self.rng.u8(..5) {
            0..=1 => policy.last = 1,
            2 => policy.last = 2,
            3 => policy.daily = 2,
            _ => policy.within = secs(24 * HOUR),
        }
        policy
    }
}
