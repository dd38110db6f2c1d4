//! The reads that wait on one node: they share requests, and they measure how fast it is.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::Member;
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{Network, PathKind};
use dhtfs_storage::Keyspace;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::fetch::{Found, Want};
use crate::ring::nodes::Nodes;

/// Requests under way to one node.
const MAX_REQUESTS: usize = 16;
/// A request takes no more blocks once it has this much: none is used before all have arrived.
const REQUEST_BYTES: usize = 512 << 10;
/// With more requests than this under way, a small one waits a moment for further reads to batch
/// with.
const PROMPT_REQUESTS: usize = 2;
const LINGER: Duration = Duration::from_millis(1);
/// What a block counts for in a node's load, beyond its bytes.
const READ_BYTES: usize = 16 << 10;
/// Seconds per byte of a node that has not been measured.
const ASSUMED_PACE: f64 = 1e-8;
/// A node that is avoided looks faster and faster, so that it is measured again in the end.
const PACE_HALF_LIFE: Duration = Duration::from_secs(5);
/// Measuring a node behind a slow line again can hold up the end of a download.
const FAR_PACE_HALF_LIFE: Duration = Duration::from_secs(60);
/// A node beyond this machine is asked for more once the rest of its load is below `MIN_ROOM_BYTES`,
/// or will arrive within `LEAD_TIME` and two round trips.
const MIN_ROOM_BYTES: usize = 256 << 10;
const LEAD_TIME: Duration = Duration::from_millis(300);
/// A smaller load shows the round trip to such a node, and nothing of its line.
const MIN_MEASURED_BYTES: usize = MIN_ROOM_BYTES / 2;

/// The queue of reads for one node, with an estimate of its speed.
pub(crate) struct PeerReadQueue {
    reads: mpsc::UnboundedSender<Read>,
    gauge: Arc<Mutex<Gauge>>,
    nodes: Arc<Nodes>,
}

struct Read {
    node: Arc<Member>,
    want: Want,
    answer: oneshot::Sender<Found>,
}

struct Gauge {
    /// Bytes asked for and not yet delivered.
    load: usize,
    /// Seconds per byte of load.
    pace: f64,
    /// When `pace` was last measured, if it has been.
    measured: Option<Instant>,
    /// The load at that measurement. A node gets room for twice that at most, in case it was luck.
    measured_load: usize,
    is_far: bool,
    /// What had come from the node when no part of `load` had.
    received: u64,
}

/// One block's share of a node's load, until it is dropped.
struct Share {
    gauge: Arc<Mutex<Gauge>>,
    bytes: usize,
    load: usize,
    /// When the first byte could have arrived.
    start: Instant,
    delivered: bool,
}

impl PeerReadQueue {
    pub fn new(nodes: Arc<Nodes>) -> Self {
        let (reads, queue) = mpsc::unbounded_channel();
        let gauge = Arc::new(Mutex::new(Gauge {
            load: 0,
            pace: ASSUMED_PACE,
            measured: None,
            measured_load: 0,
            is_far: false,
            received: 0,
        }));
        tokio::spawn(run(Arc::clone(&nodes), Arc::clone(&gauge), queue));
        Self {
            reads,
            gauge,
            nodes,
        }
    }

    pub fn is_measured(&self) -> bool {
        self.gauge.lock().measured.is_some()
    }

    /// Whether `node`, whose queue this is, will soon have nothing more to send.
    pub fn has_room(&self, node: &Member) -> bool {
        let lead: Duration = LEAD_TIME + 2 * self.nodes.health.round_trip(node);
        let received: u64 = self.nodes.health.received(node.id);
        let gauge = self.gauge.lock();
        let arrived: usize = received.saturating_sub(gauge.received) as usize;
        let room: usize = ((lead.as_secs_f64() / gauge.pace) as usize).min(2 * gauge.measured_load);
        gauge.load.saturating_sub(arrived) < room.max(MIN_ROOM_BYTES)
    }

    /// How long `bytes` more would take, the round trip aside.
    pub fn estimate(&self, bytes: usize) -> Duration {
        let gauge = self.gauge.lock();
        let seconds = (gauge.load + bytes + READ_BYTES) as f64 * gauge.pace();
        Duration::try_from_secs_f64(seconds).unwrap_or_default()
    }

