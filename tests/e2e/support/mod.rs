//! What the tests share: processes, rings, file systems and a browser.

pub mod awkward;
pub mod browser;
pub mod cluster;
pub mod devtools;
pub mod process;
pub mod volumes;
