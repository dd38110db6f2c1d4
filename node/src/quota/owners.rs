//! Which members have used which owners on this node, so that it knows whose quota a claim is on.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use dhtfs_certs::{MemberId, PublicKey};
use dhtfs_rpc::limits::{MAX_BATCH_ITEMS, MAX_OWNERS_PER_MEMBER, MAX_USES};
use dhtfs_rpc::{Use, record_address, save_state};
use dhtfs_storage::{Account, Keyspace, Row};

/// The table of members and their owners. It is kept with or without a quota, since repair passes
/// it on to nodes that may have one.
#[derive(Default)]
pub(crate) struct Owners {
    uses: BTreeSet<Use>,
    subjects: BTreeMap<Account, Vec<Use>>,
    /// A simulated node has none.
    file: Option<PathBuf>,
    is_unsaved: bool,
}

impl Owners {
    /// Those that were read from `file`, to be saved there from now on.
    pub(crate) fn restore(file: PathBuf, uses: Vec<Use>) -> Self {
        let mut owners = Self::default();
        owners.record_uses(uses);
        owners.file = Some(file);
        owners
    }

    /// Takes in `uses`, and says whether all were within their members' number of owners. It may
    /// block on the disk.
    pub(crate) fn record_uses(&mut self, uses: impl IntoIterator<Item = Use>) -> bool {
        let mut within = true;
        for used in uses {
            if self.uses.contains(&used) {
                continue;
            }
            if self.of(used.member).count() >= MAX_OWNERS_PER_MEMBER {
                within = false;
            } else if self.uses.len() < MAX_USES {
                self.uses.insert(used);
                for account in accounts(used.owner) {
                    self.subjects.entry(account).or_default().push(used);
                }
                self.is_unsaved = true;
            }
        }
        if let Some(file) = self.file.as_ref().filter(|_| self.is_unsaved) {
            // Releases must work on a full disk, so a failure only means another try next time.
            let saved = save_state(file, &self.uses);
            self.is_unsaved = saved
                .inspect_err(|cause| tracing::debug!(%cause, "cannot save the members' owners"))
                .is_err();
        }
        within
    }

    /// The accounts that `member` is charged for.
    pub(crate) fn accounts_of(&self, member: MemberId) -> impl Iterator<Item = Account> {
        self.of(member).flat_map(|used| accounts(used.owner))
    }

    /// The members that are charged for `account`.
    pub(crate) fn subjects(&self, account: Account) -> &[Use] {
        self.subjects.get(&account).map_or(&[], Vec::as_slice)
    }

    /// The uses of the owners of `rows`, to send along with an offer.
    pub(crate) fn behind(&self, keyspace: Keyspace, rows: &[Row]) -> Vec<Use> {
        let accounts: BTreeSet<_> = rows.iter().flat_map(|row| charged(keyspace, row)).collect();
        let uses = accounts.into_iter().flat_map(|it| self.subjects(it));
        uses.copied().take(MAX_BATCH_ITEMS).collect()
    }

    fn of(&self, member: MemberId) -> impl Iterator<Item = &Use> {
        let with = |byte| Use {
            member,
            owner: [byte; 32],
        };
        self.uses.range(with(0)..=with(0xff))
    }
}

/// The accounts for which `row` is live.
pub(crate) fn charged(keyspace: Keyspace, row: &Row) -> Vec<Account> {
    match keyspace {
        Keyspace::Records => vec![Account::Address(row.id.address())],
        Keyspace::Blocks => {
            let live = row.claims.iter().filter(|claim| claim.is_live());
            live.map(|claim| Account::Owner(claim.owner)).collect()
        }
    }
}

fn accounts(owner: [u8; 32]) -> [Account; 2] {
    let address = record_address(PublicKey(owner));
    [Account::Owner(owner), Account::Address(address)]
}