    /// Queues a read at once. Dropping the future withdraws it.
    pub fn read(
        &self,
        node: Arc<Member>,
        want: Want,
        round_trip: Duration,
    ) -> impl Future<Output = Found> + use<> {
        let bytes = want.1 + READ_BYTES;
        let mut gauge = self.gauge.lock();
        if gauge.load == 0 {
            gauge.is_far = self.nodes.health.path(&node) != Some(PathKind::Local);
            gauge.received = self.nodes.health.received(node.id);
        }
        gauge.load += bytes;
        let share = Share {
            gauge: Arc::clone(&self.gauge),
            bytes,
            load: gauge.load,
            start: Instant::now() + round_trip,
            delivered: false,
        };
        drop(gauge);
        let (answer, answered) = oneshot::channel();
        // If the queue has stopped, the answer is dropped with the read.
        let _ = self.reads.send(Read { node, want, answer });
        async move {
            let found = answered.await.unwrap_or(Found::Unknown);
            share.end(matches!(found, Found::Block(_)));
            found
        }
    }
}

async fn run(
    nodes: Arc<Nodes>,
    gauge: Arc<Mutex<Gauge>>,
    mut queue: mpsc::UnboundedReceiver<Read>,
) {
    let requests = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Some(first) = queue.recv().await {
        let Ok(permit) = Arc::clone(&requests).acquire_owned().await else {
            return;
        };
        let node = Arc::clone(&first.node);
        let mut bytes = first.want.1;
        let is_busy = MAX_REQUESTS - requests.available_permits() > PROMPT_REQUESTS;
        if is_busy && bytes < REQUEST_BYTES / 2 && queue.is_empty() {
            sleep(LINGER).await;
        }
        let mut reads = vec![first];
        while bytes < REQUEST_BYTES
            && reads.len() < MAX_BATCH_ITEMS
            && let Ok(read) = queue.try_recv()
        {
            bytes += read.want.1;
            reads.push(read);
        }
        reads.retain(|read| !read.answer.is_closed());
        let nodes = Arc::clone(&nodes);
        let gauge = Arc::clone(&gauge);
        tokio::spawn(async move {
            request(&nodes, &gauge, &node, reads).await;
            drop(permit);
        });
    }
}

async fn request(nodes: &Nodes, gauge: &Mutex<Gauge>, node: &Arc<Member>, mut reads: Vec<Read>) {
    let wants: Vec<_> = reads.iter().map(|read| read.want).collect();
    let all_withdrawn = async {
        for read in &mut reads {
            read.answer.closed().await;
        }
    };
    let found = tokio::select! {
        biased;
        found = nodes.fetch(node, Keyspace::Blocks, &wants) => found,
        () = all_withdrawn => return,
    };
    if gauge.lock().is_far {
        let received: u64 = nodes.health.received(node.id);
        gauge.lock().received = received;
    }
    for (read, found) in reads.into_iter().zip(found) {
        let _ = read.answer.send(found);
    }
}

impl Gauge {
    fn pace(&self) -> f64 {
        let half_life: Duration = if self.is_far {
            FAR_PACE_HALF_LIFE
        } else {
            PACE_HALF_LIFE
        };
        let halvings: f64 = self
            .measured
            .map_or(0.0, |at| at.elapsed().div_duration_f64(half_life));
        (self.pace * 0.5f64.powf(halvings)).max(self.pace.min(ASSUMED_PACE))
    }
}

impl Share {
    fn end(mut self, delivered: bool) {
        self.delivered = delivered;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut gauge = self.gauge.lock();
        gauge.load -= self.bytes;
        if gauge.is_far && self.delivered && self.load < MIN_MEASURED_BYTES {
            return;
        }
        let pace = gauge.pace();
        let sample = self.start.elapsed().as_secs_f64() / self.load as f64;
        // A read that brought nothing can show that the node is slow, but not that it is fast.
        if self.delivered || sample > pace {
            // Kept above zero, so that load still counts on the fastest node.
            let earlier: f64 = if gauge.is_far && gauge.measured.is_none() {
                sample
            } else {
                pace
            };
            gauge.pace = ((3.0 * earlier + sample) / 4.0).max(ASSUMED_PACE / 10.0);
            gauge.measured = Some(Instant::now());
            gauge.measured_load = self.load;
        }
    }
}
