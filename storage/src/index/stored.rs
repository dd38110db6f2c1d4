//! A row as the index keeps it.

use bytes::Bytes;

use crate::{
    Row,
    journal::{Key, Position, RowState},
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Stored {
    /// The journal entry that holds this state.
    pub head: Position,
    pub state: RowState,
    /// A copy of a small body. The journal's copy is used where it is absent.
    pub inline: Option<Bytes>,
}

impl Stored {
    pub fn to_row(&self, key: Key) -> Row {
        let RowState {
            bytes,
            body,
            claims,
            ..
        } = &self.state;
        Row {
            id: key.id,
            bytes: *bytes,
            present: body.is_some(),
            claims: claims.clone(),
        }
    }

    /// The row's own copy of the body, if it has one that passes the checksum.
    pub fn intact_inline(&self) -> Option<Bytes> {
        let checksum = self.state.body?.checksum;
        self.inline
            .clone()
            .filter(|bytes| crc32fast::hash(bytes) == checksum)
    }

    /// The stretches of the journal that this row needs: their starts and lengths.
    pub fn extents(&self) -> impl Iterator<Item = (Position, u64)> + use<> {
        // Even an empty body must keep its segment from being deleted.
        let body = self
            .state
            .body
            .map(|body| (body.at, self.state.bytes.max(1).into()));
        [(self.head, self.state.head_bytes() as u64)]
            .into_iter()
            .chain(body)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut value = self.encode_without_body();
        value.extend_from_slice(self.inline.as_deref().unwrap_or_default());
        value
    }

    pub fn encode_without_body(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(self.state.head_bytes());
        self.head.encode(&mut value);
        self.state.encode(&mut value);
        value
    }

    pub fn decode(mut value: &[u8]) -> Option<Self> {
        let head = Position::decode(&mut value)?;
        let state = RowState::decode(&mut value)?;
        let has_copy =
            state.body.is_some_and(|body| body.inline) && value.len() == state.bytes as usize;
        Some(Self {
            head,
            state,
            inline: has_copy.then(|| Bytes::copy_from_slice(value)),
        })
    }
}

/// The length of the body, if the row is meant to hold a copy of it.
pub(crate) fn inline_bytes(state: &RowState) -> u64 {
    state
        .body
        .filter(|body| body.inline)
        .map_or(0, |_| state.bytes.into())
}

/// Roughly what a row with this state takes in the table, with its key.
pub(crate) fn table_bytes(state: &RowState) -> u64 {
    state.head_bytes() as u64 + inline_bytes(state)
}
