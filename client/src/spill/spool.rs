//! Byte strings that are written once and read in any order.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::Scratch;
use crate::error::Result;

const MAX_BUFFER_BYTES: usize = 8 << 20;

/// Each string follows its length. As with a [`SpillMap`](super::SpillMap), what the disk does not take
/// stays in memory.
pub(crate) struct Spool {
    scratch: Scratch,
    file: Option<File>,
    /// How much is in `file`. The rest is in `buffer`.
    spilled: u64,
    buffer: Vec<u8>,
    limit: usize,
}

impl Spool {
    pub fn new(scratch: &Scratch) -> Self {
        Self {
            scratch: scratch.clone(),
            file: None,
            spilled: 0,
            buffer: Vec::new(),
            limit: MAX_BUFFER_BYTES,
        }
    }

    /// Returns the place at which to [`get`](Self::get) it.
    pub fn push(&mut self, bytes: &[u8]) -> u64 {
        if self.buffer.len() >= self.limit && self.spill().is_err() {
            self.limit *= 2;
        }
        let place: u64 = self.spilled + self.buffer.len() as u64;
        self.buffer.extend((bytes.len() as u32).to_le_bytes());
        self.buffer.extend(bytes);
        place
    }

    pub fn get(&self, place: u64) -> Result<Vec<u8>> {
        let mut length: [u8; 4] = [0; 4];
        self.read(&mut length, place)?;
        let mut bytes: Vec<u8> = vec![0; u32::from_le_bytes(length) as usize];
        self.read(&mut bytes, place + length.len() as u64)?;
        Ok(bytes)
    }

    fn read(&self, into: &mut [u8], at: u64) -> Result<()> {
        match &self.file {
            Some(file) if at < self.spilled => file
                .read_exact_at(into, at)
                .map_err(|cause| self.scratch.unreadable(cause)),
            _ => {
                into.copy_from_slice(&self.buffer[(at - self.spilled) as usize..][..into.len()]);
                Ok(())
            }
        }
    }

    fn spill(&mut self) -> io::Result<()> {
        let file: &File = match &mut self.file {
            Some(file) => file,
            none => none.insert(self.scratch.file()?),
        };
        file.write_all_at(&self.buffer, self.spilled)?;
        self.spilled += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_come_back_from_memory_and_from_the_file() {
        let mut spool = Spool {
            limit: 100,
            ..Spool::new(&Scratch::default())
        };
        let strings: Vec<_> = (0..=90u8).map(|n| vec![n; usize::from(n % 30)]).collect();
        let places: Vec<_> = strings.iter().map(|bytes| spool.push(bytes)).collect();
        assert!(spool.spilled > 0);
        assert_eq!(
            Vec::from_iter(places.iter().map(|&at| spool.get(at).unwrap())),
            strings
        );
    }
}
