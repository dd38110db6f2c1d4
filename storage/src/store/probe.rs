//! Finding out whether the disk works, by using it.

use std::io;

use super::{STATE_LOCK_TIMEOUT, Store};
use crate::{
    Result,
    disk::{Mode, SEGMENTS},
    journal::{HEADER, Segment},
};

/// Beside the segments, since their directory may be a mount of its own.
const PROBE_FILE: &str = "segments/probe";
const PROBE_BYTES: usize = 512;

impl Store {
    /// Reads from the journal, and writes, syncs and reads back a small file, all past the page
    /// cache. A full disk passes. It waits for no write, so it blocks only if the disk does.
    ///
    /// Two probes of one store must not run at once.
    pub fn probe(&self) -> Result<()> {
        let samples = self.sample_segments();
        self.probe_reading(&samples)?;
        match self.probe_writing(samples.first()) {
            Err(error) if error.is_full() => Ok(()),
            result => result,
        }
    }

    /// Fails if the disk as a whole cannot be read. Its copies may then all be good, and must not
    /// be given up one by one.
    pub(super) fn check_readable(&self) -> Result<()> {
        self.probe_reading(&self.sample_segments())
    }

    /// The newest segment and the oldest, or none while the index is being rebuilt.
    fn sample_segments(&self) -> Vec<Segment> {
        let Some(state) = self.state.try_read_for(STATE_LOCK_TIMEOUT) else {
            return Vec::new();
        };
        let mut segments = state.segments.iter();
        let ends = [segments.next_back(), segments.next()];
        ends.into_iter().flatten().collect()
    }

    /// Fails if no sample can be read. Damage to one segment is the scrub's business.
    fn probe_reading(&self, samples: &[Segment]) -> Result<()> {
        use io::ErrorKind::{NotFound, UnexpectedEof};
        let mut result = Ok(());
        for segment in samples {
            let path = segment.name.path();
            let read = self.disk.open(&path, Mode::Read).and_then(|file| {
                file.uncache(segment.stat.len);
                file.read_at(0, &mut [0; HEADER.len()])
            });
            match read {
                Ok(()) => return Ok(()),
                Err(error) if matches!(error.kind(), NotFound | UnexpectedEof) => {}
                Err(error) => result = Err(self.disk.error("read", &path, error)),
            }
        }
        result
    }

    fn probe_writing(&self, newest: Option<&Segment>) -> Result<()> {
        let write_and_read = || {
            let file = self.disk.open(PROBE_FILE, Mode::Create)?;
            let written = [0xa5; PROBE_BYTES];
            file.write_at(0, &[&written])?;
            file.sync()?;
            file.uncache(PROBE_BYTES as u64);
            let mut read = [0; PROBE_BYTES];
            file.read_at(0, &mut read)?;
            if read != written {
                return Err(io::Error::other("other bytes were read back"));
            }
            Ok(())
        };
        let result = write_and_read();
        // A file that stays is ignored, and the next probe overwrites it.
        let _ = self.disk.remove(PROBE_FILE);
        result.map_err(|error| self.disk.error("write to", SEGMENTS, error))?;

        // The next append goes to the newest segment, whose rights may differ from the directory's.
        let Some(path) = newest.filter(|it| !it.damaged).map(|it| it.name.path()) else {
            return Ok(());
        };
        match self.disk.open(&path, Mode::Write) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(self.disk.error("write", &path, error))
            }
            _ => Ok(()),
        }
    }
}
