//! Cuts a stream into holes and content-defined chunks. The cuts depend on the bytes alone, not
//! on how they arrive.

use std::io::{self, Read};

use fastcdc::v2020::{FastCDC, Normalization};

use super::seal::MAX_PLAIN_BYTES;

const MIN_CHUNK_BYTES: usize = 256 << 10;
const AVERAGE_CHUNK_BYTES: usize = 1 << 20;
/// A shorter run of zeros is data.
const MIN_HOLE_BYTES: usize = 64 << 10;
/// What must be in sight to place a cut: the longest chunk and a hole that starts at its end.
const LOOKAHEAD_BYTES: usize = MAX_PLAIN_BYTES + MIN_HOLE_BYTES;
const READ_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 10 << 20;

static ZEROS: [u8; 4096] = [0; 4096];

/// One stretch of a stream.
pub(crate) enum Piece<'a> {
    Hole(u64),
    Data(&'a [u8]),
}

/// Call [`next`](Self::next) until it gives `None` after each [`fill`](Self::fill) or
/// [`skip_zeros`](Self::skip_zeros).
pub(crate) struct Chunker {
    seed: u64,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The length so far of a hole whose end is not yet in sight.
    hole: u64,
    /// Zeros that follow the buffer. The buffer then ends in a hole, which they extend.
    skipped: u64,
}

impl Chunker {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            buffer: Vec::with_capacity(BUFFER_BYTES),
            start: 0,
            end: 0,
            hole: 0,
            skipped: 0,
        }
    }

    /// Starts another stream.
    pub fn reset(&mut self) {
        (self.start, self.end, self.hole, self.skipped) = (0, 0, 0, 0);
    }

    /// Reads once and returns how many bytes came; 0 is the reader's end.
    pub fn fill(&mut self, reader: &mut dyn Read) -> io::Result<usize> {
        loop {
            match reader.read(self.room()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.inspect(|count| self.end += count),
            }
        }
    }

    /// Has the effect of reading that many zeros.
    pub fn skip_zeros(&mut self, count: u64) {
        let buffered = count.min(MIN_HOLE_BYTES as u64) as usize;
        self.room()[..buffered].fill(0);
        self.end += buffered;
        self.skipped = count - buffered as u64;
    }

    /// The next piece that more input cannot change. With `ended`, there is no more input.
    pub fn next(&mut self, ended: bool) -> Option<Piece<'_>> {
        if self.hole == 0 {
            let ahead = &self.buffer[self.start..self.end.min(self.start + LOOKAHEAD_BYTES)];
            let data = match find_hole(ahead) {
                Some(hole) => &ahead[..hole],
                None if ahead.is_empty() => return None,
                None if ended || ahead.len() == LOOKAHEAD_BYTES => ahead,
                None => return None,
            };
            if !data.is_empty() {
                let length = first_cut(data, self.seed);
                self.start += length;
                return Some(Piece::Data(&data[..length]));
            }
        }
        let zeros = leading_zeros(&self.buffer[self.start..self.end]);
        self.start += zeros;
        self.hole += zeros as u64;
        if self.start == self.end {
            self.hole += std::mem::take(&mut self.skipped);
            if !ended {
                return None;
            }
        }
        Some(Piece::Hole(std::mem::take(&mut self.hole)))
    }

    fn room(&mut self) -> &mut [u8] {
        if self.start == self.end || self.end + READ_BYTES > BUFFER_BYTES {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        // Short streams never need most of the buffer, so it is cleared only as far as it is used.
        let limit: usize = self.end + READ_BYTES;
        self.buffer.resize(self.buffer.len().max(limit), 0);
        &mut self.buffer[self.end..limit]
    }
}

fn first_cut(data: &[u8], seed: u64) -> usize {
    if data.len() <= MIN_CHUNK_BYTES {
        return data.len();
    }
    let min = MIN_CHUNK_BYTES;
    let average = AVERAGE_CHUNK_BYTES;
    let max = MAX_PLAIN_BYTES;
    let cutter = FastCDC::with_level_and_seed(data, min, average, max, Normalization::Level1, seed);
    cutter.cut(0, data.len()).1
}

