//! Has the kernel read files before the reading thread comes to them.
//!
//! That thread reads one file at a time, and would wait for the disk at each. Asking ahead costs an
//! `open` for each file, so it is done only while samples show that the files are not in memory.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// One file in so many is looked for in the page cache.
const SAMPLE_EVERY: u32 = 64;
/// The kernel's own read-ahead takes over in a longer file.
const MAX_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Prefetcher {
    files: u32,
    /// Falls with each sample that is in memory. A few such files in a cold tree do not end the fetching.
    coldness: u8,
}

impl Prefetcher {
    /// Notes that a file of `size` bytes is to be read, and returns how many of them are on their way
    /// from the disk. Whatever goes wrong is left for the read to report.
    pub fn announce(&mut self, size: u64, open: impl FnOnce() -> io::Result<File>) -> usize {
        let Some(bytes) = NonZeroU64::new(size.min(MAX_BYTES)) else {
            return 0;
        };
        self.files = (self.files + 1) % SAMPLE_EVERY;
        let is_sample: bool = self.files == 0;
        let Some(Ok(file)) = (is_sample || self.coldness > 0).then(open) else {
            return 0;
        };
        if is_sample {
            let mut byte: [u8; 1] = [0];
            let read = preadv2(
                &file,
                &mut [IoSliceMut::new(&mut byte)],
                0,
                ReadWriteFlags::NOWAIT,
            );
            self.coldness = if read == Err(Errno::AGAIN) {
                4
            } else {
                self.coldness.saturating_sub(1)
            };
        }
        if self.coldness > 0 && fadvise(&file, 0, Some(bytes), Advice::WillNeed).is_ok() {
            bytes.get() as usize
        } else {
            0
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn files_that_are_in_memory_are_opened_only_as_samples() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"dirty, and so in memory").unwrap();
        let mut prefetcher = Prefetcher::default();
        let mut opened = 0;
        for _ in 0..10 * SAMPLE_EVERY {
            let open = || {
                opened += 1;
                file.try_clone()
            };
            assert_eq!(prefetcher.announce(23, open), 0);
        }
        assert_eq!(opened, 10);
    }
}
