//! Sharing out an upload's forwarding among the holders, by what their uplinks can carry.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::SPEED_TEST_BYTES;
use dhtfs_rpc::{PathKind, Request};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use tokio::time::{Instant, timeout};

use crate::ring::nodes::Nodes;
use crate::ring::peer_stats::Condition;

/// The smallest window of bytes under way. It keeps the uplink busy while the largest blocks are
/// being passed on, and at 0.4 Mbit/s still leaves within the time that a node allows a request.
const MIN_WINDOW_BYTES: usize = 12 << 20;
/// The window grows while requests take less than `QUICK`, and shrinks when they take over `SLOW`.
const QUICK: Duration = Duration::from_secs(1);
const SLOW: Duration = Duration::from_secs(3);
/// A smaller upload is over before a speed test would pay.
const MIN_TESTED_BYTES: usize = 256 << 10;
const MAX_TESTED_NODES: usize = 16;
/// Differences below `MIN_TEST_TIME` are noise. A node that takes over `MAX_TEST_TIME` is known to be
/// slow, and is not waited for.
const MIN_TEST_TIME: Duration = Duration::from_millis(20);
const MAX_TEST_TIME: Duration = Duration::from_secs(1);
/// A node that is this many times slower than another holder forwards nothing. Its full uplink would
/// delay its acknowledgements, and so cost more in what it receives than it gains.
const MAX_SLOWDOWN: u32 = 4;
/// What a node counts for that was not tested.
const ASSUMED_TEST_TIME: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Uplinks {
    /// How long each node took over the speed test.
    test_times: OnceCell<BTreeMap<NodeId, Duration>>,
    offered: AtomicUsize,
    state: Mutex<State>,
    /// Keeps the requests in order.
    turn: tokio::sync::Mutex<()>,
    freed: Notify,
}

#[derive(Default)]
struct State {
    in_flight: usize,
    /// What the window has beyond its minimum.
    growth: usize,
    /// The bytes that each node has yet to pass on.
    loads: BTreeMap<NodeId, usize>,
}

/// A request's place in the window, until it is dropped.
pub(crate) struct Assignment<'a> {
    pub node: Arc<Member>,
    uplinks: &'a Uplinks,
    bytes: usize,
    work: usize,
    began: Instant,
}

impl Uplinks {
    /// Waits until `bytes` more may be sent, and picks the one of `holders` that should have passed
    /// them on to the rest soonest. The choice is made late, so that it follows the lines as they are.
    pub async fn assign(
        &self,
        nodes: &Nodes,
        holders: &[Arc<Member>],
        bytes: usize,
    ) -> Option<Assignment<'_>> {
        let _turn = self.turn.lock().await;
        if self.offered.fetch_add(bytes, Relaxed) + bytes >= MIN_TESTED_BYTES && holders.len() > 1 {
            self.test_times.get_or_init(|| test_speeds(nodes)).await;
        }
        while !self.state.lock().has_room() {
            self.freed.notified().await;
        }
        let work: usize = bytes * holders.len().saturating_sub(1);
        let state: &mut State = &mut self.state.lock();
        let tested = |node: &Arc<Member>| {
            let time: Option<&Duration> =
                self.test_times.get().and_then(|times| times.get(&node.id));
            time.copied().unwrap_or(ASSUMED_TEST_TIME)
        };
        let best: Duration = holders.iter().map(tested).min()?;
        let cost = |node: &&Arc<Member>| {
            let load: usize = state.loads.get(&node.id).copied().unwrap_or(0) + work;
            (
                nodes.health.condition(node) > Condition::Unheard,
                tested(node) > best * MAX_SLOWDOWN,
                tested(node).as_micros() * load as u128,
            )
        };
        let node: Arc<Member> = Arc::clone(holders.iter().min_by_key(cost)?);
        state.in_flight += bytes;
        *state.loads.entry(node.id).or_default() += work;
        Some(Assignment {
            node,
            uplinks: self,
            bytes,
            work,
            began: Instant::now(),
        })
    }
}

impl State {
    fn has_room(&self) -> bool {
        self.in_flight < MIN_WINDOW_BYTES + self.growth
    }
}

impl Drop for Assignment<'_> {
    fn drop(&mut self) {
        let state: &mut State = &mut self.uplinks.state.lock();
        if self.began.elapsed() < QUICK && !state.has_room() {
            state.growth += self.bytes;
        } else if self.began.elapsed() > SLOW {
            state.growth = state.growth.saturating_sub(self.bytes);
        }
        state.in_flight -= self.bytes;
        *state.loads.entry(self.node.id).or_default() -= self.work;
        self.uplinks.freed.notify_one();
    }
}

/// Times the nodes' uplinks, all at once and before the upload fills any queue.
async fn test_speeds(nodes: &Nodes) -> BTreeMap<NodeId, Duration> {
    let test = async |node: Arc<Member>| {
        nodes
            .health
            .path_to(&node)
            .await
            .filter(|path| *path > PathKind::Local)?;
        let began: Instant = Instant::now() + nodes.health.round_trip(&node);
        let call = nodes.call(&node, Request::SpeedTest, Vec::new(), |reply| {
            (reply.bodies.first())
                .filter(|body| body.len() == SPEED_TEST_BYTES)
                .map(drop)
        });
        let time: Duration = match timeout(MAX_TEST_TIME, call).await {
            Ok(answer) => answer.ok().map(|()| began.elapsed().max(MIN_TEST_TIME))?,
            Err(_) => 2 * MAX_TEST_TIME,
        };
        Some((node.id, time))
    };
    let mut members: Vec<Arc<Member>> = nodes.view().members();
    members.truncate(MAX_TESTED_NODES);
    members.retain(|node| nodes.health.condition(node) == Condition::Answering);
    join_all(members.into_iter().map(test))
        .await
        .into_iter()
        .flatten()
        .collect()
}
