//! `dhtfs key lock` and `dhtfs key unlock`. Both work while the ring is down.

use std::path::{Path, PathBuf};

use dhtfs_certs::Credentials;
use dhtfs_chord::MemberState;
use dhtfs_client::internal::RecoveryKit;
use dhtfs_client::{Error, ReviewOptions};
use dhtfs_rpc::node_id;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::kit::{GivenKit, is_dash};
use crate::output::progress::Bar;
use crate::output::reviews;
use crate::session::Session;

pub const WHAT_IS_LOCKED: &str = "this home uploads and reads, but needs --kit FILE to remove, prune, publish, invite or revoke; keep the kit and its passphrase off this machine";

pub fn lock(path: PathBuf, context: &Context) -> Result<(), Failure> {
    let given: GivenKit = GivenKit::new(path);
    let kit: &RecoveryKit = given.open()?;
    let root: &Path = context.home.root();
    // Announcing the device first syncs the catalog, which shows whether a home that is locked
    // already can keep its device. Locking goes on if this fails.
    let is_reached: bool = kit.conflicts_with(root).is_ok_and(|conflicts| !conflicts)
        && Session::open(context).is_ok_and(|session| {
            matches!(session.announce_device(), Ok(()) | Err(Error::NeedsKit))
        });
    let is_new: bool = kit.lock(root)?;
    if is_new && !(is_reached && announce(context).is_ok()) {
        context
            .output
            .note("the ring does not answer; it will be told with the next upload");
    }
    warn_of_gaps(&given.path, context)?;
    context.output.note(WHAT_IS_LOCKED);
    let text: &str = if is_new { "locked" } else { "locked already" };
    context
        .output
        .result(&json!({ "locked": true, "changed": is_new }), text)
}

pub fn unlock(path: PathBuf, context: &Context) -> Result<(), Failure> {
    let given: GivenKit = GivenKit::new(path);
    let was_locked: bool = given.open()?.unlock(context.home.root())?;
    if was_locked && let Err(cause) = accept_ordinary(context) {
        context.output.warn(format!(
            "the versions from the time of the lock are not yet accepted: {cause}"
        ));
    }
    let text: &str = if was_locked {
        "unlocked"
    } else {
        "this home is not locked"
    };
    context
        .output
        .result(&json!({ "locked": false, "changed": was_locked }), text)
}

fn announce(context: &Context) -> Result<(), Failure> {
    Ok(Session::open(context)?.announce_device()?)
}

/// Later uploads of this home would make the pending versions look out of order.
fn accept_ordinary(context: &Context) -> Result<(), Failure> {
    let session: Session = Session::open(context)?;
    session.announce_device()?;
    let bar: Bar = Bar::new(context.output, "checking");
    reviews::report(
        &session.review(&ReviewOptions::default(), &bar)?,
        context.output,
    );
    Ok(())
}

/// Names what the lock does not protect from whoever takes over this machine.
fn warn_of_gaps(kit: &Path, context: &Context) -> Result<(), Failure> {
    let credentials: Credentials = context.home.credentials()?;
    let peers = context.home.peers().unwrap_or_default().into_iter();
    let mut others = peers.filter(|it| it.id != node_id(credentials.id()));
    if !others.any(|it| it.standing == MemberState::Active) {
        context.output.warn("the ring's only node is on this machine, and no lock keeps its files from being deleted; add another with `dhtfs invite --kit FILE`");
    }
    let inside = kit
        .canonicalize()
        .ok()
        .zip(context.home.root().canonicalize().ok());
    if !is_dash(kit) && inside.is_some_and(|(kit, home)| kit.starts_with(home)) {
        context.output.warn("the kit lies inside this home, and is now the only way to delete or to recover; move it to another machine");
    }
    Ok(())
}
