//! The list of commands. Each has a file of its own.

mod blocks;
mod init;
mod invite;
mod join;
mod leave;
mod local;
mod lookup;
mod members;
mod node;
mod retire;
mod revoke;
mod status;

use crate::context::Context;
use crate::failure::Failure;

#[derive(clap::Subcommand)]
pub enum Command {
    Init(init::Args),
    Node(node::Args),
    Invite(invite::Args),
    Join(join::Args),
    Local(local::Args),
    Status(status::Args),
    Lookup(lookup::Args),
    Blocks(blocks::Args),
    Leave(leave::Args),
    Retire(retire::Args),
    Members(members::Args),
    Revoke(revoke::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self {
            Self::Init(args) => init::run(args, context),
            Self::Node(args) => node::run(args, context),
            Self::Invite(args) => invite::run(args, context),
            Self::Join(args) => join::run(args, context),
            Self::Local(args) => local::run(args, context),
            Self::Status(args) => status::run(args, context),
            Self::Lookup(args) => lookup::run(args, context),
            Self::Blocks(args) => blocks::run(args, context),
            Self::Leave(args) => leave::run(args, context),
            Self::Retire(args) => retire::run(args, context),
            Self::Members(args) => members::run(args, context),
            Self::Revoke(args) => revoke::run(args, context),
        }
    }

    /// Whether Ctrl-C is the command's ordinary end, which it handles itself.
    pub fn runs_until_stopped(&self) -> bool {
        matches!(self, Self::Node(_) | Self::Local(_))
    }
}
