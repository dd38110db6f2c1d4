//! How long each missing member has been away, by this node's own clock.

use std::collections::BTreeMap;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use tokio::time::Instant;

#[derive(Default)]
pub(super) struct Absences {
    away: BTreeMap<NodeId, Absence>,
    pass_began: Option<Instant>,
}

struct Absence {
    /// A higher version shows that the member has been back since.
    version: u64,
    since: Instant,
    noticed_in_this_pass: bool,
    /// Whether a whole pass has been made without waiting for the member.
    given_up: bool,
}

impl Absences {
    pub(super) fn begin_pass(&mut self) {
        self.pass_began = Some(Instant::now());
    }

    /// Notes that `member` is missing from the ring, and returns for how long it has been.
    pub(super) fn notice(&mut self, member: &Member) -> Duration {
        let fresh = || Absence {
            version: member.version,
            since: Instant::now(),
            noticed_in_this_pass: true,
            given_up: false,
        };
        let absence = self.away.entry(member.id).or_insert_with(fresh);
        if absence.version < member.version {
            *absence = fresh();
        }
        absence.noticed_in_this_pass = true;
        absence.since.elapsed()
    }

    /// Forgets the members that are back.
    pub(super) fn end_pass(&mut self, repair_after: Duration) {
        let began = self.pass_began.unwrap_or_else(Instant::now);
        self.away.retain(|_, absence| {
            absence.given_up = began.duration_since(absence.since) >= repair_after;
            std::mem::take(&mut absence.noticed_in_this_pass)
        });
    }

    /// Whether a member has been away for `repair_after`, and no pass has acted on that yet.
    pub(super) fn has_run_out(&self, repair_after: Duration) -> bool {
        let is_due =
            |absence: &Absence| !absence.given_up && absence.since.elapsed() >= repair_after;
        self.away.values().any(is_due)
    }
}
