//! What a run reads from the catalog in its own process, and not through another run of dhtfs.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use dhtfs_client::Version;

use super::state::Stored;
use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{label, rounded};
use crate::session::Session;

/// Does `work` in a new session.
///
/// Opening one cannot be cancelled, so it has a thread and a runtime of its own. After `timeout`
/// they are left to end with the process.
pub fn with_timeout<T: Send + 'static>(
    context: &Context,
    timeout: Duration,
    work: impl FnOnce(&Session) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let own: Context = Context::new(context.home.clone(), context.output, None)?;
    let (sender, receiver) = mpsc::channel::<Result<T, Failure>>();
    thread::Builder::new()
        .spawn(move || {
            let result: Result<T, Failure> = Session::open_for_files(&own).and_then(|it| work(&it));
            own.close();
            let _ = sender.send(result);
        })
        .map_err(|cause| Failure::other(format!("cannot start a thread: {cause}")))?;
    match receiver.recv_timeout(timeout) {
        Ok(found) => found,
        Err(RecvTimeoutError::Timeout) => Err(Failure::other(format!(
            "it was given up after {}; see the job's timeout",
            rounded(timeout)
        ))),
        Err(RecvTimeoutError::Disconnected) => Err(Failure::other("it ended with no result")),
    }
}

/// For each name, the title of its first version that is a near-total rewrite of the one before it, among
/// `stored` and those that no run has looked at, as after a kill. It returns `compared` raised past all of them.
pub fn find_rewrites(
    session: &Session,
    stored: &[Stored],
    mut compared: BTreeMap<String, u64>,
) -> Result<(Vec<OsString>, BTreeMap<String, u64>), Failure> {
    let mut titles: Vec<OsString> = Vec::new();
    let versions: Vec<Version> = session.versions(None)?;
    for new in stored {
        let seen: &mut u64 = compared.entry(new.name.clone()).or_default();
        let is_due = |it: &&Version| {
            let is_unseen: bool =
                it.is_pending() && it.counter() > *seen && it.host().to_string_lossy() == new.host;
            it.name().to_string_lossy() == new.name && (is_unseen || label(it) == new.version)
        };
        let due: Vec<&Version> = versions.iter().filter(is_due).collect();
        let mut found: Option<OsString> = None;
        for version in due {
            if found.is_none() && session.is_rewrite(version, &())? {
                found = Some(version.title());
            }
            // Only up to this run's own, so that junk with a huge counter hides no later version.
            if label(version) == new.version {
                *seen = version.counter();
            }
        }
        titles.extend(found);
    }
    Ok((titles, compared))
}
