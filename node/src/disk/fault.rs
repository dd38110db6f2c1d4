//! What can be wrong with a node's disk.

use std::fmt;

use dhtfs_rpc::Refusal;
use dhtfs_storage::Error as StoreError;

/// Why a node cannot store anything. A full disk is no fault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskFault {
    /// How the disk fails.
    pub kind: FaultKind,
    /// The file and the system's answer. It is empty for a stall.
    pub detail: String,
}

/// How a disk fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// Calls to it do not return, as on a frozen file system.
    Stalled,
    /// Reads or writes fail, so its copies cannot be counted on.
    Io,
    /// It can be read, but refuses writes.
    ReadOnly,
}

impl DiskFault {
    pub(super) const STALLED: Self = Self {
        kind: FaultKind::Stalled,
        detail: String::new(),
    };

    /// The fault that a failed probe shows.
    pub(super) fn of(error: &StoreError) -> Self {
        let kind = if error.is_read_only() {
            FaultKind::ReadOnly
        } else {
            FaultKind::Io
        };
        let detail = error.to_string();
        Self { kind, detail }
    }

    pub(crate) fn refusal(&self) -> Refusal {
        Refusal::Disk(match self.kind {
            FaultKind::Stalled => "it does not answer".to_owned(),
            FaultKind::Io | FaultKind::ReadOnly => self.detail.clone(),
        })
    }
}

impl fmt::Display for DiskFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            FaultKind::Stalled => write!(f, "its disk does not answer"),
            FaultKind::Io => write!(f, "its disk fails: {}", self.detail),
            FaultKind::ReadOnly => write!(f, "its disk is read-only: {}", self.detail),
        }
    }
}
