//! `dhtfs man`.

use std::fs;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_mangen::Man;
use serde_json::json;

use crate::Cli;
use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::with_text;

/// Print the manual page, or write one for each command into a directory
#[derive(clap::Args)]
pub struct Args {
    /// Where the pages go, such as /usr/local/share/man/man1
    #[arg(value_name = "DIR")]
    directory: Option<PathBuf>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let command = Cli::command();
    let output = context.output;
    let Some(directory) = args.directory else {
        let mut page = Vec::new();
        let manual = Man::new(command.disable_help_subcommand(true));
        manual.render(&mut page).map_err(Failure::other)?;
        let page = String::from_utf8_lossy(&page);
        return output.result(&json!({ "page": page }), page.trim_end());
    };
    fs::create_dir_all(&directory)
        .and_then(|()| clap_mangen::generate_to(command, &directory))
        .map_err(|cause| Failure::other(format!("cannot write into {directory:?}: {cause}")))?;
    if output.is_json {
        output.json(&with_text(json!({}), "directory", directory))
    } else {
        Ok(())
    }
}
