//! `dhtfs completions`.

use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use crate::Cli;
use crate::context::Context;
use crate::failure::Failure;

/// Print the script with which a shell completes dhtfs's commands and flags
///
/// For bash: dhtfs completions bash > ~/.local/share/bash-completion/completions/dhtfs
#[derive(clap::Args)]
pub struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "dhtfs", &mut script);
    let script = String::from_utf8_lossy(&script);
    let document = json!({ "script": script });
    context.output.result(&document, script.trim_end())
}
