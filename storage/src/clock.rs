//! The store's clock, by which trash ages and scrubs fall due. It does not follow the system's
//! clock when that is set.
//!
//! It is the system's clock plus an offset. Each reading is checked against the machine's uptime,
//! and a difference goes into the offset. Only across a reboot is the system's clock believed.

use std::{io, time::Duration};

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use crate::disk::{Disk, Mode, ROOT};

pub(crate) const NAME: &str = "clock";
const MAGIC: &[u8; 16] = b"dhtfs clock 1\n\0\0";
/// The magic, the boot, four times and a CRC-32.
pub(crate) const FILE_BYTES: usize = 16 + 16 + 4 * 8 + 4;

const DAY_MS: u64 = 24 * 60 * 60 * 1000;
/// A smaller difference from the uptime is no jump, since that comes in whole seconds.
const TOLERANCE_MS: u64 = 2000;
/// A longer time between two boots is taken for a wrong clock, and does not count.
const MAX_DOWNTIME_MS: u64 = 100 * DAY_MS;
/// The age at which the file is written again. After a reboot with a wrong clock, the time since
/// it was written is lost.
const SAVE_INTERVAL_MS: u64 = DAY_MS;

/// All times are in milliseconds.
pub(crate) struct Clock(Mutex<State>);

#[derive(Clone, Copy)]
struct State {
    /// The store's time at `anchor`.
    time: u64,
    anchor: Reading,
    /// The store's time when this clock was first started.
    origin: u64,
    is_saved: bool,
}

/// The machine's clocks at one moment.
#[derive(Clone, Copy)]
struct Reading {
    wall: u64,
    /// Zero if the machine does not tell.
    boot: u128,
    uptime: u64,
}

impl Clock {
    /// Goes on from the file on `disk`, or else starts at the system's time.
    pub fn load(disk: &dyn Disk) -> Self {
        let now = Reading::of(disk);
        let state = match State::read(disk) {
            Some(saved) if now.boot != 0 && now.boot == saved.anchor.boot => saved,
            Some(saved) => State {
                time: saved
                    .time
                    .saturating_add(now.since_other_boot(saved.anchor)),
                anchor: now,
                is_saved: false,
                ..saved
            },
            None => State {
                time: now.wall,
                anchor: now,
                origin: now.wall,
                is_saved: false,
            },
        };
        Self(Mutex::new(state))
    }

    /// The store's time. It does not block.
    pub fn now(&self, disk: &dyn Disk) -> u64 {
        let mut state = self.0.lock();
        state.advance(Reading::of(disk))
    }

    /// What the system's clock, as it is set now, would have shown at the store's `time`.
    pub fn to_wall(&self, disk: &dyn Disk, time: u64) -> Duration {
        let mut state = self.0.lock();
        state.advance(Reading::of(disk));
        let wall = time.saturating_add(state.anchor.wall);
        Duration::from_millis(wall.saturating_sub(state.time))
    }

    /// Whether `stamp` may be a reading of this clock. One from the future, or from long before
    /// its start, was taken from a system clock that was wrong, or from a file that is lost.
    pub fn is_plausible(&self, stamp: u64, now: u64) -> bool {
        let earliest = self.0.lock().origin.saturating_sub(MAX_DOWNTIME_MS);
        (earliest..=now.saturating_add(TOLERANCE_MS)).contains(&stamp)
    }

    /// Writes the file if it is out of date. The caller holds the writer's lock.
    ///
    /// A failure is only logged, since releases must work on a full disk.
    pub fn save_if_due(&self, disk: &dyn Disk) {
        let current = {
            let mut state = self.0.lock();
            let reading = Reading::of(disk);
            let time = state.advance(reading);
            if state.is_saved && time.abs_diff(state.time) < SAVE_INTERVAL_MS {
                return;
            }
            // Marked first, so that a jump during the write is not taken for saved.
            (state.time, state.anchor, state.is_saved) = (time, reading, true);
            *state
        };
        if let Err(error) = current.write(disk) {
            tracing::debug!(%error, "cannot save the store's clock");
            self.0.lock().is_saved = false;
        }
    }
}

impl State {
    /// The store's time at `now`, which is in the anchor's boot.
    fn advance(&mut self, now: Reading) -> u64 {
        let by_wall = (self.time.saturating_add(now.wall)).saturating_sub(self.anchor.wall);
        let elapsed = now.uptime.saturating_sub(self.anchor.uptime);
        let by_uptime = self.time.saturating_add(elapsed);
        if by_wall.abs_diff(by_uptime) <= TOLERANCE_MS {
            return by_wall;
        }
        tracing::debug!("the system's clock has been set; the store's does not follow it");
        (self.time, self.anchor, self.is_saved) = (by_uptime, now, false);
        by_uptime
    }

    fn read(disk: &dyn Disk) -> Option<Self> {
        let mut bytes = [0; FILE_BYTES];
        let file = disk.open(NAME, Mode::Read).ok()?;
        file.read_at(0, &mut bytes).ok()?;
        let (rest, crc) = bytes.split_last_chunk()?;
        let mut fields = rest.strip_prefix(MAGIC)?;
        (crc32fast::hash(rest).to_le_bytes() == *crc).then(|| Self {
            anchor: Reading {
                boot: fields.get_u128_le(),
                uptime: fields.get_u64_le(),
                wall: fields.get_u64_le(),
            },
            time: fields.get_u64_le(),
            origin: fields.get_u64_le(),
            is_saved: true,
        })
    }

    /// In place, which takes no new room on most file systems. The file lies within one sector.
    fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u128_le(self.anchor.boot);
        for time in [self.anchor.uptime, self.anchor.wall, self.time, self.origin] {
            bytes.put_u64_le(time);
        }
        bytes.put_u32_le(crc32fast::hash(&bytes));
        let file = disk.open(NAME, Mode::Create)?;
        file.write_at(0, &[&bytes])?;
        file.sync()?;
        disk.sync_directory(ROOT)
    }
}

impl Reading {
    fn of(disk: &dyn Disk) -> Self {
        let (boot, uptime) = disk.uptime();
        Self {
            wall: disk.now().as_millis() as u64,
            boot,
            uptime: uptime.as_millis() as u64,
        }
    }

    /// The time since `earlier`, whose uptime cannot be compared with this one.
    fn since_other_boot(self, earlier: Self) -> u64 {
        let by_wall = self.wall.checked_sub(earlier.wall);
        match by_wall.filter(|&gap| gap <= MAX_DOWNTIME_MS) {
            Some(gap) => gap,
            None if self.boot != 0 && earlier.boot != 0 => self.uptime,
            None => 0,
        }
    }
}
