//! The owner's versions, kept current without asking the ring at every lookup.

use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::catalog::Version;
use crate::client::Client;
use crate::error::{Error, Result};

/// How long another device's version may take to become `latest`.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// A slow ring is asked less often, so that waiting for it takes a small part of the time.
const INTERVAL_PER_WAIT: u32 = 10;
const MAX_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct VersionCache {
    pub client: Client,
    last: Mutex<Asked>,
}

#[derive(Clone, Copy)]
struct Asked {
    ended: Instant,
    took: Duration,
    /// Whether enough holders answered to say that something does not exist.
    is_sure: bool,
}

impl VersionCache {
    pub fn new(client: Client) -> Result<Self> {
        let began = Instant::now();
        let last = Mutex::new(Asked::since(began, client.refresh()?));
        Ok(Self { client, last })
    }

    /// What `pick` takes from the versions of `name`. Before it says none, the ring is asked.
    pub fn find<T>(
        &self,
        name: &[u8],
        pick: impl Fn(Vec<Version>) -> Option<T>,
    ) -> Result<Option<T>> {
        // If another thread is already asking the ring, use the answer at hand rather than wait.
        if let Some(mut last) = self.last.try_lock() {
            let interval = (last.took * INTERVAL_PER_WAIT).clamp(MIN_INTERVAL, MAX_INTERVAL);
            self.ask_after(&mut last, interval);
        }
        let look = || Ok::<_, Error>(pick(self.client.known()?.versions_of(name)));
        if let Some(found) = look()? {
            return Ok(Some(found));
        }
        let is_sure = self.ask();
        match look()? {
            None if !is_sure => Err(Error::PartialCatalog),
            found => Ok(found),
        }
    }

    /// The versions of `name`, oldest first.
    pub fn versions(&self, name: &[u8]) -> Result<Vec<Version>> {
        self.ask();
        Ok(self.client.known()?.versions_of(name))
    }

    /// The names that have a version.
    pub fn names(&self) -> Result<Vec<Vec<u8>>> {
        self.ask();
        let mut versions: Vec<Version> = self.client.known()?.versions().collect();
        versions.dedup_by(|a, b| a.name() == b.name());
        Ok(versions
            .iter()
            .map(|it| it.name().as_bytes().to_vec())
            .collect())
    }

    /// Refreshes the catalog, and says whether enough holders answered. A refresh that was slow or
    /// unsure is repeated only after as long again as it took.
    fn ask(&self) -> bool {
        let mut last = self.last.lock();
        let interval = if last.is_sure && last.took < MIN_INTERVAL {
            Duration::ZERO
        } else {
            last.took
        };
        self.ask_after(&mut last, interval);
        last.is_sure
    }

    fn ask_after(&self, last: &mut Asked, interval: Duration) {
        let began = Instant::now();
        if began < last.ended + interval {
            return;
        }
        let is_sure = self.client.refresh().unwrap_or(false);
        if last.is_sure && !is_sure {
            tracing::warn!("too few holders of the catalog answer, so new versions may be missing");
        }
        *last = Asked::since(began, is_sure);
    }
}

impl Asked {
    fn since(began: Instant, is_sure: bool) -> Self {
        let ended = Instant::now();
        let took = began.elapsed();
        Self {
            ended,
            took,
            is_sure,
        }
    }
}
