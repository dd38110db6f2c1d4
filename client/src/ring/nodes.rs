//! Finding nodes and calling them: the state that all of a client's transfers share.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_chord::{Address, Id, Member, Route, Router, Settings};
use dhtfs_rpc::limits::RECORD_COPIES;
use dhtfs_rpc::{
    CallError, Network, Refusal, Reply, Request, Response, RingHost, RingSettings, dialable,
    is_relay_only,
};
use dhtfs_storage::BlockId;
use futures::StreamExt;
use futures::future::join;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::peer_stats::Health;
use super::throttle::Throttle;
use super::view::{RingView, key};
use crate::error::{Error, RingError};

/// After each such pause, twice as many seeds are asked.
const SEED_STAGGER: Duration = Duration::from_millis(60);
const CONNECT_DEADLINE: Duration = Duration::from_secs(8);
/// Added to that where a host name has to be looked up first.
const RESOLVE_DEADLINE: Duration = Duration::from_secs(12);
/// The addresses that an error names.
const MAX_NAMED: usize = 5;
/// The nodes that one operation calls at once.
pub(super) const FAN_OUT: usize = 64;

type Warn = Arc<dyn Fn(&Error) + Send + Sync>;

pub(super) struct Nodes {
    /// The copies in the credentials, which hold until there are settings.
    first_copies: usize,
    settings: Mutex<Option<RingSettings>>,
    pub health: Health,
    pub upload: Throttle,
    pub download: Throttle,
    pub warn: Mutex<Warn>,
    router: Arc<Router>,
    view: Mutex<Arc<RingView>>,
}

impl Nodes {
    pub async fn connect(
        network: Arc<dyn Network>,
        seeds: Vec<Member>,
        copies: usize,
    ) -> Result<Self, RingError> {
        let health = Health::new(network);
        let seeds: Vec<_> = seeds.into_iter().map(Arc::new).collect();
        // Most commands go on to ask the catalog's holders, which in a small ring are these seeds.
        // Probing them now overlaps their handshakes with the first request.
        for seed in seeds.iter().take(RECORD_COPIES).skip(1) {
            health.condition(seed);
        }
        let (first, view, heard) = first_view(&health, &seeds).await?;
        // Lookups start at the node that is known to be up.
        let mut entries = view.everyone();
        entries.sort_by_key(|member| member.id != first.id);
        let host = Arc::new(RingHost::new(Arc::new(health.clone())));
        let nodes: Self = Self {
            first_copies: copies,
            settings: Mutex::default(),
            health,
            upload: Throttle::default(),
            download: Throttle::default(),
            warn: Mutex::new(Arc::new(|problem| tracing::warn!("{problem}"))),
            router: Arc::new(Router::new(host, entries, Settings::for_copies(copies))),
            view: Mutex::new(Arc::new(view)),
        };
        nodes.follow(heard);
        Ok(nodes)
    }

    /// How many copies of each block the ring keeps.
    pub fn copies(&self) -> usize {
        (self.settings.lock().as_ref()).map_or(self.first_copies, |it| it.copies.into())
    }

    pub fn settings(&self) -> Option<RingSettings> {
        self.settings.lock().clone()
    }

    /// Goes by `heard` from now on, if they are newer and the ring's authority signed them.
    pub fn follow(&self, heard: Option<RingSettings>) {
        if let Some((heard, ring)) = heard.zip(self.health.authority()) {
            heard.merge_into(&mut self.settings.lock(), ring);
        }
    }

    /// Tells the user of a problem that stops nothing. The callback runs outside the lock.
    pub fn warn(&self, problem: &Error) {
        let warn: Warn = Arc::clone(&self.warn.lock());
        warn(problem);
    }

    pub fn view(&self) -> Arc<RingView> {
        Arc::clone(&self.view.lock())
    }

    /// Asks for the members again.
    pub async fn refresh(&self) -> Result<Arc<RingView>, RingError> {
        let mut seeds = self.view().everyone();
        seeds.sort_by_cached_key(|node| self.health.condition(node));
        let (_, view, heard) = first_view(&self.health, &seeds).await?;
        self.follow(heard);
        let view = Arc::new(view);
        *self.view.lock() = Arc::clone(&view);
        Ok(view)
    }

    /// Adds the members that `node` knows, and says how many there are then.
    pub async fn learn_from(&self, node: &Arc<Member>) -> Result<usize, CallError> {
        self.learn(members_of(&self.health, node).await?.iter());
        Ok(self.view().len())
    }

    /// The nodes from the successor of `id` on. If the ring does not say soon, the members'
    /// positions do: a wrong guess costs time only, as any node places blocks and reads search on.
    pub async fn route(&self, id: BlockId) -> Vec<(Id, Arc<Member>)> {
        let router = Arc::clone(&self.router);
        let mut lookup = Box::pin(async move { router.route(key(id)).await });
        match timeout(2 * self.health.hedge_timeout(), &mut lookup).await {
            Ok(Ok(mut route)) => {
                self.learn(route.nodes.iter().map(|(_, member)| member));
                route.nodes.retain(|(_, member)| !is_relay_only(member));
                return route.nodes;
            }
            Ok(Err(cause)) => tracing::debug!(%id, %cause, "a lookup failed"),
            // Left to finish, it fills the cache for the next block.
            Err(_) => drop(tokio::spawn(lookup)),
        }
        self.view().order(id)
    }

