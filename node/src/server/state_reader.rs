//! Reading what a node kept in its home, as it starts.

use std::path::Path;

use dhtfs_certs::{Credentials, Role};
use dhtfs_chord::Member;
use dhtfs_rpc::{StateError, load_state, save_state};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::safety::SafetyState;
use crate::{LastRun, Memory, Paths};

/// The node's memory, and whether it has lost its list of the ring's members. Call it before the
/// store is opened, which would replace a missing checkpoint and so hide that the store was lost.
pub(super) fn load_memory(
    paths: &Paths,
    last: Option<LastRun>,
    credentials: &Credentials,
) -> Result<(Memory, bool), StateError> {
    let members: Option<Vec<Member>> = tolerating_damage(paths.load_peers().map(Some))?;
    // Only a founder starts with no list: every other node is given one as it joins.
    let is_founder: bool = credentials.role() == Role::Admin;
    let is_lost: bool = (members.as_ref()).is_none_or(|members| members.is_empty() && !is_founder);
    if is_lost {
        tracing::warn!(
            "this node cannot find its ring, and waits for another node to call; if none does, \
             `dhtfs status` says what to do"
        );
    }
    let has_lost_store: bool =
        last.as_ref().is_some_and(LastRun::may_have_stored) && !paths.checkpoint().exists();
    let safety: Option<SafetyState> = tolerating_damage(load_state(&paths.safety()))?;
    let (me, retired) = last.map(|last| (last.member, last.retired)).unzip();
    let memory: Memory = Memory {
        me,
        members: members.unwrap_or_default(),
        retired: retired.unwrap_or_default(),
        safety: safety.or_else(|| has_lost_store.then(SafetyState::after_store_loss)),
        ring_settings: tolerating_damage(load_state(&paths.ring_settings()))?,
    };
    Ok((memory, is_lost))
}

/// For files whose contents the node can choose anew, or is told again by the others.
pub(super) fn tolerating_damage<T>(
    loaded: Result<Option<T>, StateError>,
) -> Result<Option<T>, StateError> {
    match loaded {
        Err(StateError::Damaged(path)) => {
            tracing::warn!(?path, "starting without a file that is damaged");
            Ok(None)
        }
        other => other,
    }
}

/// Loads a list that is saved only when it grows. A damaged one is emptied, or it would stay
/// damaged.
pub(super) fn load_list<T: Serialize + DeserializeOwned>(
    path: &Path,
) -> Result<Vec<T>, StateError> {
    let loaded: Result<Option<Vec<T>>, StateError> = load_state(path);
    if let Err(StateError::Damaged(_)) = loaded {
        // A node on a full disk must still start.
        let _ = save_state(path, &Vec::<T>::new());
    }
    Ok(tolerating_damage(loaded)?.unwrap_or_default())
}
