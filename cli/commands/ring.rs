//! `dhtfs ring`.

use dhtfs_certs::{Authority, MAX_COPIES};
use dhtfs_chord::{Member, MemberState};
use dhtfs_client::internal::{Ring, SettingsAnswers};
use dhtfs_rpc::{CallError, Profile};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::Output;
use crate::output::describe::counted;
use crate::output::verdict::title;
use crate::session::Session;

/// Show the settings that all nodes of the ring share, or change them
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Change the ring's settings; repair then adds copies, or drops those that are no longer needed
    ///
    /// Run it where the ring's authority key is. Nodes that are down follow when they are back.
    Set {
        /// How many nodes hold each block
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
        copies: u8,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let change: Option<(Authority, u8)> = match args.action {
        Some(Action::Set { copies }) => {
            Some((context.authority("change the ring's settings")?, copies))
        }
        None => None,
    };
    let session: Session = Session::open(context)?;
    let ring: &Ring = session.ring();
    let answers: SettingsAnswers = ring.refresh_settings()?;
    if let Some((authority, copies)) = change {
        set_copies(ring, &answers, &authority, copies, context.output)?;
    }
    let copies: usize = ring.copies();
    let number: u64 = ring.settings().map_or(0, |settings| settings.number);
    let document: Value = json!({ "copies": copies, "number": number });
    (context.output).result(&document, format!("copies of each block: {copies}"))
}

fn set_copies(
    ring: &Ring,
    known: &SettingsAnswers,
    authority: &Authority,
    copies: u8,
    output: Output,
) -> Result<(), Failure> {
    let before: usize = ring.copies();
    let wanted: usize = copies.into();
    // A node that is down may know of a change that this one has to outrank.
    if wanted == before
        && (ring.settings().is_none() || known.iter().all(|(_, answer)| answer.is_ok()))
    {
        return Ok(());
    }
    let is_old = |(node, answer): &&(Member, Result<(), CallError>)| {
        *answer == Err(CallError::OldNode) || (answer.is_err() && Profile::of(node).is_none())
    };
    let old: Vec<String> = known
        .iter()
        .filter(is_old)
        .map(|(node, _)| title(node))
        .collect();
    let is_going_back: bool = ring.settings().is_some_and(|it| it.first_copies == copies);
    if !old.is_empty() && !is_going_back {
        return Err(Failure::other(format!(
            "the change waits for {}, whose older dhtfs would go on keeping {before} copies; upgrade it, or `dhtfs retire` it if it is gone for good",
            old.join(" and ")
        )));
    }
    let answers: SettingsAnswers = ring.set_copies(authority, copies);
    let failures: Vec<&CallError> = answers
        .iter()
        .filter_map(|(_, answer)| answer.as_ref().err())
        .collect();
    if let Some(&cause) = failures.first().filter(|_| failures.len() == answers.len()) {
        return Err(Failure::of_call(
            "change the ring's settings",
            cause.clone(),
        ));
    }
    if ring.copies() != wanted {
        return Err(Failure::other(
            "another home has just changed the settings too; look at `dhtfs ring`, and try again",
        ));
    }
    if !failures.is_empty() {
        output.note(format!(
            "nodes that will hear of it when they are back: {}",
            failures.len()
        ));
    }
    let storing: usize = (answers.iter())
        .filter(|(node, _)| node.standing == MemberState::Active)
        .count();
    if wanted > storing {
        output.warn(format!(
            "the ring has {} to store on, so it cannot be Safe until more join",
            counted(storing as u64, "node")
        ));
    }
    if wanted < before {
        output.warn(format!("repair now drops the copies beyond {wanted}; clients with an older dhtfs still go by the number that they joined with, and may need --min-copies {wanted}"));
    }
    if wanted == 1 {
        output.warn("with one copy, losing any node loses data");
    }
    Ok(())
}
