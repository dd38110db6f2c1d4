//! `dhtfs upload`.

use std::ffi::{OsStr, OsString};
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use dhtfs_client::internal::{check_name, default_names};
use dhtfs_client::{Client, Error, Format, Input, Omission, Progress, UploadOptions, Uploaded};
use dhtfs_home::Timetable;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::Output;
use crate::output::describe::{
    counted, problems_json, shown, size, unless_problems, version_json, with_text,
};
use crate::output::progress::Bar;
use crate::producer::Producer;
use crate::rates::parse_rate;
use crate::session::Session;

/// Store files, directories or stdin, each as a new version of a name, and print their links
///
/// Only what the ring lacks is sent, so the same command also resumes an interrupted upload.
#[derive(clap::Args)]
#[command(visible_alias = "backup")]
pub struct Args {
    /// Files or directories, or - for stdin
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// The name to store it under [default: the base name, or "stdin"]
    #[arg(long)]
    name: Option<OsString>,
    /// Give the link that anyone would get for these bytes; whoever has them can tell they are here
    #[arg(long)]
    public: bool,
    /// Fail with fewer copies than this [default: a majority]
    #[arg(long, value_name = "N")]
    min_copies: Option<NonZeroUsize>,
    /// Leave out what matches this gitignore pattern
    #[arg(long, short, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Leave out what matches the gitignore patterns in this file
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// Leave out the contents of directories that have a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Do not enter other file systems or btrfs subvolumes; each one that is skipped is named
    #[arg(long, short = 'x')]
    one_file_system: bool,
    /// Read every file, even one that seems unchanged since the last upload
    #[arg(long)]
    force_read: bool,
    /// List what would be stored, and store nothing
    #[arg(long, short = 'n', conflicts_with = "stdin_from_command")]
    dry_run: bool,
    /// Run the arguments after -- as a command and store its output; if it fails, there is no
    /// version
    #[arg(long)]
    stdin_from_command: bool,
    /// Send at most this much a second, such as 2M, or by time of day: "08:00 500K, 23:00 off"
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit_upload: Option<Timetable>,
    /// The host name to record, by which `forget` groups versions [default: this machine's]
    #[arg(long)]
    host: Option<OsString>,
    /// 1: only what every dhtfs can read. 2: also packs and pins, even while an older one backs up
    /// elsewhere [default: 2, unless one does]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=2))]
    format: Option<u8>,
}

enum Source<'a> {
    Path(&'a Path),
    Stdin,
    Command(&'a OsString, &'a [OsString]),
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let sources = args.sources()?;
    let options = args.options()?;
    let output = context.output;
    warn_of_patterns(&sources, &options, output);
    if args.dry_run {
        return preview(&sources, &options, context);
    }
    let session = Session::open_or_found(context)?;
    session.limit_upload(context, args.limit_upload.clone());

    let mut uploads = Vec::new();
    let mut problems = 0;
    let mut outcome = Ok(());
    // A failure to write to stdout does not stop the uploads. The first one is reported at the end.
    let mut printed = Ok(());
    for (name, source) in &sources {
        match store(&session, name, source, &options, output) {
            Ok((uploaded, left_out)) => {
                if !output.is_json {
                    printed = printed.and_then(|()| output.line(uploaded.version.link()));
                }
                report(&uploaded, session.copies(), output);
                problems += uploaded.problems.count;
                uploads.push(upload_json(&uploaded, left_out));
            }
            Err(failure)
                if sources.len() > 1 && matches!(failure.exit, Exit::Other | Exit::Usage) =>
            {
                output.warn(failure.message);
                problems += 1;
            }
            Err(failure) => {
                outcome = Err(failure);
                break;
            }
        }
    }
    if uploads.is_empty() {
        return outcome.and(Err(Failure::other("none of the paths could be stored")));
    }
    if output.is_json {
        printed = output.json(&json!({ "uploads": uploads }));
    }
    if let Err(failure) = &mut printed
        && !failure.message.is_empty()
    {
        let stored = counted(uploads.len() as u64, "version");
        failure.message += &format!("; stored {stored} all the same: see `dhtfs ls`");
    }
    (outcome.and(printed)).and(unless_problems(problems, 0, "read whole"))
}

