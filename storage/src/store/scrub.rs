//! Reading the journal back, to find damage before a reader does.

use std::time::Duration;

use super::{STATE_LOCK_TIMEOUT, Store, mend::JournalRanges};
use crate::{
    Result,
    disk::Stat,
    journal::{Found, Key, Position, Scanner, Segment},
};

/// What one step of scrubbing did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scrubbed {
    /// How many bytes it read.
    pub bytes: u64,
    /// How many copies it found bad and marked as missing.
    pub damaged: u64,
    /// Whether it ended a pass over the whole store.
    pub finished: bool,
}

/// What scanning found wrong.
#[derive(Default)]
struct Findings {
    /// Rows whose entry is readable and whose body is not, and where those bodies lie.
    keys: Vec<Key>,
    bodies: JournalRanges,
    /// Unreadable stretches of segments that still have rows.
    gaps: JournalRanges,
    segments: Vec<u32>,
}

impl Store {
    /// Whether [`Self::scrub`] has work: the last pass ended `every` ago, a pass is under way, or
    /// some segment is suspect because it changed behind the store's back or failed a read.
    pub fn scrub_is_due(&self, every: Duration) -> bool {
        // While the index is rebuilt, scrub could only wait.
        let Some(state) = self.state.try_read_for(STATE_LOCK_TIMEOUT) else {
            return false;
        };
        let since = Duration::from_millis(self.now_ms().abs_diff(state.marks.scrubbed_at));
        state.segments.has_suspects()
            || state.marks.scrub_cursor != Position::default()
            || since >= every
    }

    /// Checks about `budget_bytes` more of the journal: suspect segments if there are any, and
    /// else from where the last step ended. Bad copies are marked, and lost entries written again.
    pub fn scrub(&self, budget_bytes: u64) -> Result<Scrubbed> {
        self.with_sound_index(|| {
            if self.state.read().segments.has_suspects() {
                self.scrub_suspects(budget_bytes)
            } else {
                self.scrub_onward(budget_bytes)
            }
        })
    }

    /// Truncated and deleted segments are all dealt with, whatever the budget.
    pub(super) fn scrub_suspects(&self, budget_bytes: u64) -> Result<Scrubbed> {
        let suspects: Vec<Segment> = self
            .state
            .read()
            .segments
            .iter()
            .filter(|segment| segment.suspect)
            .collect();
        let mut findings = Findings::default();
        let mut checked = Vec::new();
        let mut bytes = 0;
        for segment in suspects {
            let stat = segment.name.stat(&*self.disk)?;
            if bytes < budget_bytes.max(1) || stat.len < segment.stat.len {
                bytes += u64::from(self.scan(&segment, 0, u64::MAX, &mut findings)?);
                checked.push((segment, stat));
            }
        }
        let damaged = self.mend(&findings)?;

        let writer = &mut *self.writer.lock();
        for (before, stat) in checked {
            if stat.len < before.stat.len {
                writer.appender.close(before.name.number);
            }
            let mut state = self.state.write();
            state.dirty = true;
            state.segments.update(before.name.number, |segment| {
                segment.suspect = false;
                // Otherwise the store has appended to it since, and knows better.
                if segment.stat == before.stat {
                    segment.stat = Stat {
                        len: stat.len.min(before.stat.len),
                        ..stat
                    };
                }
            });
            drop(state);
            match self.salvage(writer, before.name) {
                // Compaction tries again before it deletes the file.
                Err(error) if error.is_full() => {}
                salvaged => drop(salvaged?),
            }
        }
        Ok(Scrubbed {
            bytes,
            damaged,
            finished: false,
        })
    }

    fn scrub_onward(&self, budget_bytes: u64) -> Result<Scrubbed> {
        let mut cursor = self.state.read().marks.scrub_cursor;
        let mut findings = Findings::default();
        let mut bytes = 0;
        let mut finished = false;
        while bytes < budget_bytes.max(1) && !finished {
            let next = self
                .state
                .read()
                .segments
                .starting_at(cursor.segment)
                .next();
            let Some(segment) = next else {
                finished = true;
                break;
            };
            let number = segment.name.number;
            let start = if number == cursor.segment {
                cursor.offset
            } else {
                0
            };
            let end = self.scan(&segment, start, budget_bytes.max(1) - bytes, &mut findings)?;
            bytes += u64::from(end.saturating_sub(start));
            cursor = Position {
                segment: number,
                offset: end,
            };
            if end >= segment.end() {
                cursor = Position {
                    segment: number.saturating_add(1),
                    offset: 0,
                };
                finished = self
                    .state
                    .read()
                    .segments
                    .starting_at(cursor.segment)
                    .next()
                    .is_none();
            }
        }
        let damaged = self.mend(&findings)?;

        let writer = &mut *self.writer.lock();
        let mut state = self.state.write();
        state.marks.scrub_cursor = if finished {
            Position::default()
        } else {
            cursor
        };
        if finished {
            state.marks.scrubbed_at = self.now_ms();
        }
        state.dirty = true;
        drop(state);
        writer.tail_bytes += bytes;
        self.flush_if_due(writer)?;
        Ok(Scrubbed {
            bytes,
            damaged,
            finished,
        })
    }

    /// Checks whole entries from `start` until `budget_bytes` are passed, and says where it ended.
    fn scan(
        &self,
        segment: &Segment,
        start: u32,
        budget_bytes: u64,
        findings: &mut Findings,
    ) -> Result<u32> {
        let number = segment.name.number;
        let mut scanner = Scanner::new(&*self.disk, segment, start)?;
        let mut intact = true;
        while let Some(found) = scanner.next()? {
            match found {
                Found::Entry(head, entry)
                    if entry.has_body && !scanner.body_is_intact(&entry)? =>
                {
                    let body_start = head.offset.saturating_add(entry.head_bytes() as u32);
                    findings.keys.push(entry.key);
                    findings.bodies.add(number, body_start..body_start);
                    intact = false;
                }
                Found::Entry(..) => {}
                Found::Gap(range) => {
                    // A segment that compaction has just deleted is all gap, and has no rows.
                    if self
                        .state
                        .read()
                        .segments
                        .get(number)
                        .is_some_and(|segment| segment.live > 0)
                    {
                        findings.gaps.add(number, range);
                    }
                    intact = false;
                }
            }
            if u64::from(scanner.offset().saturating_sub(start)) >= budget_bytes {
                break;
            }
        }
        findings.segments.extend((!intact).then_some(number));
        Ok(scanner.offset())
    }

    /// Returns how many copies are lost.
    fn mend(&self, findings: &Findings) -> Result<u64> {
        if findings.segments.is_empty() {
            return Ok(0);
        }
        self.check_readable()?;
        let mut keys = findings.keys.clone();
        keys.sort();
        keys.dedup();
        let mut writer = self.writer.lock();
        for &number in &findings.segments {
            writer.appender.close(number);
            let mut state = self.state.write();
            state
                .segments
                .update(number, |segment| segment.damaged = true);
            state.dirty = true;
        }
        let lost = self.rewrite(&mut writer, &keys, &findings.bodies, Self::commit_mended)?;
        drop(writer);
        Ok(lost
            + if findings.gaps.is_empty() {
                0
            } else {
                self.rewrite_rows_in(&findings.gaps)?
            })
    }
}
