//! Decides whether a file that is about to be read may be cached: only if every later write must
//! change its stamp. Three kinds of write do not.
//!
//! - One in the same tick of the kernel's clock as the last change. The tick is waited out.
//! - The rest of a long `write`, which set the times when it began. It is waited for.
//! - One through `mmap` to a page that is dirty already. The kernel sets the times when a clean
//!   page is first written, and may leave the page dirty for the whole writeback window. Starting
//!   the writeback ends that window at once. Where that is not known to work, a file that changed
//!   within the window is not trusted.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{SeekFrom, seek};

use super::Stamp;
use super::volume::{Tracking, Volumes};
use crate::tree::metadata::Timestamp;

/// Two writes this close may get one time: the kernel stamps files from a clock that ticks, and
/// some file systems keep whole or even seconds.
const FINE_TICK: Duration = Duration::from_millis(25);
const COARSE_TICK: Duration = Duration::from_millis(2025);
/// The most that one upload waits, in all, for the ticks of just-written files to pass.
const TICK_BUDGET: Duration = Duration::from_millis(500);
/// The most that one upload waits, in all, for `fdatasync`.
const SYNC_BUDGET: Duration = Duration::from_secs(5);
/// Linux's defaults give this window. Other machines that write to a shared disk may have them.
const MIN_WRITEBACK_WINDOW: Duration = Duration::from_secs(40);

pub(crate) struct Trust<'a> {
    pub volumes: &'a Volumes,
    is_caching: bool,
    writeback_window: Duration,
    tick_budget: Duration,
    sync_budget: Duration,
}

impl<'a> Trust<'a> {
    /// Without `is_caching` nothing is trusted, and so nothing is waited for or written back.
    pub fn new(volumes: &'a Volumes, is_caching: bool) -> Self {
        let centiseconds = |name| Duration::from_millis(sysctl(name).unwrap_or(0)) * 10;
        // A page is written at the flusher's first round after it has expired. One more round
        // allows for the writing.
        let window = centiseconds("vm/dirty_expire_centisecs")
            + 2 * centiseconds("vm/dirty_writeback_centisecs");
        Self {
            volumes,
            is_caching,
            writeback_window: window.max(MIN_WRITEBACK_WINDOW),
            tick_budget: TICK_BUDGET,
            sync_budget: SYNC_BUDGET,
        }
    }

    /// Whether any write to `file` from now on must change `stamp`. Makes that so if it is cheap.
    ///
    /// The order matters: after the tick, a write that dirties a page anew gets a later time. The
    /// caller must then read the file, and find the stamp unchanged afterwards.
    pub fn establish(
        &mut self,
        file: &File,
        stamp: &Stamp,
        tracking: Tracking,
    ) -> io::Result<bool> {
        if !self.is_caching || tracking == Tracking::Unreliable {
            return Ok(false);
        }
        let changed = Duration::new(stamp.changed.seconds.max(0) as u64, stamp.changed.nanos);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let wait = end_of_tick(stamp.changed).saturating_sub(now);
        if wait > self.tick_budget.min(FINE_TICK) {
            return Ok(false);
        }
        self.tick_budget -= wait;
        thread::sleep(wait);

        let is_recent = now.saturating_sub(changed) < self.writeback_window;
        // Looking for data takes the inode's lock, which a `write` holds from start to end.
        if is_recent && seek(file, SeekFrom::Data(0)).is_ok() {
            seek(file, SeekFrom::Start(0))?;
        }
        // Also for an old change, since a busy or sleeping disk can overrun the window.
        let is_started = start_writeback(file);
        Ok(match tracking {
            Tracking::AfterWriteback => is_started,
            Tracking::AfterSync if is_recent => self.sync(file),
            _ => !is_recent,
        })
    }

    fn sync(&mut self, file: &File) -> bool {
        let began = Instant::now();
        let is_synced = !self.sync_budget.is_zero() && file.sync_data().is_ok();
        self.sync_budget = self.sync_budget.saturating_sub(began.elapsed());
        is_synced
    }
}

/// The latest moment, counted from 1970, at which a change can have been stamped with `time`.
pub(crate) fn end_of_tick(time: Timestamp) -> Duration {
    let tick = if time.nanos == 0 {
        COARSE_TICK
    } else {
        FINE_TICK
    };
    Duration::new(time.seconds.max(0) as u64, time.nanos).saturating_add(tick)
}

/// Hands every dirty page of `file` to the disk, which write-protects it in every mapping. It does
/// not wait for them to be written, and costs one system call if there are none.
#[allow(unsafe_code, reason = "neither std nor rustix has sync_file_range")]
fn start_writeback(file: &File) -> bool {
    // Without the wait, a page that was dirtied during its last writeback would be passed over.
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointers, and `file` keeps the descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) == 0 }
}

/// The kernel's setting with this path under `/proc/sys`.
pub(crate) fn sysctl(name: &str) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/sys/{name}")).ok()?;
    text.trim().parse().ok()
}
