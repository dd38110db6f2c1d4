//! Looking for what ransomware leaves among a locked home's new versions, which nobody may review
//! for months.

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

/// The title of the first of `stored` that is a near-total rewrite of the version before it.
///
/// Opening a session cannot be cancelled, so the search has a thread and a runtime of its own. After
/// `timeout` they are left to end with the process.
pub fn first_rewrite(
    context: &Context,
    stored: Vec<Stored>,
    timeout: Duration,
) -> Result<Option<OsString>, Failure> {
    let own: Context = Context::new(context.home.clone(), context.output, None)?;
    let (sender, receiver) = mpsc::channel::<Result<Option<OsString>, Failure>>();
    thread::Builder::new()
        .spawn(move || {
            let _ = sender.send(search(&own, &stored));
            own.close();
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

fn search(context: &Context, stored: &[Stored]) -> Result<Option<OsString>, Failure> {
    let session: Session = Session::open_for_files(context)?;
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
