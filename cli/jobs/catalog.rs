//! What a run reads from the catalog in its own process, and not through another run of dhtfs.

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

/// The title of the first of `stored` that is a near-total rewrite of the version before it.
pub fn first_rewrite(session: &Session, stored: &[Stored]) -> Result<Option<OsString>, Failure> {
    let is_new = |version: &&Version| {
        (stored.iter())
            .any(|it| it.name == version.name().to_string_lossy() && it.version == label(version))
    };
    for version in session.versions(None)?.iter().filter(is_new) {
        if session.is_rewrite(version, &())? {
            return Ok(Some(version.title()));
        }
    }
    Ok(None)
}
