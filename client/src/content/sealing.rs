//! Seals chunks on a few threads and hands back their extents in order.

use std::collections::VecDeque;
use std::thread::{self, Scope};

use crossbeam_channel::{Receiver, Sender};

use super::chunk::Piece;
use super::extent::{Extent, MAX_INLINE_BYTES};
use super::seal::{BlockRef, Convergence, buffer_for};
use crate::blocks::BlockSink;
use crate::error::{Error, Result};

const MAX_THREADS: usize = 4;
/// What may wait to be sealed, or behind something that does, for each thread.
const WINDOW_BYTES_PER_THREAD: usize = 4 << 20;
/// Counted for every queued element, on top of its bytes.
const ELEMENT_BYTES: usize = 1024;

type Job = (Vec<u8>, Sender<Result<BlockRef>>);

/// An ordered queue of pieces, with the caller's own marks `M` between them.
pub(crate) struct Sealing<M> {
    jobs: Sender<Job>,
    queue: VecDeque<(Element<M>, usize)>,
    held: usize,
    window: usize,
}

enum Element<M> {
    Waiting(Receiver<Result<BlockRef>>),
    Done(Sealed<M>),
}

/// What leaves the queue. An extent's block is in the sink by then.
pub(crate) enum Sealed<M> {
    Extent(Extent),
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
        for _ in 0..threads {
            let inbox = inbox.clone();
            let work = move || {
                for (plain, reply) in inbox {
                    let result = convergence
                        .seal(plain)
                        .and_then(|(reference, block)| sink.put(block).map(|()| reference));
                    if reply.send(result).is_err() {
                        break;
                    }
                }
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
                let _ = self.jobs.send((plain, reply));
                self.enqueue(Element::Waiting(ticket), data.len());
            }
        }
    }

    /// Queues a mark that holds `bytes` of memory.
    pub fn mark(&mut self, mark: M, bytes: usize) {
        self.enqueue(Element::Done(Sealed::Mark(mark)), bytes);
    }

    /// The oldest element. It is waited for only with `drain`, or while the window is overfull.
    pub fn pop(&mut self, drain: bool) -> Result<Option<Sealed<M>>> {
        let wait = drain || self.held > self.window;
        if matches!(self.queue.front(), Some((Element::Waiting(t), _)) if !wait && t.is_empty()) {
            return Ok(None);
        }
        let Some((element, bytes)) = self.queue.pop_front() else {
            return Ok(None);
        };
        self.held -= bytes;
        Ok(Some(match element {
            Element::Done(sealed) => sealed,
            Element::Waiting(ticket) => {
                Sealed::Extent(Extent::Chunk(ticket.recv().map_err(|_| Error::Seal)??))
            }
        }))
    }

    fn enqueue(&mut self, element: Element<M>, bytes: usize) {
        self.held += bytes + ELEMENT_BYTES;
        self.queue.push_back((element, bytes + ELEMENT_BYTES));
    }
}
