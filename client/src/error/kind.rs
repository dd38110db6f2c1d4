//! The classes of failure.

/// The class of an [`Error`](crate::Error). Each has its own exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Any failure not named below.
    Other,
    /// Bad usage, a bad setting, or a malformed link or ticket.
    Usage,
    /// No such name, version, link or path.
    NotFound,
    /// Data is unreachable or damaged.
    Unavailable,
    /// Too few copies could be stored.
    TooFewCopies,
    /// The caller lacks the right, or gave a wrong passphrase.
    NotAllowed,
    /// The caller asked to stop.
    Interrupted,
}