/// A long exclude file may have many patterns for other trees, so only `-v` shows them all.
fn warn_of_patterns(sources: &[(OsString, Source)], options: &UploadOptions, output: Output) {
    const MAX_SHOWN: usize = 10;
    let paths = sources.iter().filter_map(|(_, source)| match source {
        Source::Path(path) => Some(*path),
        Source::Stdin | Source::Command(..) => None,
    });
    let mut warnings = options.excludes.warnings(&paths.collect::<Vec<_>>());
    // Keep the last warnings: they are about `--exclude`, which was typed for this command.
    let hidden = warnings.len().saturating_sub(MAX_SHOWN);
    if hidden > 0 && output.verbose == 0 {
        warnings.drain(..hidden);
        let patterns = counted(hidden as u64, "more exclude pattern");
        warnings.push(format!("{patterns} can match nothing; -v lists them"));
    }
    warnings.iter().for_each(|warning| output.warn(warning));
}

impl Args {
    /// Each source with the name to store it under. This runs before the session is opened, so that
    /// bad arguments do not make a new home found a ring.
    fn sources(&self) -> Result<Vec<(OsString, Source<'_>)>, Failure> {
        let is_stdin = |path: &&OsString| *path == "-";
        let sources: Vec<Source> = match self.paths.split_first() {
            Some((program, arguments)) if self.stdin_from_command => {
                vec![Source::Command(program, arguments)]
            }
            _ if self.paths.iter().filter(is_stdin).count() > 1 => {
                return Err(Failure::usage("stdin can be read only once"));
            }
            _ => (self.paths.iter())
                .map(|path| {
                    if is_stdin(&path) {
                        Source::Stdin
                    } else {
                        Source::Path(path.as_ref())
                    }
                })
                .collect(),
        };
        if let [Source::Path(path)] = sources[..] {
            path.metadata()
                .map_err(|cause| Error::io("read", path, cause))?;
        }
        let names = match &self.name {
            Some(name) if sources.len() == 1 => vec![name.clone()],
            Some(_) => {
                return Err(Failure::usage(
                    "--name takes one path; each path is a name of its own",
                ));
            }
            None => default_names(&sources.iter().map(Source::path).collect::<Vec<_>>())?,
        };
        names.iter().try_for_each(|name| check_name(name))?;
        Ok(names.into_iter().zip(sources).collect())
    }

    fn options(&self) -> Result<UploadOptions, Failure> {
        let mut options = UploadOptions::default();
        options.public = self.public;
        options.min_copies = self.min_copies.map(NonZeroUsize::get);
        options.host = self.host.clone();
        options.exclude_caches = self.exclude_caches;
        options.one_file_system = self.one_file_system;
        options.force_read = self.force_read;
        options.format = self
            .format
            .map(|number| if number == 1 { Format::V1 } else { Format::V2 });
        self.exclude_file
            .iter()
            .try_for_each(|path| options.excludes.add_file(path))?;
        self.exclude
            .iter()
            .try_for_each(|pattern| options.excludes.add_pattern(pattern))?;
        Ok(options)
    }
}

impl Source<'_> {
    fn path(&self) -> &Path {
        match self {
            Self::Path(path) => path,
            Self::Stdin | Self::Command(..) => Path::new("/dev/stdin"),
        }
    }
}

/// Returns the upload, and what it left out as JSON.
fn store(
    client: &Client,
    name: &OsStr,
    source: &Source,
    options: &UploadOptions,
    output: Output,
) -> Result<(Uploaded, Value), Failure> {
    let bar = Bar::new(output, "uploading");
    let upload = |input: Input| {
        let uploaded = client.upload(name, input, options, &bar)?;
        Ok((uploaded, bar.left_out_json()))
    };
    match source {
        Source::Path(path) => upload(Input::Path(path)),
        Source::Stdin => upload(Input::Stream(&mut io::stdin().lock())),
        Source::Command(program, arguments) => {
            upload(Input::Stream(&mut Producer::start(program, arguments)?))
        }
    }
}

