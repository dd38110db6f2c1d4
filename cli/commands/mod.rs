//! The list of commands. Each has a file of its own.

mod accept_loss;
mod blocks;
mod cat;
mod check;
mod completions;
mod devices;
mod diff;
mod download;
mod du;
mod find;
pub mod forget;
mod health;
mod history;
mod init;
mod invite;
mod jobs;
mod join;
mod key;
mod leave;
mod local;
mod locate;
mod lookup;
mod ls;
mod man;
mod members;
mod mount;
mod node;
mod prune;
mod publish;
mod retire;
mod revoke;
mod ring;
mod rm;
mod run;
mod serve;
mod service;
mod status;
mod ui;
pub mod upload;
mod versions;
mod write_off;

use dhtfs_client::internal::Browser;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::size;
use crate::units::parse_size;

#[derive(clap::Subcommand)]
pub enum Command {
    Upload(upload::Args),
    Download(download::Args),
    Cat(cat::Args),
    Ls(ls::Args),
    Locate(locate::Args),
    Versions(versions::Args),
    Diff(diff::Args),
    Find(find::Args),
    History(history::Args),
    Du(du::Args),
    Ui(ui::Args),
    Rm(rm::Args),
    Forget(forget::Args),
    Prune(prune::Args),
    Check(check::Args),
    Run(run::Args),
    Jobs(jobs::Args),
    Service(service::Args),
    Mount(mount::Args),
    Serve(serve::Args),
    Publish(publish::Args),
    Key(key::Args),
    Devices(devices::Args),
    Init(init::Args),
    Node(Box<node::Args>),
    Invite(invite::Args),
    Join(join::Args),
    Local(local::Args),
    Status(status::Args),
    Health(health::Args),
    Ring(ring::Args),
    Lookup(lookup::Args),
    Blocks(blocks::Args),
    Leave(leave::Args),
    Retire(retire::Args),
    AcceptLoss(accept_loss::Args),
    Members(members::Args),
    Revoke(revoke::Args),
    Completions(completions::Args),
    Man(man::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self {
            Self::Upload(args) => upload::run(args, context),
            Self::Download(args) => download::run(args, context),
            Self::Cat(args) => cat::run(args, context),
            Self::Ls(args) => ls::run(args, context),
            Self::Locate(args) => locate::run(args, context),
            Self::Versions(args) => versions::run(args, context),
            Self::Diff(args) => diff::run(args, context),
            Self::Find(args) => find::run(args, context),
            Self::History(args) => history::run(args, context),
            Self::Du(args) => du::run(args, context),
            Self::Ui(args) => ui::run(args, context),
            Self::Rm(args) => rm::run(args, context),
            Self::Forget(args) => forget::run(args, context),
            Self::Prune(args) => prune::run(args, context),
            Self::Check(args) => check::run(args, context),
            Self::Run(args) => run::run(args, context),
            Self::Jobs(args) => jobs::run(args, context),
            Self::Service(args) => service::run(args, context),
            Self::Mount(args) => mount::run(args, context),
            Self::Serve(args) => serve::run(args, context),
            Self::Publish(args) => publish::run(args, context),
            Self::Key(args) => key::run(args, context),
            Self::Devices(args) => devices::run(args, context),
            Self::Init(args) => init::run(args, context),
            Self::Node(args) => node::run(*args, context),
            Self::Invite(args) => invite::run(args, context),
            Self::Join(args) => join::run(args, context),
            Self::Local(args) => local::run(args, context),
            Self::Status(args) => status::run(args, context),
            Self::Health(args) => health::run(args, context),
            Self::Ring(args) => ring::run(args, context),
            Self::Lookup(args) => lookup::run(args, context),
            Self::Blocks(args) => blocks::run(args, context),
            Self::Leave(args) => leave::run(args, context),
            Self::Retire(args) => retire::run(args, context),
            Self::AcceptLoss(args) => accept_loss::run(args, context),
            Self::Members(args) => members::run(args, context),
            Self::Revoke(args) => revoke::run(args, context),
            Self::Completions(args) => completions::run(args, context),
            Self::Man(args) => man::run(args, context),
        }
    }

    /// Whether the command handles Ctrl-C itself: as its ordinary end, or to clean up.
    pub fn handles_signals(&self) -> bool {
        matches!(
            self,
            Self::Node(_)
                | Self::Local(_)
                | Self::Mount(_)
                | Self::Serve(_)
                | Self::Ui(_)
                | Self::Run(_)
        )
    }
}

/// Reads the size of a cache of blocks.
fn parse_cache(text: &str) -> Result<usize, String> {
    match usize::try_from(parse_size(text)?) {
        Ok(bytes @ Browser::MIN_CACHE_BYTES..) => Ok(bytes),
        _ => Err(format!(
            "a cache needs at least {}",
            size(Browser::MIN_CACHE_BYTES as u64)
        )),
    }
}
