//! Seals chunks on a few threads and hands back their extents in order.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::thread::{self, Scope};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::chunk::Piece;
use super::extent::{Extent, MAX_INLINE_BYTES};
use super::pack::Member;
use super::seal::{BlockRef, Convergence, buffer_for};
use crate::blocks::BlockSink;
use crate::error::{Error, Result};

const MAX_THREADS: usize = 4;
/// What may wait to be sealed, or behind something that does, for each thread.
const WINDOW_BYTES_PER_THREAD: usize = 4 << 20;
/// Counted for every queued element, on top of its bytes.
const ELEMENT_BYTES: usize = 1024;

/// Small files go to a thread together, this much at a time: waking it costs as much as sealing one.
const MEMBER_BATCH_BYTES: usize = 256 << 10;
/// With these limits, each table of [`Seen`] takes under 2 MiB.
const MAX_SEEN_CHUNKS: usize = 14_000;
const MAX_SEEN_MEMBERS: usize = 200_000;

enum Job {
    Chunk(Vec<u8>, Sender<Result<BlockRef>>),
    Members(Vec<Vec<u8>>, Sender<Result<Vec<Member>>>),
}

/// An ordered queue of pieces, with the caller's own marks `M` between them.
pub(crate) struct Sealing<M> {
    jobs: Sender<Job>,
    queue: VecDeque<(Element<M>, usize)>,
    held: usize,
    window: usize,
    members: Members,
}

/// The small files in the queue, in order: those that are sealed, being sealed, and still gathering.
#[derive(Default)]
struct Members {
    sealed: VecDeque<Member>,
    batches: VecDeque<Receiver<Result<Vec<Member>>>>,
    plain: Vec<Vec<u8>>,
    plain_bytes: usize,
}

enum Element<M> {
    Waiting(Receiver<Result<BlockRef>>),
    /// The next of [`Members`].
    Member,
    Done(Sealed<M>),
}

/// What leaves the queue. An extent's block is in the sink by then.
pub(crate) enum Sealed<M> {
    Extent(Extent),
    /// A small file, which is in no block yet.
    Member(Member),
    Mark(M),
}

impl<M> Sealing<M> {
    /// Starts the threads, which end when the queue is dropped.
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        convergence: &'scope Convergence,
        sink: &'scope dyn BlockSink,
    ) -> Result<Self> {
        let threads = thread::available_parallelism()
            .map_or(1, usize::from)
            .min(MAX_THREADS);
        let (jobs, inbox) = crossbeam_channel::unbounded::<Job>();
        let seen: Arc<Seen> = Arc::default();
        for _ in 0..threads {
            let seen: Arc<Seen> = Arc::clone(&seen);
            let inbox = inbox.clone();
            let work = move || {
                inbox
                    .into_iter()
                    .all(|job| job.run(convergence, sink, &seen))
            };
            let builder = thread::Builder::new().name("seal".into());
            builder.spawn_scoped(scope, work).map_err(Error::Thread)?;
        }
        let window = threads * WINDOW_BYTES_PER_THREAD;
        Ok(Self {
            jobs,
            queue: VecDeque::new(),
            held: 0,
            window,
            members: Members::default(),
        })
    }

    pub fn push(&mut self, piece: Piece) {
        let done = |extent| Element::Done(Sealed::Extent(extent));
        match piece {
            Piece::Hole(length) => self.enqueue(done(Extent::Hole(length)), 0),
            Piece::Data(data) if data.len() <= MAX_INLINE_BYTES => {
                self.enqueue(done(Extent::Inline(data.to_vec())), data.len());
            }
            Piece::Data(data) => {
                let mut plain = buffer_for(data.len());
                plain.extend_from_slice(data);
                let (reply, ticket) = crossbeam_channel::bounded(1);
                // If the threads are gone, so is `reply`, and `pop` reports it.
                let _ = self.jobs.send(Job::Chunk(plain, reply));
                self.enqueue(Element::Waiting(ticket), data.len());
            }
        }
    }

    /// Queues a whole small file, to be sealed for a pack.
    pub fn push_member(&mut self, data: &[u8]) {
        let mut plain: Vec<u8> = buffer_for(data.len());
        plain.extend_from_slice(data);
        self.members.plain.push(plain);
        self.members.plain_bytes += data.len() + ELEMENT_BYTES;
        self.enqueue(Element::Member, data.len());
        if self.members.plain_bytes >= MEMBER_BATCH_BYTES {
            self.start_members();
        }
    }

    /// Queues a mark that holds `bytes` of memory.
    pub fn mark(&mut self, mark: M, bytes: usize) {
        self.enqueue(Element::Done(Sealed::Mark(mark)), bytes);
    }

    /// The oldest element. It is waited for only with `drain`, or while the window is overfull.
    pub fn pop(&mut self, drain: bool) -> Result<Option<Sealed<M>>> {
        let wait = drain || self.held > self.window;
        let is_ready: bool = match self.queue.front() {
            Some((Element::Waiting(ticket), _)) => !ticket.is_empty(),
            Some((Element::Member, _)) => self.members.is_next_ready(),
            _ => true,
        };
        if !is_ready && !wait {
            return Ok(None);
        }
        let Some((element, bytes)) = self.queue.pop_front() else {
            return Ok(None);
        };
        self.held -= bytes;
        Ok(Some(match element {
            Element::Done(sealed) => sealed,
            Element::Member => Sealed::Member(self.next_member()?),
            Element::Waiting(ticket) => {
                Sealed::Extent(Extent::Chunk(ticket.recv().map_err(|_| Error::Seal)??))
            }
        }))
    }

    fn start_members(&mut self) {
        let (reply, ticket) = crossbeam_channel::bounded(1);
        let _ = self
            .jobs
            .send(Job::Members(std::mem::take(&mut self.members.plain), reply));
        self.members.plain_bytes = 0;
        self.members.batches.push_back(ticket);
    }

    fn next_member(&mut self) -> Result<Member> {
        if self.members.sealed.is_empty() {
            if self.members.batches.is_empty() {
                self.start_members();
            }
            let batch = self.members.batches.pop_front().ok_or(Error::Seal)?;
            self.members.sealed = batch.recv().map_err(|_| Error::Seal)??.into();
        }
        self.members.sealed.pop_front().ok_or(Error::Seal)
    }

    fn enqueue(&mut self, element: Element<M>, bytes: usize) {
        self.held += bytes + ELEMENT_BYTES;
        self.queue.push_back((element, bytes + ELEMENT_BYTES));
    }
}

