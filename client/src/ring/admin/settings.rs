//! Reading and changing the settings that all nodes of a ring share.

use std::sync::Arc;

use dhtfs_certs::Authority;
use dhtfs_chord::Member;
use dhtfs_rpc::{CallError, RingSettings};
use futures::{StreamExt, stream};

use crate::error::Result;
use crate::ring::Ring;
use crate::ring::nodes::{FAN_OUT, settings_of};

/// What each node answered when it was asked for the settings, or handed them.
pub type SettingsAnswers = Vec<(Member, Result<(), CallError>)>;

impl Ring {
    /// The newest settings that this client has heard of, if they were ever changed.
    pub fn settings(&self) -> Option<RingSettings> {
        self.nodes.settings()
    }

    /// Asks every node for its settings, and goes by the newest.
    pub fn refresh_settings(&self) -> Result<SettingsAnswers> {
        self.runtime.block_on(self.nodes.refresh())?;
        Ok(self.exchange_settings(None))
    }

    /// Signs settings with `copies` that outrank the known ones, and hands them to every node. The
    /// nodes that take them pass them on to the rest.
    pub fn set_copies(&self, authority: &Authority, copies: u8) -> SettingsAnswers {
        let next: RingSettings = match self.settings() {
            Some(current) => current.changed(authority, copies),
            None => RingSettings::new(authority, 1, copies, self.copies() as u8),
        };
        self.exchange_settings(Some(next))
    }

    fn exchange_settings(&self, ours: Option<RingSettings>) -> SettingsAnswers {
        let exchange = async |member: Member| {
            let node: Arc<Member> = Arc::new(member.clone());
            let theirs = settings_of(&self.nodes.health, &node, ours.clone()).await;
            (member, theirs.map(|theirs| self.nodes.follow(theirs)))
        };
        let answers = stream::iter(self.members()).map(exchange).buffered(FAN_OUT);
        self.runtime.block_on(answers.collect())
    }
}
