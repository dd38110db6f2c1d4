//! The `dhtfs` command: reads the arguments, runs one command, and turns its end into an exit code.

mod allocator;
mod commands;
mod config;
mod context;
mod failure;
mod fuse;
mod http;
mod jobs;
mod kit;
mod output;
mod passphrase;
mod producer;
mod rates;
mod resolver;
mod service;
mod session;
mod signals;
mod units;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgAction, Parser};
use dhtfs_home::Home;

use crate::commands::Command;
use crate::context::Context;
use crate::failure::Failure;
use crate::output::{Output, log};

/// A persistent, content-addressed file store for your own and your friends' machines.
#[derive(Parser)]
#[command(name = "dhtfs", version, after_help = failure::EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The directory with this identity's keys and store [default: $XDG_DATA_HOME/dhtfs]
    #[arg(long, global = true, env = "DHTFS_HOME", value_name = "DIR", help_heading = GLOBAL)]
    home: Option<PathBuf>,
    /// On a locked home, take what needs the owner's or the ring's key from this recovery kit, for
    /// this one run
    #[arg(long, global = true, value_name = "FILE", help_heading = GLOBAL)]
    kit: Option<PathBuf>,
    /// Print the result as one JSON document
    #[arg(long, global = true, help_heading = GLOBAL)]
    json: bool,
    /// Print only results, warnings and errors
    #[arg(short, long, global = true, conflicts_with = "verbose", help_heading = GLOBAL)]
    quiet: bool,
    /// Say more about what is going on; twice for still more
    #[arg(short, long, global = true, action = ArgAction::Count, help_heading = GLOBAL)]
    verbose: u8,
}

const GLOBAL: &str = "Options of every command";

fn main() -> ExitCode {
    resolver::restrict();
    allocator::tune();
    let cli = Cli::parse();
    let output = Output::new(cli.json, cli.quiet, cli.verbose);
    match run(cli, output) {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) if signals::is_interrupted() => signals::exit_interrupted(output),
        Err(failure) => {
            output.fail(&failure);
            ExitCode::from(failure.exit as u8)
        }
    }
}

fn run(cli: Cli, output: Output) -> Result<(), Failure> {
    log::start(output.log_level(None));
    let unknown: &str = "cannot tell where your home directory is; give --home or set DHTFS_HOME";
    let home: Option<Home> = cli.home.map(Home::at).or_else(Home::by_default);
    let home: Home = home.ok_or_else(|| Failure::usage(unknown))?;
    let context = Context::new(home, output, cli.kit)?;
    // The system's units are installed by root, and that writes nothing into the home.
    if !matches!(cli.command, Command::Service(_)) {
        context.home.refuse_intrusion()?;
    }
    if !cli.command.handles_signals() {
        signals::exit_when_interrupted(&context.runtime, output)?;
    }
    let result = cli.command.run(&context);
    context.close();
    result
}
