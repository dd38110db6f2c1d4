//! The made-up clock and network: a queue of events, and the `Host` that adds to it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Address, Host, Id, Member, NodeId, Request, Response, Unreachable};
use dhtfs_rpc::codec::encode;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use parking_lot::Mutex;

/// The index of a machine, which runs a node or a client.
pub(super) type Machine = usize;

pub(super) struct Network {
    pub conditions: Conditions,
    pub now: Duration,
    /// Calls made so far.
    pub calls: u64,
    /// Their encoded length and that of their answers, if it is being counted.
    pub bytes: Option<u64>,
    /// For each key put here, the questions about it that have timed out.
    pub timeouts: BTreeMap<Id, u32>,
    rng: fastrand::Rng,
    /// The time in nanoseconds, the order of scheduling, and the place in `events`.
    queue: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: Vec<Option<Event>>,
    vacant: Vec<usize>,
    scheduled: u64,
}

#[derive(Clone)]
pub(super) struct Conditions {
    pub delay: Delay,
    /// When a caller gives up.
    pub timeout: Duration,
    /// The chance of losing a request or an answer. Nothing is sent again, so the call fails.
    pub loss: f64,
    /// Machines between which nothing passes from the first to the second.
    pub cut: BTreeSet<(Machine, Machine)>,
    /// Machines of which the first cannot call the second but can answer it, as through a firewall.
    pub shielded: BTreeSet<(Machine, Machine)>,
}

/// The time a message takes one way.
#[derive(Clone)]
pub(super) enum Delay {
    /// Drawn for each message, with this mean.
    Exponential(Duration),
    /// The distance in seconds between the machines' points in space.
    Distance(Vec<[f64; 3]>),
}

pub(super) enum Event {
    Alarm(oneshot::Sender<()>),
    Arrival(Call, Request),
    End(Call, Result<Response, Unreachable>),
}

pub(super) struct Call {
    from: Machine,
    /// The caller, unless it is a client.
    pub node: Option<NodeId>,
    pub to: Arc<Member>,
    deadline: Duration,
    key: Option<Id>,
    caller: oneshot::Sender<Result<Response, Unreachable>>,
}

impl Conditions {
    pub fn new(delay: Delay, timeout: Duration) -> Conditions {
        Conditions {
            delay,
            timeout,
            loss: 0.0,
            cut: BTreeSet::new(),
            shielded: BTreeSet::new(),
        }
    }
}

impl Network {
    pub fn new(conditions: Conditions, rng: fastrand::Rng) -> Network {
        Network {
            conditions,
            now: Duration::ZERO,
            calls: 0,
            bytes: None,
            timeouts: BTreeMap::new(),
            rng,
            queue: BinaryHeap::new(),
            events: Vec::new(),
            vacant: Vec::new(),
            scheduled: 0,
        }
    }

    /// Moves the clock to the next event and returns it, or to `limit` if there is none by then.
    pub fn next_event(&mut self, limit: Duration) -> Option<Event> {
        let next = self.queue.peek();
        let next = next.map(|Reverse((at, _, place))| (Duration::from_nanos(*at), *place));
        let Some((at, place)) = next.filter(|(at, _)| *at <= limit) else {
            self.now = limit;
            return None;
        };
        self.queue.pop();
        self.now = at;
        self.vacant.push(place);
        self.events[place].take()
    }

    /// Sends the answer back, or lets the call time out if there is none.
    pub fn answer(&mut self, call: Call, response: Option<Response>) {
        if let (Some(bytes), Some(response)) = (&mut self.bytes, &response) {
            *bytes += encode(response).len() as u64;
        }
        let arrival = self.passage(machine_of(&call.to), call.from);
        match response.zip(arrival.filter(|at| *at < call.deadline)) {
            Some((response, at)) => self.schedule(at, Event::End(call, Ok(response))),
            None => self.schedule(call.deadline, Event::End(call, Err(Unreachable))),
        }
    }

    pub fn end(&mut self, call: Call, outcome: Result<Response, Unreachable>) {
        let watched = call.key.and_then(|key| self.timeouts.get_mut(&key));
        if let Some(timeouts) = watched {
            *timeouts += u32::from(outcome.is_err());
        }
        // The caller may have crashed or lost interest.
        let _ = call.caller.send(outcome);
    }

    fn send(&mut self, call: Call, request: Request) {
        self.calls += 1;
        if let Some(bytes) = &mut self.bytes {
            *bytes += encode(&request).len() as u64;
        }
        let from = call.from;
        let to = machine_of(&call.to);
        let is_open = !self.conditions.shielded.contains(&(from, to));
        match self.passage(from, to) {
            Some(at) if is_open && at < call.deadline => {
                self.schedule(at, Event::Arrival(call, request));
            }
            _ => self.schedule(call.deadline, Event::End(call, Err(Unreachable))),
        }
    }

    /// When a message sent now arrives, if it does.
    fn passage(&mut self, from: Machine, to: Machine) -> Option<Duration> {
        let Conditions { loss, cut, .. } = &self.conditions;
        if cut.contains(&(from, to)) || self.rng.f64() < *loss {
            return None;
        }
        let delay = match &self.conditions.delay {
            Delay::Exponential(mean) => exponential(&mut self.rng, *mean),
            Delay::Distance(points) => distance(points[from], points[to]),
        };
        Some(self.now + delay)
    }

    fn schedule(&mut self, at: Duration, event: Event) {
        let place = self.vacant.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() - 1
        });
        self.events[place] = Some(event);
        self.scheduled += 1;
        let entry = (at.as_nanos() as u64, self.scheduled, place);
        self.queue.push(Reverse(entry));
    }
}

/// One machine's way into the network.
pub(super) struct Socket {
    pub network: Arc<Mutex<Network>>,
    pub machine: Machine,
    pub node: Option<NodeId>,
}

impl Host for Socket {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
    ) -> BoxFuture<'static, Result<Response, Unreachable>> {
        let (caller, outcome) = oneshot::channel();
        let mut network = self.network.lock();
        let call = Call {
            from: self.machine,
            node: self.node,
            to,
            deadline: network.now + network.conditions.timeout,
            key: match request {
                Request::Find { key, .. } => Some(key),
                _ => None,
            },
            caller,
        };
        network.send(call, request);
        outcome.map(|it| it.unwrap_or(Err(Unreachable))).boxed()
    }

    fn now(&self) -> Duration {
        self.network.lock().now
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let (alarm, rung) = oneshot::channel();
        let mut network = self.network.lock();
        let at = network.now + duration;
        network.schedule(at, Event::Alarm(alarm));
        rung.map(drop).boxed()
    }

    /// Nobody forges records here; the tests of the chord crate do.
    fn verify(&self, _: &Member) -> bool {
        true
    }
}

/// The address is the machine's number. It is never dialled.
pub(super) fn address(machine: Machine, port: u16) -> Address {
    Address::Ip((Ipv4Addr::from_bits(machine as u32), port).into())
}

pub(super) fn machine_of(member: &Member) -> Machine {
    match member.addresses.first() {
        Some(Address::Ip(SocketAddr::V4(socket))) => socket.ip().to_bits() as Machine,
        _ => unreachable!("every simulated member has its address from `address`"),
    }
}

pub(super) fn exponential(rng: &mut fastrand::Rng, mean: Duration) -> Duration {
    mean.mul_f64((1.0 - rng.f64()).ln().abs())
}

pub(super) fn distance(from: [f64; 3], to: [f64; 3]) -> Duration {
    let squares = from.iter().zip(to).map(|(a, b)| (a - b) * (a - b));
    Duration::from_secs_f64(squares.sum::<f64>().sqrt())
}
