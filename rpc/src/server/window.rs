//! Flow control for long requests, so that QUIC buffers no more than the node has set aside.

use parking_lot::Mutex;
use quinn::Connection;

use crate::limits::REQUEST_WINDOW_BYTES;

/// The receive window of one connection to a node.
#[derive(Default)]
pub(crate) struct Window(Mutex<()>);

/// Credit for one request. QUIC cannot take credit back, so unless the request uses it all,
/// dropping this closes the connection.
pub(crate) struct Credit<'a>(Option<&'a Connection>);

impl Window {
    /// Lets the peer send `bytes` more, once.
    pub(crate) fn extend<'a>(&self, connection: &'a Connection, bytes: usize) -> Credit<'a> {
        if bytes <= REQUEST_WINDOW_BYTES as usize {
            return Credit(None);
        }
        // Widening gives the credit at once. Narrowing is a debt that the next bytes read pay off.
        let _turn = self.0.lock();
        connection.set_receive_window((REQUEST_WINDOW_BYTES + bytes as u32).into());
        connection.set_receive_window(REQUEST_WINDOW_BYTES.into());
        Credit(Some(connection))
    }
}

impl Credit<'_> {
    /// The whole request has been read.
    pub(crate) fn used(mut self) {
        self.0 = None;
    }
}

impl Drop for Credit<'_> {
    fn drop(&mut self) {
        if let Some(connection) = self.0 {
            connection.close(0u32.into(), b"a long request was malformed or cut short");
        }
    }
}
