//! One owner with a few homes, who runs the shipped client on them.

pub(crate) mod backups;
pub(crate) mod commands;
pub(crate) mod locking;
pub(crate) mod witness;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::Role;
use dhtfs_client::internal::{RecoveryKit, Ring};
use dhtfs_client::simulation::Mistake;
use dhtfs_client::{Client, Error};
use dhtfs_rpc::save_state;
use jiff::{SignedDuration, Timestamp};
use parking_lot::{Mutex, MutexGuard};
use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio::time::timeout;

use self::backups::Backups;
use self::witness::{Sight, Witness};
use super::coverage::Event;
use super::secs;
use super::world::World;
use super::world::network::Link;
use super::world::process::{Environment, Process};

/// A command that takes this long hangs.
const COMMAND_TIMEOUT: Duration = secs(30 * 60);
/// The date on which a trial begins: 1 January 2030.
const FIRST_DAY: Duration = secs(1_893_456_000);

/// Clones are the same user.
#[derive(Clone)]
pub struct User {
    pub world: World,
    state: Arc<Mutex<UserState>>,
}

pub struct UserState {
    pub backups: Backups,
    pub homes: Vec<Home>,
    /// How far the calendar has moved on, beyond the seconds that the nodes have lived through.
    pub skipped: Duration,
    pub mistake: Option<Mistake>,
    secret: [u8; 32],
    directory: TempDir,
}

pub struct Home {
    /// A home that replaces a lost one has the same.
    pub host: usize,
    /// How far its clock is off.
    pub skew: SignedDuration,
}

/// How one command is run.
#[derive(Clone, Copy)]
pub struct Launch {
    pub home: usize,
    /// A running machine. The command finds the ring through it, and is on its side of any
    /// partition.
    pub via: usize,
    pub role: Role,
    pub killed_after: Option<Duration>,
    /// Whether the client reads and writes the catalog as those of format 1 do.
    pub is_old: bool,
    /// Whether it is given the recovery kit, which only a locked home needs.
    pub has_kit: bool,
}

/// What a running command has to work with.
pub struct Session {
    pub user: User,
    pub ring: Ring,
    pub client: Client,
    pub now: Timestamp,
}

impl User {
    pub fn new(world: &World) -> Self {
        let rng = &mut world.lock().rng;
        // A home is synced several times for each upload, which costs nothing in memory.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
        let state = UserState {
            backups: Backups::default(),
            homes: Vec::new(),
            skipped: Duration::ZERO,
            mistake: None,
            secret: std::array::from_fn(|_| rng.u8(..)),
            directory: directory.unwrap(),
        };
        Self {
            world: world.clone(),
            state: Arc::new(Mutex::new(state)),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, UserState> {
        self.state.lock()
    }

    /// Makes a home that has the owner's secret and nothing else.
    pub fn add_home(&self, host: usize) -> usize {
        let mut state = self.lock();
        let home = state.homes.len();
        let skew = SignedDuration::ZERO;
        state.homes.push(Home { host, skew });
        save_state(&state.path(home).join("keys/owner"), &state.secret).unwrap();
        home
    }

    pub fn lose_cache(&self, home: usize) {
        if std::fs::remove_dir_all(self.lock().path(home).join("cache")).is_ok() {
            let event = format!("home {home} loses its cache");
            self.world.lock().ledger.note(Event::CacheLost, event);
        }
    }

    /// What the clock of `home` shows, in whole milliseconds.
    pub fn now(&self, home: usize) -> Timestamp {
        let elapsed = super::ms(self.world.lock().ledger.now().as_millis() as u64);
        let state = self.lock();
        Timestamp::UNIX_EPOCH + (FIRST_DAY + state.skipped + elapsed) + state.homes[home].skew
    }

    /// Runs `command` as a process. `None` if that fails or is killed.
    pub async fn run<T: Send + 'static>(
        &self,
        launch: Launch,
        title: &str,
        command: impl FnOnce(&Session) -> dhtfs_client::Result<T> + Send + 'static,
    ) -> Option<T> {
        let now = self.now(launch.home);
        (self.run_with(launch, title, now, Sight::default(), command)).await
    }

    /// [`run`](Self::run) with the clock at `now`, and the ring in `sight`.
    pub async fn run_with<T: Send + 'static>(
        &self,
        launch: Launch,
        title: &str,
        now: Timestamp,
        sight: Sight,
        command: impl FnOnce(&Session) -> dhtfs_client::Result<T> + Send + 'static,
    ) -> Option<T> {
        let release = if launch.is_old { "old " } else { "" };
        let title = format!(
            "home {} beside {}: {release}{title}",
            launch.home, launch.via
        );
        let path = self.lock().path(launch.home);
        let process = self.spawn(launch, &path, now, sight, command)?;
        self.world.lock().ledger.tell(title.clone());
        let outcome = timeout(launch.killed_after.unwrap_or(COMMAND_TIMEOUT), process).await;
        let ledger = &mut self.world.lock().ledger;
        match outcome {
            Ok(Ok(value)) => {
                ledger.tell(format!("{title} succeeds"));
                return Some(value);
            }
            Ok(Err(error)) => {
                let error = error.to_string().replace(path.to_str().unwrap(), "HOME");
                ledger.tell(format!("{title} fails: {error}"));
            }
            Err(_) if launch.killed_after.is_some() => {
                ledger.note(Event::CommandKilled, format!("{title} is killed"));
            }
            Err(_) => ledger.fail(format!("{title} hangs")),
        }
        None
    }

