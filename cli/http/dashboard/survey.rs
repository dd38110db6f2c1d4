//! Counting the ring's copies when someone looks, at a pace that no number of requests can raise.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::Id;
use dhtfs_client::internal::{Probe, Ring};
use dhtfs_client::{Backup, Client, Status};
use dhtfs_home::Home;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Notify, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until, timeout};

/// A count is followed by a rest of so many times its own length, and at least `MIN_REST`.
const REST_FACTOR: u32 = 4;
const MIN_REST: Duration = Duration::from_secs(2);
/// A request waits this long for a new count, and then makes do with the last. It outlasts the
/// probe of a stalled disk, and is within the 10 s that Prometheus waits by default.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(8);
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// One count.
pub struct Survey {
    pub status: Result<Status, String>,
    /// Those of the home's owner, if the catalog could be read.
    pub backups: Option<Vec<Backup>>,
    /// Every position in order, with the index of its node in the status.
    pub positions: Vec<(Id, usize)>,
    pub began: Instant,
    good_until: Instant,
}

#[derive(Default)]
pub struct Surveyor {
    wanted: Notify,
    latest: watch::Sender<Option<Arc<Survey>>>,
    counting: Arc<Mutex<()>>,
}

impl Surveyor {
    /// A recent count, or `None` while the first is under way.
    pub async fn latest(&self) -> Option<Arc<Survey>> {
        let mut latest = self.latest.subscribe();
        let good_until = latest.borrow_and_update().as_ref().map(|s| s.good_until);
        if good_until.is_none_or(|until| until <= Instant::now()) {
            self.wanted.notify_one();
            let _ = timeout(SURVEY_TIMEOUT, latest.changed()).await;
        }
        latest.borrow().clone()
    }

    /// Makes the counts that are asked for, for ever.
    pub async fn run(&self, probe: &Probe, home: &Home) {
        loop {
            self.wanted.notified().await;
            let probe = probe.clone();
            let home: Home = home.clone();
            let began = Instant::now();
            let counting = Arc::clone(&self.counting).lock_owned().await;
            let count = spawn_blocking(move || {
                let _counting = counting;
                let ring: Ring = probe.ring(Handle::current())?;
                let status: Status = ring.status()?;
                Ok((status, Client::new(home.root(), ring).backups().ok()))
            });
            let (status, backups) = match count.await {
                Ok(Ok((status, backups))) => (Ok(status), backups),
                Ok(Err::<_, dhtfs_client::Error>(cause)) => (Err(cause.to_string()), None),
                Err(cause) => (Err(cause.to_string()), None),
            };
            let good_until = Instant::now() + MIN_REST.max(began.elapsed() * REST_FACTOR);
            self.latest.send_replace(Some(Arc::new(Survey {
                positions: status.as_ref().map(positions).unwrap_or_default(),
                status,
                backups,
                began,
                good_until,
            })));
            sleep_until(good_until).await;
        }
    }

    /// Waits for a count that is under way, which needs the runtime's timers. Close the probe first, so
    /// that the count's calls fail at once.
    pub async fn finish(&self) {
        let _ = timeout(STOP_TIMEOUT, self.counting.lock()).await;
    }
}

fn positions(status: &Status) -> Vec<(Id, usize)> {
    let mut positions = Vec::new();
    for (index, node) in status.nodes.iter().enumerate() {
        positions.extend(node.member.positions().into_iter().map(|at| (at, index)));
    }
    positions.sort_unstable();
    positions
}

impl Survey {
    /// Each arc's last point, its length as a part of the circle, and the index of its node.
    pub fn arcs(&self) -> impl Iterator<Item = (Id, f64, usize)> {
        let last = self.positions.last().map(|(at, _)| at.fraction());
        let mut from = last.unwrap_or(0.0) - 1.0;
        self.positions.iter().map(move |&(through, index)| {
            let after = std::mem::replace(&mut from, through.fraction());
            (through, from - after, index)
        })
    }
}
