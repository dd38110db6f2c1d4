//! The name of a device in records and claims.

use std::fmt;

use data_encoding::HEXLOWER;
use dhtfs_certs::SecretKey;
use serde::{Deserialize, Serialize};

/// The public key of one home that acts for an owner.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DeviceId(pub(crate) [u8; 32]);

impl DeviceId {
    pub(crate) fn of(key: &SecretKey) -> Self {
        Self(key.public().0)
    }
}

impl fmt::Display for DeviceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl fmt::Debug for DeviceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
