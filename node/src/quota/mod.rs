//! The limit on what one member may keep on this node.

mod owners;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use dhtfs_certs::MemberId;
use dhtfs_rpc::Use;
use dhtfs_rpc::limits::MAX_ACCOUNTS_LISTED;
use dhtfs_storage::{Account, Charge, Error as StoreError, Keyspace, Row, Store};
use parking_lot::{Condvar, Mutex};

use self::owners::{Owners, charged};

/// Removing a version takes a record, so records go on past the quota until they alone take this
/// much and an eighth of it.
const RECORD_ALLOWANCE: u64 = 16 << 20;
const ACCOUNTS_TIMEOUT: Duration = Duration::from_millis(200);

/// Whose quota a row counts against. `None` stands for all the owners that no member is known to
/// have used, which share one quota.
type QuotaSubject = Option<MemberId>;

pub(crate) struct Quota {
    limit: Option<u64>,
    owners: Mutex<Owners>,
    reservations: Mutex<BTreeMap<QuotaSubject, Reservation>>,
    written: Condvar,
}

/// One subject's writes in flight.
#[derive(Clone, Copy, Default)]
struct Reservation {
    /// Admitted, and perhaps not yet in the store's count.
    pending: u64,
    /// The cost of the last body that found no room, until one does.
    refused: u64,
}

/// Which rows may be written. Their room is kept until this is dropped.
pub(crate) struct Admission<'a> {
    pub(crate) fits: Vec<bool>,
    quota: &'a Quota,
    taken: BTreeMap<QuotaSubject, u64>,
}

impl Quota {
    pub(crate) fn new(limit: Option<u64>) -> Self {
        Self {
            limit,
            owners: Mutex::default(),
            reservations: Mutex::default(),
            written: Condvar::new(),
        }
    }

    /// Takes up the `uses` that were saved in `file`, and saves further ones there.
    pub(crate) fn restore_owners(&self, file: PathBuf, uses: Vec<Use>) {
        *self.owners.lock() = Owners::restore(file, uses);
    }

    /// See [`Owners::record_uses`]. It may block on the disk.
    pub(crate) fn record_uses(&self, uses: impl IntoIterator<Item = Use>) -> bool {
        self.owners.lock().record_uses(uses)
    }

    /// See [`Owners::behind`]. It may wait for another thread's fsync.
    pub(crate) fn uses_behind(&self, keyspace: Keyspace, rows: &[Row]) -> Vec<Use> {
        self.owners.lock().behind(keyspace, rows)
    }

    /// The bytes that each member keeps on this node, the most first. Members that share an owner
    /// are each listed with all of it. It is empty while a stalled disk holds the table.
    pub(crate) fn accounts(&self, store: &Store) -> Vec<(MemberId, u64)> {
        let mut totals: BTreeMap<MemberId, u64> = BTreeMap::new();
        let charges: BTreeMap<Account, Charge> = store.charges();
        let Some(owners) = self.owners.try_lock_for(ACCOUNTS_TIMEOUT) else {
            return Vec::new();
        };
        for (account, charge) in charges {
            for used in owners.subjects(account) {
                *totals.entry(used.member).or_default() += charge.live;
            }
        }
        let mut totals: Vec<(MemberId, u64)> = totals.into_iter().collect();
        totals.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
        totals.truncate(MAX_ACCOUNTS_LISTED);
        totals
    }

    /// Decides which `rows` fit the quota of `member`, or with `None` that of any member who has
    /// used their owners, and reserves their room. It blocks while the answer depends on other
    /// writes that are under way.
    pub(crate) fn admit(
        &self,
        store: &Store,
        member: Option<MemberId>,
        keyspace: Keyspace,
        rows: &[Row],
    ) -> Result<Admission<'_>, StoreError> {
        let mut admission = Admission {
            fits: vec![true; rows.len()],
            quota: self,
            taken: BTreeMap::new(),
        };
        let Some(limit) = self.limit else {
            return Ok(admission);
        };
        let need = |row| Ok(Need::of(row, store.row(keyspace, row.id)?));
        let needs = rows.iter().map(need).collect::<Result<Vec<_>, _>>()?;
        let mut reservations = self.reservations.lock();
        loop {
            let owners = self.owners.lock();
            let mut check = QuotaCheck {
                limit,
                keyspace,
                charges: store.charges(),
                owners: &owners,
                reservations: &mut reservations,
                rooms: BTreeMap::new(),
                taken: BTreeMap::new(),
                is_in_doubt: false,
            };
            let judge = |(row, need)| check.judge(member, row, need);
            admission.fits = rows.iter().zip(&needs).map(judge).collect();
            if !check.is_in_doubt {
                admission.taken = check.taken;
                break;
            }
            drop(owners);
            self.written.wait(&mut reservations);
        }
        for (subject, cost) in &admission.taken {
            reservations.entry(*subject).or_default().pending += cost;
        }
        Ok(admission)
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        for (subject, cost) in &self.taken {
            self.quota
                .reservations
                .lock()
                .entry(*subject)
                .or_default()
                .pending -= cost;
            self.quota.written.notify_all();
        }
    }
}

