//! The limit on what one member may keep on this node.

pub(crate) mod owners;

use std::collections::BTreeMap;

use dhtfs_certs::MemberId;
use dhtfs_storage::{Account, Charge, Error as StoreError, Row, Shelf, Store};
use parking_lot::{Condvar, Mutex};

use self::owners::{Owners, charged};

/// Removing a version takes a record, so records go on past the quota until they alone take this
/// much and an eighth of it.
const RECORD_ALLOWANCE: u64 = 16 << 20;

/// Whose quota a row counts against. `None` stands for all the owners that no member is known to
/// have used, which share one quota.
type Payer = Option<MemberId>;

pub(crate) struct Quota {
    limit: Option<u64>,
    pub(crate) owners: Mutex<Owners>,
    tabs: Mutex<BTreeMap<Payer, Tab>>,
    written: Condvar,
}

/// One subject's writes in flight.
#[derive(Clone, Copy, Default)]
struct Tab {
    /// Admitted, and perhaps not yet in the store's count.
    pending: u64,
    /// The cost of the last body that found no room, until one does.
    refused: u64,
}

/// Which rows may be written. Their room is kept until this is dropped.
pub(crate) struct Admission<'a> {
    pub(crate) fits: Vec<bool>,
    quota: &'a Quota,
    taken: BTreeMap<Payer, u64>,
}

impl Quota {
    pub(crate) fn new(limit: Option<u64>) -> Self {
        Self {
            limit,
            owners: Mutex::default(),
            tabs: Mutex::default(),
            written: Condvar::new(),
        }
    }

    /// Decides which `rows` fit the quota of `member`, or with `None` that of any member who has
    /// used their owners, and reserves their room. It blocks while the answer depends on other
    /// writes that are under way.
    pub(crate) fn admit(
        &self,
        store: &Store,
        member: Option<MemberId>,
        shelf: Shelf,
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
        let need = |row| Ok(Need::of(row, store.row(shelf, row.id)?));
        let needs = rows.iter().map(need).collect::<Result<Vec<_>, _>>()?;
        let mut tabs = self.tabs.lock();
        loop {
            let owners = self.owners.lock();
            let mut reckoning = Reckoning {
                limit,
                shelf,
                charges: store.charges(),
                owners: &owners,
                tabs: &mut tabs,
                rooms: BTreeMap::new(),
                taken: BTreeMap::new(),
                is_in_doubt: false,
            };
            let judge = |(row, need)| reckoning.judge(member, row, need);
            admission.fits = rows.iter().zip(&needs).map(judge).collect();
            if !reckoning.is_in_doubt {
                admission.taken = reckoning.taken;
                break;
            }
            drop(owners);
            self.written.wait(&mut tabs);
        }
        for (payer, cost) in &admission.taken {
            tabs.entry(*payer).or_default().pending += cost;
        }
        Ok(admission)
    }
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        for (payer, cost) in &self.taken {
            self.quota.tabs.lock().entry(*payer).or_default().pending -= cost;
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
            return match new.present {
                true => Self::Bytes(u64::from(new.bytes) + Charge::ITEM),
                false => Self::Unknown,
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
struct Reckoning<'a> {
    limit: u64,
    shelf: Shelf,
    charges: BTreeMap<Account, Charge>,
    owners: &'a Owners,
    tabs: &'a mut BTreeMap<Payer, Tab>,
    rooms: BTreeMap<Payer, u64>,
    taken: BTreeMap<Payer, u64>,
    /// Whether a row fits only if the pending writes are already in the store's count. The check is
    /// then repeated when one has ended.
    is_in_doubt: bool,
}

impl Reckoning<'_> {
    fn judge(&mut self, member: Option<MemberId>, row: &Row, need: &Need) -> bool {
        matches!(need, Need::Nothing)
            || (self.payers(member, row).into_iter()).any(|payer| self.charge(payer, need))
    }

    /// Who could pay for `row`. In repair that is any member that has used one of its owners.
    fn payers(&self, member: Option<MemberId>, row: &Row) -> Vec<Payer> {
        let accounts = charged(self.shelf, row).into_iter();
        let uses = accounts.flat_map(|account| self.owners.payers(account));
        let mut payers: Vec<Payer> = uses.map(|used| Some(used.member)).collect();
        payers.retain(|payer| member.is_none() || *payer == member);
        if payers.is_empty() {
            payers.push(None);
        }
        payers
    }

    fn charge(&mut self, payer: Payer, need: &Need) -> bool {
        let taken = self.taken.get(&payer).copied().unwrap_or(0);
        let room = self.room(payer).saturating_sub(taken);
        let tab = self.tabs.entry(payer).or_default();
        let Need::Bytes(cost) = *need else {
            return room >= tab.refused.max(Charge::ITEM);
        };
        let fits = cost <= room;
        self.is_in_doubt |= fits && cost + tab.pending > room;
        if self.shelf == Shelf::Blocks {
            tab.refused = if fits { 0 } else { cost };
        }
        if fits {
            self.taken.insert(payer, taken + cost);
        }
        fits
    }

    fn room(&mut self, payer: Payer) -> u64 {
        if let Some(room) = self.rooms.get(&payer) {
            return *room;
        }
        let accounts: Vec<Account> = match payer {
            Some(member) => self.owners.accounts_of(member).collect(),
            None => (self.charges.keys().copied())
                .filter(|account| self.owners.payers(*account).is_empty())
                .collect(),
        };
        let (mut live, mut released, mut records) = (0, 0, 0);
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
        if self.shelf == Shelf::Records {
            room = room.max((RECORD_ALLOWANCE + self.limit / 8).saturating_sub(records));
        }
        self.rooms.insert(payer, room);
        room
    }
}
