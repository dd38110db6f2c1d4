//! What every disk holds and what clients were told, with the promises checked at each change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dhtfs_chord::{Member, MemberState};
use dhtfs_rpc::Placed;
use dhtfs_storage::{BlockId, Claim, Row};
use tokio::time::Instant;

use super::coverage::{Coverage, Event};
use super::truth::copies_of;
use super::world::machine::machine_of;
use super::{Key, name, secs};

/// The most time from a node's confirmation to the drop that rests on it, in the worst weather.
const IN_FLIGHT: Duration = secs(15);
/// In a ring of this size every member is on every route.
const WHOLE_ROUTE: usize = 9;

/// The rows of one store.
pub type View = BTreeMap<Key, Row>;

pub struct Ledger {
    pub views: Vec<View>,
    /// What clients were told is stored: a block with a claim, or a record with none.
    pub promised: BTreeSet<(Key, Option<Claim>)>,
    /// The highest release signed for each block and device.
    pub released: BTreeMap<(BlockId, [u8; 32]), Claim>,
    /// When faults last took every copy of something that was promised.
    pub destroyed: BTreeMap<Key, Duration>,
    /// When the operator last set about retiring each machine.
    pub retired_at: BTreeMap<usize, Duration>,
    pub coverage: Coverage,
    pub history: Vec<String>,
    /// Machines whose disks were ever harmed.
    damaged: BTreeSet<usize>,
    /// When a copy was last put at risk or lost by damage, or given up by a node that was leaving.
    /// It may have been vouched for just before.
    excused: BTreeMap<(Key, usize), Duration>,
    /// When nodes that stay have handed copies over, and how many others they went by.
    handed_over: BTreeMap<Key, Vec<(Duration, usize)>>,
    changed_at: BTreeMap<(Key, usize), Duration>,
    broken: Option<String>,
    began: Instant,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            views: Vec::new(),
            promised: BTreeSet::new(),
            released: BTreeMap::new(),
            destroyed: BTreeMap::new(),
            retired_at: BTreeMap::new(),
            coverage: Coverage::default(),
            history: Vec::new(),
            damaged: BTreeSet::new(),
            excused: BTreeMap::new(),
            handed_over: BTreeMap::new(),
            changed_at: BTreeMap::new(),
            broken: None,
            began: Instant::now(),
        }
    }

    pub fn add_machine(&mut self) {
        self.views.push(View::new());
    }

    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn tell(&mut self, event: String) {
        let line = format!("{:8.3} {event}", self.now().as_secs_f64());
        self.history.push(line);
    }

    pub fn note(&mut self, event: Event, what: String) {
        self.coverage.note(event);
        self.tell(what);
    }

    pub fn fail(&mut self, cause: String) {
        self.tell(format!("BROKEN: {cause}"));
        self.broken.get_or_insert(cause);
    }

    /// The first promise that was broken.
    pub fn verdict(&self) -> Result<(), String> {
        self.broken.clone().map_or(Ok(()), Err)
    }

    pub fn is_damaged(&self, machine: usize) -> bool {
        self.damaged.contains(&machine)
    }

    pub fn note_damage(&mut self, machine: usize) {
        self.damaged.insert(machine);
        let now = self.now();
        let at_risk = self.views[machine].keys().map(|&key| ((key, machine), now));
        self.excused.extend(at_risk);
    }

    pub fn note_releases(&mut self, releases: &[(BlockId, Claim)]) {
        for &(id, release) in releases {
            if !self.is_released(id, &release) {
                self.released.insert((id, release.device), release);
            }
        }
    }

    /// Whether the owner has signed a release that outranks `claim`.
    pub fn is_released(&self, id: BlockId, claim: &Claim) -> bool {
        let release = self.released.get(&(id, claim.device));
        release.is_some_and(|release| release.number >= claim.number)
    }

    /// The machines that have the body of `key` and all of `claims`.
    pub fn holders(&self, key: Key, claims: &[Claim]) -> Vec<usize> {
        let is_whole = |row: &Row| row.present && claims.iter().all(|claim| covers(row, claim));
        let holds = |machine: &usize| self.views[*machine].get(&key).is_some_and(is_whole);
        (0..self.views.len()).filter(holds).collect()
    }

    /// Whether a machine that is none of `members` has a copy of `key` that its retirement, if
    /// any, did not write off: it joined or returned where those members could not see it.
    pub fn is_on_unseen_node(&self, key: Key, members: &[usize]) -> bool {
        self.holders(key, &[]).into_iter().any(|holder| {
            !members.contains(&holder)
                && self.changed_at.get(&(key, holder)) > self.retired_at.get(&holder)
        })
    }

    /// A client that asked at `asked` has been told what became of a block or record.
    pub fn placed(&mut self, key: Key, claim: Option<Claim>, placed: Placed, asked: Duration) {
        // The claims of a retired device are released even while it is making them.
        if claim.is_some_and(|claim| self.is_released(key.1, &claim)) {
            return;
        }
        match placed {
            Placed::Copies(copies) => self.acknowledged(key, claim, copies, asked),
            Placed::Released => self.fail("a new claim lost to an older release".into()),
            Placed::Missing | Placed::Later => {}
        }
    }

    fn acknowledged(&mut self, key: Key, claim: Option<Claim>, copies: u8, asked: Duration) {
        self.coverage.note(Event::CopiesAcknowledged);
        let holders = self.holders(key, claim.as_slice());
        if self.with_excused(key, &holders, asked) < self.still_due(key, copies.into(), asked) {
            let name = name(key);
            self.fail(format!(
                "{copies} copies of {name} were acknowledged; {holders:?} have it"
            ));
        } else if copies > 0 && !holders.is_empty() {
            self.promised.insert((key, claim));
        }
    }

    /// A store has changed by its node's doing, or has come through a power cut.
    pub fn changed(
        &mut self,
        machine: usize,
        view: View,
        copies: usize,
        members: &dyn Fn() -> Vec<Member>,
        is_rotten: &dyn Fn(usize, Key) -> bool,
    ) {
        for (key, old) in self.replace(machine, view) {
            let blame = |what: &str| format!("{machine} {what} {}", name(key));
            match self.views[machine].get(&key) {
                Some(new) if !old.claims.iter().all(|claim| covers(new, claim)) => {
                    self.fail(blame("lost a claim on"));
                }
                Some(new) if old.present && !new.present && new.is_live(key.0) => {
                    self.coverage.note(Event::BadCopyFound);
                    self.excused.insert((key, machine), self.now());
                    if !self.is_damaged(machine) {
                        self.fail(blame("lost the body of"));
                    }
                }
                Some(_) => continue,
                None if old.is_live(key.0) => {
                    self.check_handover(machine, key, &old, copies, &members(), is_rotten);
                }
                None => self.check_forgetting(machine, key, &old, &members()),
            }
            self.write_off(key);
        }
    }

    /// A damaged disk has been opened: whatever it lacks, the damage may have taken.
    pub fn recovered(&mut self, machine: usize, view: View) {
        for (key, _) in self.replace(machine, view) {
            self.excused.insert((key, machine), self.now());
            self.write_off(key);
        }
    }

    /// A node has finished leaving, and its disk is thrown away.
    pub fn left(&mut self, machine: usize) {
        self.note(Event::NodeLeft, format!("{machine} has left"));
        for (key, old) in self.replace(machine, View::new()) {
            if old.present && old.is_live(key.0) {
                self.fail(format!("{machine} left with {}", name(key)));
            }
        }
    }

    /// Promise 4: the copy may go once enough others have it, unspoilt and with its claims.
    fn check_handover(
        &mut self,
        machine: usize,
        key: Key,
        row: &Row,
        copies: usize,
        members: &[Member],
        is_rotten: &dyn Fn(usize, Key) -> bool,
    ) {
        self.coverage.note(Event::CopyHandedOver);
        let mut claims = row.claims.clone();
        claims.retain(|claim| !self.is_released(row.id, claim));
        if claims.is_empty() && !row.claims.is_empty() {
            return;
        }
        let is_active = |member: &&Member| member.standing == MemberState::Active;
        let is_leaving = members.first().is_some_and(|me| !is_active(&me));
        let needed = if is_leaving {
            members.iter().filter(is_active).count().clamp(1, copies)
        } else {
            copies_of(key.0, copies)
        };
        let mut holders = self.holders(key, &claims);
        holders.retain(|&holder| !(self.is_damaged(holder) && is_rotten(holder, key)));
        self.excused.remove(&(key, machine));
        let since: Duration = self.now().saturating_sub(IN_FLIGHT);
        if self.with_excused(key, &holders, since) < self.still_due(key, needed, since) {
            let name = name(key);
            self.fail(format!(
                "{machine} dropped {name} unconfirmed; {holders:?} have it"
            ));
        }
        let now: Duration = self.now();
        if is_leaving {
            self.excused.insert((key, machine), now);
        } else {
            self.handed_over.entry(key).or_default().push((now, needed));
        }
    }

    /// Of `copies` that were counted after `since`, how many must remain. A node that has heard of a lower
    /// setting may have handed its own over meanwhile.
    fn still_due(&self, key: Key, copies: usize, since: Duration) -> usize {
        let drops = self.handed_over.get(&key).into_iter().flatten();
        let recent = drops.filter(|(at, _)| *at >= since);
        recent.fold(copies, |least, (_, needed)| least.min(*needed))
    }

    /// A release may be forgotten once no member has a claim that it beats.
    fn check_forgetting(&mut self, machine: usize, key: Key, row: &Row, members: &[Member]) {
        self.coverage.note(Event::ReleaseForgotten);
        let is_stale = |&other: &usize| {
            self.views[other].get(&key).is_some_and(|theirs| {
                (theirs.claims.iter()).any(|claim| claim.is_live() && covers(row, claim))
                    && self.changed_at[&(key, other)] + IN_FLIGHT < self.now()
            })
        };
        let stale = members.iter().map(machine_of).find(is_stale);
        if let Some(other) = stale.filter(|_| members.len() <= WHOLE_ROUTE) {
            let name = name(key);
            self.fail(format!(
                "{machine} forgot a release of {name} that {other} lacks"
            ));
        }
    }

    /// Gives up the promises on `key` that no disk keeps, after a loss that has been judged.
    fn write_off(&mut self, key: Key) {
        let mut promised = std::mem::take(&mut self.promised);
        promised.retain(|&(other, claim)| {
            if other != key || !self.holders(key, claim.as_slice()).is_empty() {
                return true;
            }
            if claim.is_none_or(|claim| !self.is_released(key.1, &claim)) {
                self.destroyed.insert(key, self.now());
                self.tell(format!("faults have destroyed {}", name(key)));
            }
            false
        });
        self.promised = promised;
    }

    fn with_excused(&self, key: Key, holders: &[usize], since: Duration) -> usize {
        let excused = self.excused.range((key, 0)..=(key, usize::MAX));
        let lately = excused.filter(|((_, it), at)| **at >= since && !holders.contains(it));
        holders.len() + lately.count()
    }

    /// Returns the rows that have changed or gone, as they were.
    fn replace(&mut self, machine: usize, view: View) -> View {
        let mut old = std::mem::take(&mut self.views[machine]);
        for (&key, row) in &view {
            if old.get(&key) == Some(row) {
                old.remove(&key);
            } else {
                self.changed_at.insert((key, machine), self.now());
                self.tell(format!("  {machine} has {}{}", name(key), describe(row)));
            }
        }
        for &key in old.keys().filter(|key| !view.contains_key(key)) {
            self.tell(format!("  {machine} has no {}", name(key)));
        }
        self.views[machine] = view;
        old
    }
}

/// Whether `row` has `claim` or something that outranks it.
pub fn covers(row: &Row, claim: &Claim) -> bool {
    let rank = |claim: &Claim| (claim.number, !claim.is_live());
    (row.claims.iter()).any(|kept| kept.device == claim.device && rank(kept) >= rank(claim))
}

fn describe(row: &Row) -> String {
    let claims = row.claims.iter().map(|claim| {
        let kind = if claim.is_live() { "claim" } else { "release" };
        format!(
            ", {kind} {} of device {:02x}",
            claim.number, claim.device[0]
        )
    });
    let body = if row.present { "" } else { ", no body" };
    claims.chain([body.to_owned()]).collect()
}
