//! Putting what is wrong with the disk into the protocol's terms.

use dhtfs_rpc::{DiskFault, FaultKind, Refusal};
use dhtfs_storage::Error as StoreError;

pub(super) const STALLED: DiskFault = DiskFault {
    kind: FaultKind::Stalled,
    detail: String::new(),
};

/// The fault that a failed probe shows.
pub(super) fn fault_of(error: &StoreError) -> DiskFault {
    let kind = if error.is_read_only() {
        FaultKind::ReadOnly
    } else {
        FaultKind::Io
    };
    let detail = error.to_string();
    DiskFault { kind, detail }
}

/// The answer to a request that `fault` keeps the node from carrying out.
pub(crate) fn refusal(fault: DiskFault) -> Refusal {
    Refusal::Disk(match fault.kind {
        FaultKind::Stalled => "it does not answer".to_owned(),
        FaultKind::Io | FaultKind::ReadOnly => fault.detail,
    })
}
