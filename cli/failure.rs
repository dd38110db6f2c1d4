//! The one place where errors become exit codes.

use std::fmt::Display;
use std::io;

use dhtfs_certs::file::FileError;
use dhtfs_certs::{KeyringError, TicketError};
use dhtfs_client::ErrorKind;
use dhtfs_client::internal::DepartureError;
use dhtfs_home::HomeError;
use dhtfs_node::{AcceptError, EnrolError, HostError, JoinError, StartError};
use dhtfs_rpc::{CallError, EndpointError, Refusal, StateError};

pub const EXIT_CODES: &str = "\
Exit codes:
    0  done, completely
    1  any other failure
    2  bad usage or setting; malformed link or ticket
    3  done, but some files could not be read or written; or a backup is late
    4  no such name, version or link
    5  data unreachable or damaged
    6  too few copies could be stored, or would be left
    7  not allowed
  130  interrupted; the same command resumes";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Other = 1,
    Usage = 2,
    Incomplete = 3,
    NotFound = 4,
    Unavailable = 5,
    TooFewCopies = 6,
    NotAllowed = 7,
    Interrupted = 130,
}

impl Exit {
    /// Reads the exit code of a child `dhtfs` that has failed.
    pub fn of_code(code: i32) -> Self {
        let known: [Self; 7] = [
            Self::Usage,
            Self::Incomplete,
            Self::NotFound,
            Self::Unavailable,
            Self::TooFewCopies,
            Self::NotAllowed,
            Self::Interrupted,
        ];
        known
            .into_iter()
            .find(|exit| *exit as i32 == code)
            .unwrap_or(Self::Other)
    }
}

/// How a command ends when it has not done everything.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub exit: Exit,
    /// One line: what failed, where, and what to do next. Empty if there is nothing to add.
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        let message = message.to_string();
        Self { exit, message }
    }

    pub fn other(message: impl Display) -> Self {
        Self::new(Exit::Other, message)
    }

    pub fn interrupted() -> Self {
        Self::new(Exit::Interrupted, "interrupted; the same command resumes")
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    /// A request to a node failed while the command tried to do `action`.
    pub fn of_call(action: &str, error: CallError) -> Self {
        let exit = match &error {
            CallError::Refused(Refusal::NotAllowed | Refusal::Ticket(_)) => Exit::NotAllowed,
            CallError::Refused(Refusal::NoSuchNode(_)) => Exit::NotFound,
            CallError::Refused(Refusal::NoHeirs) => Exit::TooFewCopies,
            CallError::Refused(_) | CallError::Version | CallError::OldNode => Exit::Other,
            _ => Exit::Unavailable,
        };
        match error {
            CallError::Refused(refusal) => Self::new(exit, format!("cannot {action}: {refusal}")),
            _ => Self::new(exit, format!("cannot ask a node to {action}: {error}")),
        }
    }
}

/// A reader that has gone, as `head` does, gets no message.
pub fn stdout_failed(cause: io::Error) -> Failure {
    match cause.kind() {
        io::ErrorKind::BrokenPipe => Failure::other(""),
        _ => Failure::other(format!("cannot write the output: {cause}")),
    }
}

impl From<dhtfs_client::Error> for Failure {
    fn from(error: dhtfs_client::Error) -> Self {
        if let dhtfs_client::Error::Output(cause) = error {
            return stdout_failed(cause);
        }
        let exit = match error.kind() {
            ErrorKind::Usage => Exit::Usage,
            ErrorKind::NotFound => Exit::NotFound,
            ErrorKind::Unavailable => Exit::Unavailable,
            ErrorKind::TooFewCopies => Exit::TooFewCopies,
            ErrorKind::NotAllowed => Exit::NotAllowed,
            ErrorKind::Interrupted => Exit::Interrupted,
            _ => Exit::Other,
        };
        Self::new(exit, error)
    }
}

impl From<JoinError> for Failure {
    fn from(error: JoinError) -> Self {
        let exit = match &error {
            JoinError::OtherRing | JoinError::ClientTicket => Exit::Usage,
            JoinError::Enrol(EnrolError::Rejected(_) | EnrolError::Revoked) => Exit::NotAllowed,
            JoinError::Enrol(EnrolError::Unreachable { .. }) => Exit::Unavailable,
            _ => Exit::Other,
        };
        Self::new(exit, error)
    }
}

impl From<AcceptError> for Failure {
    fn from(error: AcceptError) -> Self {
        match error {
            AcceptError::Rejected(_) => Self::new(Exit::NotAllowed, error),
            AcceptError::NoAnswer { .. } => Self::new(Exit::Unavailable, error),
            _ => Self::other(error),
        }
    }
}

impl From<HomeError> for Failure {
    fn from(error: HomeError) -> Self {
        match error {
            HomeError::NoAuthority { .. } | HomeError::OtherUser { .. } => {
                Self::new(Exit::NotAllowed, error)
            }
            _ => Self::other(error),
        }
    }
}

impl From<HostError> for Failure {
    fn from(error: HostError) -> Self {
        match error {
            HostError::Stuck(_) => Self::new(Exit::Unavailable, error),
            HostError::Client(_) => Self::new(Exit::NotAllowed, error),
            HostError::Settings(cause) => cause.downcast().map_or_else(Self::other, |own| *own),
            HostError::Home(cause) => cause.into(),
            HostError::Join(cause) => cause.into(),
            HostError::Start(cause) => cause.into(),
            _ => Self::other(error),
        }
    }
}

impl From<DepartureError> for Failure {
    fn from(error: DepartureError) -> Self {
        match error {
            DepartureError::Unreadable { .. } => Self::new(Exit::TooFewCopies, error),
            DepartureError::Call(cause) => Self::of_call("leave", cause),
            _ => Self::other(error),
        }
    }
}

impl From<TicketError> for Failure {
    fn from(error: TicketError) -> Self {
        Self::usage(error)
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Endpoint(EndpointError::Bind { .. }) => {
                Self::other(format!("{error}; choose another address with --listen"))
            }
            StartError::Unreachable(_) => Self::new(Exit::Unavailable, error),
            StartError::HoldsData => Self::usage(error),
            StartError::Revoked => Self::new(Exit::NotAllowed, error),
            _ => Self::other(error),
        }
    }
}

macro_rules! exits_with_one {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::other(error)
            }
        }
    )*};
}

exits_with_one!(EndpointError, FileError, KeyringError, StateError);
