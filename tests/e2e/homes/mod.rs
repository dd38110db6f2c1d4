//! Kits, tickets and homes as people keep them: misplaced, copied, damaged and on odd disks.

mod disks;
mod kits;
mod mocks;
mod state;
mod tickets;

use crate::backup::recovery::{PASSPHRASE, export, key};
use crate::support::cluster::*;

/// Stores the name `file`.
fn store(home: &Home) {
    home.write("file", b"bytes");
    home.ok(&["upload", "file"]);
}