/// Where the first hole starts. Each candidate is checked from its far end, so ordinary data
/// costs one look per [`MIN_HOLE_BYTES`].
fn find_hole(bytes: &[u8]) -> Option<usize> {
    let mut start = 0;
    loop {
        match trailing_zeros(bytes.get(start..start + MIN_HOLE_BYTES)?) {
            MIN_HOLE_BYTES => return Some(start),
            zeros => start += MIN_HOLE_BYTES - zeros,
        }
    }
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    bytes
        .chunks(ZEROS.len())
        .all(|part| *part == ZEROS[..part.len()])
}

fn leading_zeros(bytes: &[u8]) -> usize {
    let whole: usize = bytes
        .chunks(ZEROS.len())
        .take_while(|p| is_zero(p))
        .map(<[u8]>::len)
        .sum();
    whole + bytes[whole..].iter().take_while(|&&byte| byte == 0).count()
}

fn trailing_zeros(bytes: &[u8]) -> usize {
    let whole: usize = bytes
        .rchunks(ZEROS.len())
        .take_while(|p| is_zero(p))
        .map(<[u8]>::len)
        .sum();
    whole
        + bytes[..bytes.len() - whole]
            .iter()
            .rev()
            .take_while(|&&byte| byte == 0)
            .count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Convergence;
    use crate::content::memory::{noise, vector_stream};

    /// Lengths of the pieces, holes negative. `None` parts are skipped zeros.
    fn cuts(seed: u64, parts: &[(usize, Option<&[u8]>)]) -> Vec<i64> {
        let mut chunker = Chunker::new(seed);
        let mut cuts = Vec::new();
        let mut drain = |chunker: &mut Chunker, ended| {
            while let Some(piece) = chunker.next(ended) {
                cuts.push(match piece {
                    Piece::Hole(length) => -(length as i64),
                    Piece::Data(data) => data.len() as i64,
                });
            }
        };
        for &(length, part) in parts {
            let Some(mut part) = part else {
                chunker.skip_zeros(length as u64);
                drain(&mut chunker, false);
                continue;
            };
            while chunker.fill(&mut (&mut part).take(length as u64)).unwrap() > 0 {
                drain(&mut chunker, false);
            }
        }
        drain(&mut chunker, true);
        cuts
    }

    #[test]
    fn cut_points_are_pinned() {
        let stream = vector_stream(6 << 20);
        let parts = [(usize::MAX, Some(&stream[..]))];
        assert_eq!(
            cuts(0, &parts),
            [1_197_658, 1_030_097, 2_259_670, 1_733_911, 70_120]
        );
        assert_eq!(
            cuts(Convergence::private([7; 32]).seed(), &parts),
            [
                787_638, 1_215_232, 1_243_375, 772_028, 1_053_502, 642_726, 576_955
            ]
        );
    }

    #[test]
    fn a_hole_is_a_whole_run_of_at_least_64_kib() {
        let run = |zeros| cuts(0, &[(9, Some(&[1])), (zeros, None), (9, Some(&[1, 0]))]);
        assert_eq!(run(65_535), [65_538]);
        assert_eq!(run(65_536), [1, -65_536, 2]);
        assert_eq!(run(1 << 40), [1, -(1 << 40), 2]);
        assert_eq!(cuts(0, &[(40_000, None), (40_000, None)]), [-80_000]);
    }

    #[test]
    fn cuts_do_not_depend_on_how_the_bytes_arrive() {
        let mut rng = fastrand::Rng::with_seed(3);
        let random = noise(2, 5 << 20);
        let uniform = vec![1; 5 << 20];
        let lengths = [
            1,
            4096,
            65_535,
            65_536,
            65_537,
            300_000,
            (4 << 20) - 1,
            4 << 20,
            5 << 20,
        ];
        for _ in 0..12 {
            let mut whole = Vec::new();
            let mut parts = Vec::new();
            for _ in 0..8 {
                let length = lengths[rng.usize(..lengths.len())];
                if let Some(data) = [None, None, Some(&random), Some(&uniform)][rng.usize(..4)] {
                    whole.extend_from_slice(&data[..length]);
                    parts.push((rng.usize(50_000..900_000), Some(&data[..length])));
                } else {
                    whole.extend_from_slice(&vec![0; length]);
                    parts.push((length, None));
                }
            }
            let expected = cuts(5, &[(usize::MAX, Some(&whole))]);
            assert_eq!(
                expected.iter().map(|cut| cut.abs()).sum::<i64>(),
                whole.len() as i64
            );
            assert_eq!(cuts(5, &parts), expected);
        }
    }
}
