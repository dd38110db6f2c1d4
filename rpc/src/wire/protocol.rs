//! The versions of the protocol, as negotiated through ALPN.

use quinn::Connection;
use quinn::crypto::rustls::HandshakeData;

/// Each version has all the messages of those before it, with the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Protocol {
    V1,
    V2,
}

impl Protocol {
    /// Every version that this release speaks, the preferred one first.
    pub(crate) const ALL: [Self; 2] = [Self::V2, Self::V1];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::V1 => "dhtfs/1",
            Self::V2 => "dhtfs/2",
        }
    }

    /// The names to offer in a handshake.
    pub(crate) fn offered() -> Vec<Vec<u8>> {
        Self::ALL.map(|protocol| protocol.name().into()).into()
    }

    /// The version that the two ends of `connection` agreed on.
    pub(crate) fn of(connection: &Connection) -> Self {
        let handshake = connection.handshake_data();
        let agreed = handshake.and_then(|data| data.downcast::<HandshakeData>().ok()?.protocol);
        let is_agreed = |protocol: &Self| agreed.as_deref() == Some(protocol.name().as_bytes());
        Self::ALL.into_iter().find(is_agreed).unwrap_or(Self::V1)
    }
}
