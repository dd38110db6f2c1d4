//! `dhtfs key import`.

use std::fs::File;
use std::path::{Path, PathBuf};

use dhtfs_certs::{Credentials, Role};
use dhtfs_chord::{Address, Member, MemberState};
use dhtfs_client::Error;
use dhtfs_client::internal::{Membership, RecoveryKit};
use dhtfs_home::{Home, Lock};
use dhtfs_node::{JoinError, LastRun, Paths, is_sole_member};
use serde_json::json;

use crate::commands::join::list_members;
use crate::context::Context;
use crate::failure::Failure;
use crate::kit::read;
use crate::passphrase;
use crate::session::Session;

pub fn import(
    path: &Path,
    peer: Option<Address>,
    locked: bool,
    context: &Context,
) -> Result<(), Failure> {
    let mut kit = RecoveryKit::open(&read(path)?, || passphrase::obtain(false))?;
    if let Some(peer) = &peer {
        kit.add_members(list_members(peer, &kit.credentials()?, context)?);
    }
    let home: &Home = &context.home;
    if kit.conflicts_with(home.root())? {
        set_aside_unused_owner(&kit, context)?;
    }
    let is_new_node: bool = peer.is_none() && fit_to_ring_of_one(&mut kit, home)?;
    let membership: Membership = if locked {
        kit.install_locked(home.root())?
    } else {
        kit.install(home.root())?
    };

    let output = context.output;
    if membership == Membership::Other {
        output.warn("this home stays in its own ring, which is not the kit's; to reach that one, import into a new --home");
    }
    if is_new_node {
        output.note("this home's node keeps its files under a new id; make a new kit with `dhtfs key export FILE`, and have any clients run `dhtfs join TICKET` again");
    }
    output.note("this home now acts for the kit's owner; `dhtfs ls` lists the files (if no node answers, import again with --peer ADDR)");
    if locked {
        output.note(super::lock::WHAT_IS_LOCKED);
    }
    let document = json!({ "joined": matches!(membership, Membership::Client | Membership::Keeper), "authority": membership == Membership::Keeper, "locked": locked });
    if output.is_json {
        output.json(&document)
    } else {
        Ok(())
    }
}

/// Makes way for `kit` in a home whose owner has stored nothing, as after an export in a new home.
/// A ring that only this home is in, and that holds nothing, makes way too. Nothing is deleted.
fn set_aside_unused_owner(kit: &RecoveryKit, context: &Context) -> Result<(), Failure> {
    let home: &Home = &context.home;
    if !Session::open(context).is_ok_and(|session| session.is_owner_unused().unwrap_or(false)) {
        return Err(Error::OtherOwner {
            home: home.root().into(),
        }
        .into());
    }
    let credentials: Credentials = home.credentials()?;
    let paths: Paths = home.paths();
    let store_lock: Option<File> = home.try_lock(Lock::Store)?;
    let _membership_lock: File = home.keyring().lock()?;
    let leaves_ring: bool = credentials.ring() != kit.credentials()?.ring()
        && !paths.may_hold_data()
        && is_sole_member(&home.keyring(), &paths, &credentials)?;
    if leaves_ring && store_lock.is_none() {
        return Err(JoinError::NodeIsRunning.into());
    }
    let aside: PathBuf = home.set_owner_aside(leaves_ring)?;
    context.output.warn(format!(
        "this home had another owner with nothing stored, which is moved to {aside:?}; a kit that \
         was made of that owner restores none of this home's files"
    ));
    Ok(())
}

/// Prepares `kit` for a home whose node is its ring's only one, and says whether the import will
/// give that node a new id.
///
/// The kit's one node is then this home's own, perhaps under an id that was lost with its
/// credentials. Taken for a second member, it would never answer, and no write would reach a
/// majority.
fn fit_to_ring_of_one(kit: &mut RecoveryKit, home: &Home) -> Result<bool, Failure> {
    if !home.paths().is_only_node() {
        return Ok(false);
    }
    // The ring may have had more nodes when the kit was made.
    let peers: Vec<Member> = home.peers()?;
    let last: Option<LastRun> = home.last_run()?;
    let has_left = |node: &Member| node.standing == MemberState::Left;
    let is_gone = |node: &Member| {
        has_left(node)
            || (peers.iter()).any(|peer| peer.id == node.id && has_left(peer))
            || last.as_ref().is_some_and(|last| last.has_retired(node.id))
    };
    if kit.members().iter().filter(|node| !is_gone(node)).count() > 1 {
        return Ok(false);
    }
    match home.keyring().credentials()? {
        // Only a founder is a ring's only node without having been told of others.
        Some(own) if own.role() != Role::Admin => Ok(false),
        Some(_) => {
            kit.forget_members();
            Ok(false)
        }
        None if !kit.has_authority() => Err(Failure::other(
            "this home has the ring's only node, and the kit lacks the key that could admit it \
             again; import the founder's kit, or run `dhtfs init`, which keeps the files",
        )),
        None if home.is_locked(Lock::Store)? => Err(JoinError::NodeIsRunning.into()),
        None => {
            kit.forget_members();
            Ok(true)
        }
    }
}
