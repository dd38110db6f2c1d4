//! Long writes that go past the page cache.
//!
//! A node syncs what it writes and seldom reads it soon, so the cache only costs: the kernel has to
//! find, clear and free a page for each 4 KiB. A direct write must start and end on the disk's
//! blocks, so the bytes before the first boundary and after the last go the usual way.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

/// A multiple of every usual size of page and of block, so that no page is written both ways.
const ALIGNMENT: usize = 64 << 10;
/// A shorter write gains less than its further calls cost.
pub(super) const MIN_DIRECT_BYTES: usize = 1 << 20;
/// The most that one call writes.
const BUFFER_BYTES: usize = 4 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The last write's buffer, since the kernel would have to find and clear the pages of a new one.
static SPARE: Mutex<Option<Buffer>> = Mutex::new(None);

/// Aligned memory, in huge pages where the kernel has them. The disk gets a direct write as a list
/// of physical ranges, and a virtual disk takes a few long ones up to twice as fast.
struct Buffer(MmapMut);

impl Buffer {
    fn new() -> io::Result<Self> {
        // The part before the first huge page is never touched, and so takes no memory.
        let map: MmapMut = MmapMut::map_anon(BUFFER_BYTES + HUGE_PAGE_BYTES)?;
        // Small pages will do, if the kernel has no others.
        let _ = map.advise(Advice::HugePage);
        Ok(Self(map))
    }

    fn bytes(&mut self) -> &mut [u8] {
        let address: usize = self.0.as_ptr().addr();
        let start: usize = address.next_multiple_of(HUGE_PAGE_BYTES) - address;
        &mut self.0[start..][..BUFFER_BYTES]
    }
}

/// Writes `parts`, one after another, from `offset` on. Nothing is synced.
pub(super) fn write_at(file: &File, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    let spare: Option<Buffer> = SPARE.lock().take();
    let mut buffer: Buffer = spare.map_or_else(Buffer::new, Ok)?;
    let written: io::Result<()> = write_through(buffer.bytes(), file, offset, parts);
    *SPARE.lock() = Some(buffer);
    written
}

fn write_through(
    buffer: &mut [u8],
    file: &File,
    mut offset: u64,
    parts: &[&[u8]],
) -> io::Result<()> {
    let mut left: usize = parts.iter().map(|part| part.len()).sum();
    let mut parts = parts.iter();
    let mut part: &[u8] = &[];
    while left > 0 {
        let to_boundary: usize = (offset.next_multiple_of(ALIGNMENT as u64) - offset) as usize;
        let whole: usize = (left - left % ALIGNMENT).min(buffer.len());
        let is_direct: bool = to_boundary == 0 && whole > 0;
        let length: usize = match to_boundary {
            0 if is_direct => whole,
            0 => left,
            _ => to_boundary.min(left),
        };
        let bytes: &mut [u8] = &mut buffer[..length];
        let mut filled: usize = 0;
        while filled < length {
            if part.is_empty() {
                part = parts.next().ok_or(io::ErrorKind::UnexpectedEof)?;
            }
            filled += part.read(&mut bytes[filled..])?;
        }
        if !is_direct || !write_directly(file, offset, bytes)? {
            file.write_all_at(bytes, offset)?;
        }
        offset += length as u64;
        left -= length;
    }
    Ok(())
}

/// `false` if the file system takes no such write, or took only a part that ends off a boundary.
fn write_directly(file: &File, offset: u64, bytes: &[u8]) -> io::Result<bool> {
    let flags: OFlags = fcntl_getfl(file)?;
    if fcntl_setfl(file, flags | OFlags::DIRECT).is_err() {
        return Ok(false);
    }
    let written: io::Result<()> = file.write_all_at(bytes, offset);
    fcntl_setfl(file, flags)?;
    match written {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(false),
        written => written.map(|()| true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_land_in_their_places_from_any_offset_and_in_parts_of_any_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        let file = tempfile::tempfile().unwrap();
        let mut expected = Vec::new();
        for length in [
            5,
            ALIGNMENT - 5,
            BUFFER_BYTES,
            2 * BUFFER_BYTES + 77,
            ALIGNMENT,
            3 * ALIGNMENT,
        ] {
            let mut bytes = vec![0; length];
            rng.fill(&mut bytes);
            let parts: Vec<&[u8]> = bytes
                .chunks(rng.usize(1..300_000))
                .flat_map(|part| [part, &[]])
                .collect();
            write_at(&file, expected.len() as u64, &parts).unwrap();
            expected.extend(bytes);
        }
        let mut found = vec![0; expected.len()];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == expected && file.metadata().unwrap().len() == expected.len() as u64);
    }
}