/// What writing one row would add.
enum Need {
    /// It is paid for already.
    Nothing,
    /// A claim on a block that is not here, so its size is unknown. It is refused if the last body
    /// was.
    Unknown,
    Bytes(u64),
}

impl Need {
    fn of(new: &Row, kept: Option<Row>) -> Self {
        let Some(kept) = kept else {
            return if new.present {
                Self::Bytes(u64::from(new.bytes) + Charge::ITEM)
            } else {
                Self::Unknown
            };
        };
        let live = || kept.claims.iter().filter(|claim| claim.is_live());
        let costs = new.claims.iter().filter(|it| it.is_live()).map(|claim| {
            if live().any(|it| (it.owner, it.device) == (claim.owner, claim.device)) {
                0
            } else if live().any(|it| it.owner == claim.owner) {
                Charge::ITEM
            } else {
                u64::from(kept.bytes) + Charge::ITEM
            }
        });
        match costs.min() {
            None | Some(0) => Self::Nothing,
            Some(cost) => Self::Bytes(cost),
        }
    }
}

/// One attempt to fit the rows of a request.
struct QuotaCheck<'a> {
    limit: u64,
    keyspace: Keyspace,
    charges: BTreeMap<Account, Charge>,
    owners: &'a Owners,
    reservations: &'a mut BTreeMap<QuotaSubject, Reservation>,
    rooms: BTreeMap<QuotaSubject, u64>,
    taken: BTreeMap<QuotaSubject, u64>,
    /// Whether a row fits only if the pending writes are already in the store's count. The check is
    /// then repeated when one has ended.
    is_in_doubt: bool,
}

impl QuotaCheck<'_> {
    fn judge(&mut self, member: Option<MemberId>, row: &Row, need: &Need) -> bool {
        matches!(need, Need::Nothing)
            || (self.subjects(member, row).into_iter()).any(|subject| self.charge(subject, need))
    }

    /// Who could pay for `row`. In repair that is any member that has used one of its owners.
    fn subjects(&self, member: Option<MemberId>, row: &Row) -> Vec<QuotaSubject> {
        let accounts = charged(self.keyspace, row).into_iter();
        let uses = accounts.flat_map(|account| self.owners.subjects(account));
        let mut subjects: Vec<QuotaSubject> = uses.map(|used| Some(used.member)).collect();
        subjects.retain(|subject| member.is_none() || *subject == member);
        if subjects.is_empty() {
            subjects.push(None);
        }
        subjects
    }

    fn charge(&mut self, subject: QuotaSubject, need: &Need) -> bool {
        let taken = self.taken.get(&subject).copied().unwrap_or(0);
        let room = self.room(subject).saturating_sub(taken);
        let reservation = self.reservations.entry(subject).or_default();
        let Need::Bytes(cost) = *need else {
            return room >= reservation.refused.max(Charge::ITEM);
        };
        let fits = cost <= room;
        self.is_in_doubt |= fits && cost + reservation.pending > room;
        if self.keyspace == Keyspace::Blocks {
            reservation.refused = if fits { 0 } else { cost };
        }
        if fits {
            self.taken.insert(subject, taken + cost);
        }
        fits
    }

    fn room(&mut self, subject: QuotaSubject) -> u64 {
        if let Some(room) = self.rooms.get(&subject) {
            return *room;
        }
        let accounts: Vec<Account> = match subject {
            Some(member) => self.owners.accounts_of(member).collect(),
            None => (self.charges.keys().copied())
                .filter(|account| self.owners.subjects(*account).is_empty())
                .collect(),
        };
        let mut live = 0;
        let mut released = 0;
        let mut records = 0;
        for account in accounts {
            let charge = self.charges.get(&account).copied().unwrap_or_default();
            live += charge.live;
            released += charge.released;
            if let Account::Address(_) = account {
                records += charge.live;
            }
        }
        // Trash counts once it is more than the quota again, or pruning would get round it.
        let used = live + released.saturating_sub(self.limit);
        let mut room = self.limit.saturating_sub(used);
        if self.keyspace == Keyspace::Records {
            room = room.max((RECORD_ALLOWANCE + self.limit / 8).saturating_sub(records));
        }
        self.rooms.insert(subject, room);
        room
    }
}
