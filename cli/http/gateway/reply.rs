//! Carries a reply from the thread that makes it to the connection, a little at a time.

use std::io::{self, Write};

use axum::body::Body;
use axum::http::header::CACHE_CONTROL;
use axum::http::{StatusCode, response};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use dhtfs_client::{Error, ErrorKind};
use tokio::sync::{mpsc, oneshot};

const PIECE_BYTES: usize = 64 << 10;
const QUEUED_PIECES: usize = 2;

/// The sending end of a reply. Writing to it waits for the reader, and fails once that has gone.
pub struct Reply {
    is_head: bool,
    head: Option<oneshot::Sender<Response>>,
    /// `None` marks the end. Without that mark the connection is broken off.
    body: Option<mpsc::Sender<Option<Bytes>>>,
    piece: Vec<u8>,
}

/// Why a request does not get what it asks for.
pub enum Refusal {
    Plain(StatusCode, &'static str),
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Reply {
    pub fn new(is_head: bool) -> (Self, impl Future<Output = Response>) {
        let (head, response) = oneshot::channel();
        let head = Some(head);
        let body = None;
        let piece = Vec::new();
        let response = async {
            let busy = |_| StatusCode::SERVICE_UNAVAILABLE.into_response();
            response.await.unwrap_or_else(busy)
        };
        (
            Self {
                is_head,
                head,
                body,
                piece,
            },
            response,
        )
    }

    /// Whether the reader has gone without waiting for the head.
    pub fn is_abandoned(&self) -> bool {
        self.head.as_ref().is_some_and(oneshot::Sender::is_closed)
    }

    /// Sends a reply that is wholly at hand.
    pub fn whole(&mut self, head: response::Builder, body: impl Into<Body>) {
        let response = head.body(body.into());
        self.send(response.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response()));
    }

    /// Sends the head, and says whether a body is to be written.
    pub fn start(&mut self, head: response::Builder) -> bool {
        let (body, pieces) = mpsc::channel::<Option<Bytes>>(QUEUED_PIECES);
        let pieces =
            futures::stream::try_unfold(pieces, async |mut pieces| match pieces.recv().await {
                Some(piece) => Ok(piece.map(|piece| (piece, pieces))),
                None => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            });
        self.whole(head, Body::from_stream(pieces));
        self.body = Some(body);
        !self.is_head
    }

    /// Completes the reply. A failure becomes an error status if the head is unsent, and otherwise
    /// a broken connection.
    pub fn end(mut self, answered: Result<(), Refusal>) {
        match answered {
            Ok(()) => {
                // A reader that has gone needs no end.
                let _ = self.flush().and_then(|()| self.pass(None));
            }
            Err(Refusal::Failed(Error::Output(_))) => {}
            Err(refusal) => {
                let (status, text) = refusal.explain();
                self.send((status, [(CACHE_CONTROL, "no-store")], text + "\n").into_response());
            }
        }
    }

    fn send(&mut self, response: Response) {
        if let Some(head) = self.head.take() {
            let _ = head.send(response);
        }
    }

    fn pass(&self, piece: Option<Bytes>) -> io::Result<()> {
        let body = self.body.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        body.blocking_send(piece)
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for Reply {
    /// Copies, so that a slow reader does not keep a whole chunk in memory for a piece of it.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.piece.len() == PIECE_BYTES {
            self.flush()?;
        }
        let room = PIECE_BYTES - self.piece.len();
        self.piece.reserve_exact(room);
        self.piece.write(&bytes[..bytes.len().min(room)])
    }

    fn flush(&mut self) -> io::Result<()> {
        match std::mem::take(&mut self.piece) {
            piece if piece.is_empty() => Ok(()),
            piece => self.pass(Some(piece.into())),
        }
    }
}

impl Refusal {
    /// What is wrong with the ring is for the operator's log, since it names nodes and addresses.
    fn explain(self) -> (StatusCode, String) {
        let error = match self {
            Self::Plain(status, text) => return (status, text.into()),
            Self::Failed(error) => error,
        };
        match error.kind() {
            _ if matches!(error, Error::Withdrawn) => (StatusCode::GONE, error.to_string()),
            ErrorKind::Usage => (StatusCode::BAD_REQUEST, error.to_string()),
            ErrorKind::NotFound => (StatusCode::NOT_FOUND, error.to_string()),
            _ => {
                tracing::warn!("a request failed: {error}");
                (
                    StatusCode::BAD_GATEWAY,
                    "the data is unreachable or damaged".into(),
                )
            }
        }
    }
}