impl Members {
    fn is_next_ready(&self) -> bool {
        !self.sealed.is_empty() || self.batches.front().is_some_and(|batch| !batch.is_empty())
    }
}

/// What the threads have sealed lately. Compressing is most of an upload's work, and real trees have
/// many copies of a file.
#[derive(Default)]
struct Seen {
    /// Chunks that are in the sink, by their keys.
    chunks: Mutex<HashMap<[u8; 32], BlockRef>>,
    /// The starts of small files' digests. A false match only moves the sealing to the packer's thread.
    members: Mutex<HashSet<[u8; 4]>>,
}

impl Seen {
    fn chunk(
        &self,
        plain: Vec<u8>,
        convergence: &Convergence,
        sink: &dyn BlockSink,
    ) -> Result<BlockRef> {
        let key: [u8; 32] = convergence.key_of(&plain);
        if let Some(reference) = self.chunks.lock().get(&key) {
            return Ok(*reference);
        }
        let (reference, block) = convergence.seal_under(key, plain)?;
        sink.put(block)?;
        let mut chunks = self.chunks.lock();
        if chunks.len() >= MAX_SEEN_CHUNKS {
            chunks.clear();
        }
        chunks.insert(key, reference);
        Ok(reference)
    }

    /// A copy is left unsealed, since the packer will find it in a pack.
    fn member(&self, mut member: Member) -> Result<Member> {
        let mut members = self.members.lock();
        if members.len() >= MAX_SEEN_MEMBERS {
            members.clear();
        }
        let is_new: bool = members.insert(std::array::from_fn(|at| member.identity.digest[at]));
        drop(members);
        if is_new {
            member.seal()?;
        }
        Ok(member)
    }
}

impl Job {
    /// Returns whether the result is still wanted.
    fn run(self, convergence: &Convergence, sink: &dyn BlockSink, seen: &Seen) -> bool {
        match self {
            Self::Chunk(plain, reply) => reply.send(seen.chunk(plain, convergence, sink)).is_ok(),
            Self::Members(files, reply) => {
                let members = Member::of_each(convergence, files).map(|member| seen.member(member));
                reply.send(members.collect()).is_ok()
            }
        }
    }
}
