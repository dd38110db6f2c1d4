//! How one message lies on a QUIC stream: a prefix of lengths, then what they announce.

use bytes::{BufMut, Bytes};
use dhtfs_storage::MAX_BLOCK_BYTES;
use quinn::{ReadError, RecvStream, VarInt, WriteError};
use serde::Serialize;
use tokio::io::AsyncReadExt;

use super::codec;
use crate::limits::{MAX_BATCH_BYTES, MAX_BATCH_ITEMS, MAX_HEADER_BYTES, MAX_UNANNOUNCED_BYTES};

/// The tag of a send permit: the node has memory for the rest of a long request. A request's own
/// tag is its class.
pub(crate) const PROCEED: u8 = 0xfe;
/// The tag of a reply.
pub(crate) const REPLY: u8 = 0xff;
/// The code with which a node resets the stream of a request that it has no memory for just now.
pub(crate) const BUSY: VarInt = VarInt::from_u32(1);

/// A message ready to be written.
#[derive(Clone)]
pub(crate) struct Frame {
    pub(crate) prefix: Bytes,
    pub(crate) rest: Vec<Bytes>,
    pub(crate) lengths: Lengths,
}

impl Frame {
    pub(crate) fn new(
        tag: u8,
        header: &impl Serialize,
        bodies: Vec<Bytes>,
    ) -> Result<Self, FrameError> {
        let header = codec::encode(header);
        let total = bodies.iter().map(Bytes::len).sum();
        let lengths = Lengths::new(header.len(), bodies.len(), total)?;
        let mut prefix = vec![tag];
        for length in [header.len(), bodies.len(), total] {
            prefix.put_u32_le(length as u32);
        }
        let table = bodies
            .iter()
            .flat_map(|body| (body.len() as u32).to_le_bytes());
        let mut rest = vec![header.into(), table.collect()];
        rest.extend(bodies);
        rest.retain(|chunk| !chunk.is_empty());
        Ok(Self {
            prefix: prefix.into(),
            rest,
            lengths,
        })
    }
}

/// The lengths in a prefix, known to be within the limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lengths {
    header: usize,
    count: usize,
    bodies: usize,
}

impl Lengths {
    fn new(header: usize, count: usize, bodies: usize) -> Result<Self, FrameError> {
        if header > MAX_HEADER_BYTES || count > MAX_BATCH_ITEMS || bodies > MAX_BATCH_BYTES {
            return Err(FrameError::TooLarge);
        }
        Ok(Self {
            header,
            count,
            bodies,
        })
    }

    pub(crate) fn header(self) -> usize {
        self.header
    }

    /// The bytes that follow the prefix.
    pub(crate) fn total(self) -> usize {
        self.header + 4 * self.count + self.bodies
    }

    /// Short messages overtake long ones. Those go in the order of their streams, since one is of no
    /// use until it is whole. Turning quinn's fairness off would do that too, but then nothing
    /// overtakes a stream that has begun.
    pub(crate) fn priority(self, stream: quinn::StreamId) -> i32 {
        if self.needs_send_permit() {
            -1 - (stream.index() % (1 << 30)) as i32
        } else {
            0
        }
    }

    /// Whether the sender of such a request waits for [`PROCEED`].
    pub(crate) fn needs_send_permit(self) -> bool {
        self.total() > MAX_UNANNOUNCED_BYTES
    }
}

/// Where the bytes of a message come from.
pub(crate) trait Source {
    /// Appends between one and `most` bytes, or none at the end, and says how many.
    async fn append(&mut self, bytes: &mut Vec<u8>, most: usize) -> Result<usize, FrameError>;
}

impl Source for RecvStream {
    /// Takes all the packets that wait under one lock, where `read_chunk` would take one.
    async fn append(&mut self, bytes: &mut Vec<u8>, most: usize) -> Result<usize, FrameError> {
        let read = self.read_buf(&mut bytes.limit(most)).await;
        read.map_err(|error| {
            error
                .downcast()
                .map_or(FrameError::Malformed, FrameError::Read)
        })
    }
}

/// Reads a message. Deadlines are the caller's business.
pub(crate) struct Reader<S>(pub(crate) S);

impl<S: Source> Reader<S> {
    pub(crate) async fn tag(&mut self) -> Result<u8, FrameError> {
        let byte = self.bytes(1).await?;
        byte.first().copied().ok_or(FrameError::Malformed)
    }

    pub(crate) async fn lengths(&mut self) -> Result<Lengths, FrameError> {
        match self.numbers(3).await?[..] {
            [header, count, bodies] => Lengths::new(header, count, bodies),
            _ => Err(FrameError::Malformed),
        }
    }

    /// The encoded header and the bodies.
    pub(crate) async fn rest(
        &mut self,
        lengths: Lengths,
    ) -> Result<(Vec<u8>, Vec<Bytes>), FrameError> {
        let header = self.bytes(lengths.header).await?;
        let table = self.numbers(lengths.count).await?;
        if table.iter().any(|&length| length > MAX_BLOCK_BYTES) {
            return Err(FrameError::TooLarge);
        }
        if table.iter().map(|&length| length as u64).sum::<u64>() != lengths.bodies as u64 {
            return Err(FrameError::Malformed);
        }
        let mut bodies = Vec::with_capacity(table.len());
        for length in table {
            bodies.push(self.bytes(length).await?.into());
        }
        // Reading the end spares the peer a request to stop sending.
        if self.has_more().await? {
            Err(FrameError::Malformed)
        } else {
            Ok((header, bodies))
        }
    }

    /// Waits for a byte, which is lost, or for the end.
    pub(crate) async fn has_more(&mut self) -> Result<bool, FrameError> {
        Ok(self.0.append(&mut Vec::new(), 1).await? > 0)
    }

    async fn numbers(&mut self, count: usize) -> Result<Vec<usize>, FrameError> {
        let bytes = self.bytes(4 * count).await?;
        let numbers = bytes.as_chunks().0.iter();
        Ok(numbers.map(|n| u32::from_le_bytes(*n) as usize).collect())
    }

    async fn bytes(&mut self, length: usize) -> Result<Vec<u8>, FrameError> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let left = length - bytes.len();
            if self.0.append(&mut bytes, left).await? == 0 {
                return Err(FrameError::Malformed);
            }
        }
        Ok(bytes)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FrameError {
    #[error("the message is too large")]
    TooLarge,
    #[error("the message is malformed")]
    Malformed,
    #[error("the node is busy")]
    Busy,
    #[error("the message stalled")]
    Stalled,
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Write(#[from] WriteError),
}
