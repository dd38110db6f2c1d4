//! A home: the directory with one member's keys, state files, caches and store.
//!
//! Every path in a home is spelt here, but for the insides of `keys/`, `store/` and `cache/`.
//! `docs/architecture.md` says what each file holds and what its loss costs.

mod error;
mod home;
mod last_run;
mod locks;
mod membership;
mod node_files;
mod settings;
mod timetable;

pub use error::HomeError;
pub use home::Home;
pub use last_run::{LastRun, Port};
pub use locks::Lock;
pub use membership::DEFAULT_COPIES;
pub use node_files::Paths;
pub use settings::{NetworkSettings, Settings};
pub use timetable::Timetable;
