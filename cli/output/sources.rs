//! Writing a version as a `SOURCE` that leads back to it.

use std::collections::HashSet;
use std::ffi::OsString;

use dhtfs_client::Version;

use super::describe::{inner_path, shown};

/// The owner's names, of which one may look like another's version.
pub struct Sources(HashSet<OsString>);

impl Sources {
    pub fn among(versions: &[Version]) -> Self {
        Self(versions.iter().map(|it| it.name().to_owned()).collect())
    }

    /// `NAME@VERSION/path`, for a terminal.
    pub fn of(&self, version: &Version, path: &[u8]) -> String {
        let mut label: String = version.label();
        let mut source: OsString = version.title();
        while self.0.contains(&source) {
            label.insert(0, '0');
            source = version.name().to_owned();
            source.push(format!("@{label}"));
        }
        if !path.is_empty() {
            source.extend(["/".as_ref(), inner_path(path)]);
        }
        shown(source)
    }
}