    pub async fn lookup(&self, key: Id) -> Result<Route, RingError> {
        let found = self.router.lookup(key).await;
        found.map_err(|cause| RingError::Lookup {
            key,
            cause: cause.to_string(),
        })
    }

    /// Drops the cached route of `id`.
    pub fn forget(&self, id: BlockId) {
        self.router.forget(key(id));
    }

    /// Calls `node`. `read` takes the reply apart, and gives `None` if it does not fit the request.
    pub async fn call<T>(
        &self,
        node: &Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
        read: impl FnOnce(Reply) -> Option<T>,
    ) -> Result<T, CallError> {
        let reply = self.health.call(Arc::clone(node), request, bodies).await?;
        read(reply).ok_or_else(|| self.malformed(node))
    }

    /// [`call`](Self::call) with no bodies either way.
    pub async fn ask<T>(
        &self,
        node: &Arc<Member>,
        request: Request,
        read: impl FnOnce(Response) -> Option<T>,
    ) -> Result<T, CallError> {
        self.call(node, request, Vec::new(), |reply| read(reply.response))
            .await
    }

    /// Notes that `node` broke the protocol.
    pub fn malformed(&self, node: &Member) -> CallError {
        self.health.fault(node);
        CallError::Malformed
    }

    fn learn<'a>(&self, members: impl Iterator<Item = &'a Arc<Member>>) {
        let mut view = self.view.lock();
        let news: Vec<_> = members.filter(|m| view.lacks(m)).cloned().collect();
        if !news.is_empty() {
            *view = Arc::new(RingView::new(view.everyone().into_iter().chain(news)));
        }
    }
}

/// The first of `seeds` to answer, the members that it knows, and its settings.
async fn first_view(
    health: &Health,
    seeds: &[Arc<Member>],
) -> Result<(Arc<Member>, RingView, Option<RingSettings>), RingError> {
    if seeds.is_empty() {
        return Err(RingError::NoSeeds);
    }
    let ask = async |rank: usize, seed| {
        if rank > 0 {
            sleep(SEED_STAGGER * (rank + 1).ilog2()).await;
        }
        let (members, settings) =
            join(members_of(health, seed), settings_of(health, seed, None)).await;
        (seed, members, settings.ok().flatten())
    };
    let mut asked = FuturesUnordered::new();
    for (rank, seed) in seeds.iter().enumerate() {
        asked.push(ask(rank, seed));
    }
    let mut deadline = Instant::now() + CONNECT_DEADLINE;
    let mut addresses = seeds.iter().flat_map(|seed| &seed.addresses);
    if addresses.any(|address| matches!(address, Address::Name { .. })) {
        deadline += RESOLVE_DEADLINE;
    }
    let mut cause = CallError::Silent;
    while let Ok(Some((seed, answer, settings))) = timeout_at(deadline, asked.next()).await {
        match answer {
            Ok(members) => {
                // A seed that is not listed has left or been retired.
                let listed = RingView::new(members);
                let kept = seeds.iter().filter(|seed| listed.member(seed.id).is_some());
                let view = RingView::new(kept.cloned().chain(listed.everyone()));
                return Ok((Arc::clone(seed), view, settings));
            }
            Err(CallError::Silent) => {}
            Err(_) if cause == CallError::Refused(Refusal::NotAllowed) => {}
            Err(other) => cause = other,
        }
    }
    Err(unreachable(seeds, cause))
}

async fn members_of(health: &Health, node: &Arc<Member>) -> Result<Vec<Arc<Member>>, CallError> {
    let reply = health.call(Arc::clone(node), Request::Members, Vec::new());
    let Response::Members(mut members) = reply.await?.response else {
        return Err(CallError::Malformed);
    };
    members.retain(|member| member.is_well_formed() && health.verify(member));
    if members.is_empty() {
        return Err(CallError::Malformed);
    }
    Ok(members.into_iter().map(Arc::new).collect())
}

/// Hands `node` the settings `ours`, and returns those that it goes by. They are not verified.
pub(super) async fn settings_of(
    health: &Health,
    node: &Arc<Member>,
    ours: Option<RingSettings>,
) -> Result<Option<RingSettings>, CallError> {
    if health.authority().is_none() {
        return Ok(None);
    }
    let reply = health.call(Arc::clone(node), Request::Settings(ours), Vec::new());
    match reply.await?.response {
        Response::Settings(theirs) => Ok(theirs),
        _ => Err(CallError::Malformed),
    }
}

/// The error for when none of `nodes` answered.
pub(super) fn unreachable(nodes: &[Arc<Member>], cause: CallError) -> RingError {
    let addresses = nodes.iter().flat_map(|node| dialable(&node.addresses));
    let addresses: Vec<_> = addresses.map(ToString::to_string).collect();
    let tried = match addresses.len() {
        0 => "any address".to_owned(),
        1..=MAX_NAMED => addresses.join(", "),
        all => {
            let named = addresses[..MAX_NAMED].join(", ");
            format!("{named} and {} more", all - MAX_NAMED)
        }
    };
    RingError::Unreachable { tried, cause }
}
