//! The client against scripted nodes, for what real ones cannot be made to do on cue.

mod reading;
mod reports;
mod stage;
mod writing;
