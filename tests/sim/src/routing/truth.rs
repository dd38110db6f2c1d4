//! The right answers, from a sorted table of positions that no node sees.

use std::collections::BTreeMap;

use dhtfs_chord::{Id, Member, NodeId};

#[derive(Default)]
pub(super) struct Truth(BTreeMap<Id, NodeId>);

impl Truth {
    pub fn add(&mut self, member: &Member) {
        let positions = member.positions().into_iter();
        self.0.extend(positions.map(|at| (at, member.id)));
    }

    pub fn remove(&mut self, member: &Member) {
        for position in member.positions() {
            self.0.remove(&position);
        }
    }

    /// Every position once, starting with the successor of `key`.
    pub fn from(&self, key: Id) -> impl Iterator<Item = (Id, NodeId)> {
        let around = self.0.range(key..).chain(self.0.range(..key));
        around.map(|(position, node)| (*position, *node))
    }

    pub fn successor(&self, key: Id) -> Option<(Id, NodeId)> {
        self.from(key).next()
    }
}

impl<M: std::ops::Deref<Target = Member>> FromIterator<M> for Truth {
    fn from_iter<I: IntoIterator<Item = M>>(members: I) -> Truth {
        let mut truth = Truth::default();
        members.into_iter().for_each(|member| truth.add(&member));
        truth
    }
}