    /// `None` if its machine has stopped meanwhile.
    fn spawn<T: Send + 'static>(
        &self,
        launch: Launch,
        home: &Path,
        now: Timestamp,
        sight: Sight,
        command: impl FnOnce(&Session) -> dhtfs_client::Result<T> + Send + 'static,
    ) -> Option<Process<dhtfs_client::Result<T>>> {
        let mut state = self.world.lock();
        let machine = &state.machines[launch.via];
        let seeds = machine.node.as_ref()?.members();
        let network = Arc::new(Witness {
            world: self.world.clone(),
            link: Link::of_client(self.world.clone(), machine, launch.role),
            sight,
        });
        let environment = Environment {
            time: now,
            rng: state.rng.fork(),
            mistake: self.lock().mistake,
            is_first_release: launch.is_old,
        };
        if launch.is_old {
            state.ledger.coverage.note(Event::OldClientRan);
        }
        let user = self.clone();
        let home = home.to_owned();
        let copies = state.copies;
        let kit = launch.has_kit.then(|| self.kit());
        Some(Process::new(environment, move || {
            let ring = Ring::connect(network, Handle::current(), seeds, copies)?;
            let mut client = Client::new(&home, ring.clone());
            if RecoveryKit::is_locked(&home)? {
                if launch.is_old {
                    return Err(Error::UnknownKitFormat { found: 2 });
                }
                kit.iter().try_for_each(|kit| client.use_kit(kit))?;
            }
            command(&Session {
                user,
                client,
                ring,
                now,
            })
        }))
    }
}

impl Launch {
    pub fn new(home: usize, via: usize) -> Self {
        Self {
            home,
            via,
            role: Role::Client,
            killed_after: None,
            is_old: false,
            has_kit: true,
        }
    }
}

impl UserState {
    fn path(&self, home: usize) -> PathBuf {
        self.directory.path().join(home.to_string())
    }
}

impl Session {
    pub fn note(&self, event: Event, what: String) {
        self.user.world.lock().ledger.note(event, what);
    }

    /// Fails the trial if a check has.
    pub fn judge(&self, outcome: Result<(), String>) {
        if let Err(cause) = outcome {
            self.user.world.lock().ledger.fail(cause);
        }
    }
}
