//! The machine's boot and the time since, which no setting of the clock changes.

use std::{sync::OnceLock, time::Duration};

/// The boot's id, or zero if it cannot be read, and the whole seconds since, sleep included.
#[cfg(target_os = "linux")]
pub(super) fn uptime() -> (u128, Duration) {
    static BOOT: OnceLock<u128> = OnceLock::new();
    let read_boot = || {
        let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        u128::from_str_radix(&id.trim().replace('-', ""), 16).ok()
    };
    let boot = *BOOT.get_or_init(|| read_boot().unwrap_or(0));
    let seconds = u64::try_from(rustix::system::sysinfo().uptime).unwrap_or(0);
    (boot, Duration::from_secs(seconds))
}

/// No boot is known here, so the time counts from this process's first call.
#[cfg(not(target_os = "linux"))]
pub(super) fn uptime() -> (u128, Duration) {
    static START: OnceLock<std::time::Instant> = OnceLock::new();
    (0, START.get_or_init(std::time::Instant::now).elapsed())
}