fn upload_json(uploaded: &Uploaded, left_out: Value) -> Value {
    let mut object = version_json(&uploaded.version);
    object["sent_bytes"] = uploaded.sent_bytes.into();
    object["copies"] = uploaded.copies.into();
    object["shrunk"] = uploaded.shrunk_from.is_some().into();
    object["problems"] = problems_json(&uploaded.problems);
    object["left_out"] = left_out;
    object
}

fn report(uploaded: &Uploaded, wanted_copies: usize, output: Output) {
    let Uploaded {
        version, copies, ..
    } = uploaded;
    let title = shown(version.title());
    let files = counted(version.files(), "file");
    let bytes = size(version.bytes());
    let sent = size(uploaded.sent_bytes);
    let stored = if *copies == 1 {
        "one copy".into()
    } else {
        format!("{copies} copies")
    };
    output.note(format!(
        "stored {title}: {files}, {bytes}, {sent} sent, {stored}"
    ));
    if *copies < wanted_copies {
        let why = uploaded
            .shortage
            .map_or(String::new(), |why| format!(": {why}"));
        output.warn(format!("{title} has only {stored} of {wanted_copies}{why}"));
    }
    if let Some(fuller) = &uploaded.shrunk_from {
        let before = shown(fuller.title());
        let had = size(fuller.bytes());
        let state = if version.is_empty() {
            "empty"
        } else {
            "almost empty"
        };
        output.warn(format!(
            "{title} is {state}, but {before} had {had}; is a disk unplugged? `dhtfs forget` keeps {before}"
        ));
    }
    if let Some(previous) = &uploaded.previous {
        let before = shown(previous.title());
        if let Some(path) = previous
            .path()
            .filter(|path| version.path().is_some_and(|now| now != *path))
        {
            output.warn(format!(
                "{before} came from {path:?}; if that is something else, give each its own --name"
            ));
        }
        if version.name() == "stdin" && version.path().is_none() {
            output.warn(format!(
                "`dhtfs forget` takes {title} for a newer {before}; give each producer its own --name"
            ));
        }
    }
    if uploaded.is_first {
        output.note("only this home can find these files again: make a recovery kit with `dhtfs key export FILE`");
    }
}

fn preview(
    sources: &[(OsString, Source)],
    options: &UploadOptions,
    context: &Context,
) -> Result<(), Failure> {
    let output = context.output;
    let mut uploads = Vec::new();
    let mut problems = 0;
    for (name, source) in sources {
        let Source::Path(path) = source else {
            return Err(Failure::usage(
                "--dry-run would use up stdin; give it paths",
            ));
        };
        let lister = Lister {
            output,
            bar: Bar::hidden(output),
            failure: Mutex::default(),
        };
        let found = options.preview(context.home.root(), name, path, &lister)?;
        lister.failure.into_inner().map_or(Ok(()), Err)?;
        let files = counted(found.files, "file");
        let bytes = size(found.bytes);
        let to_read = size(found.read_bytes);
        output.note(format!(
            "would store {}: {files}, {bytes}, {to_read} new or changed",
            shown(name)
        ));
        problems += found.problems.count;
        let object = json!({
            "bytes": found.bytes,
            "files": found.files,
            "changed_bytes": found.read_bytes,
            "changed_files": found.read_files,
            "problems": problems_json(&found.problems),
            "left_out": lister.bar.left_out_json(),
        });
        uploads.push(with_text(object, "name", name));
    }
    if output.is_json {
        output.json(&json!({ "dry_run": true, "uploads": uploads }))?;
    }
    unless_problems(problems, 0, "read")
}

/// Prints the files of a dry run.
struct Lister {
    output: Output,
    bar: Bar,
    /// Why the list is incomplete.
    failure: Mutex<Option<Failure>>,
}

impl Progress for Lister {
    fn file_done(&self, path: &Path) {
        if !self.output.is_json
            && let Err(failure) = self.output.line(shown(path))
            // A reader that has gone, as `head` does, has seen all that it wants.
            && !failure.message.is_empty()
        {
            *self.failure.lock() = Some(failure);
        }
    }

    fn warning(&self, problem: &Error) {
        self.bar.warning(problem);
    }

    fn left_out(&self, path: &Path, why: Omission) {
        self.bar.left_out(path, why);
    }
}
