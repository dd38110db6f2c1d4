//! Reading the `[jobs.NAME]` tables of `config.toml`.

mod flags;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dhtfs_client::Excludes;
use dhtfs_client::internal::{check_name, default_names};
use dhtfs_home::Home;
use jiff::civil::Time;
use toml::de::{DeTable, DeValue};

use self::flags::{Flags, is_retention};
use super::{CommandLine, Hooks, Job, Schedule, Source};
use crate::config::file::{self, Document, JOBS, in_order, text_of};
use crate::failure::Failure;
use crate::rates::parse_time;
use crate::units::{parse_duration, parse_retention, parse_share};

/// The home's jobs, in the order of the file. Any mistake in the file is an error.
pub fn read(home: &Home) -> Result<Vec<Job>, Failure> {
    let path: PathBuf = home.config();
    parse(&dhtfs_certs::file::read(&path)?.unwrap_or_default(), &path)
}

fn parse(bytes: &[u8], path: &Path) -> Result<Vec<Job>, Failure> {
    // A job's key above its heading, or a mistyped heading, shows among the node's settings.
    file::parse(bytes, path, &crate::config::keys())?;
    let document: Document = Document::new(bytes, path);
    let top: DeTable = document.table()?;
    let heading: &str = "write each job under a heading such as [jobs.photos]";
    let Some(jobs) = top.get(JOBS) else {
        return Ok(Vec::new());
    };
    let DeValue::Table(tables) = jobs.get_ref() else {
        return Err(document.mistake(jobs.span().start, heading));
    };
    let flags: Flags = Flags::new();
    let mut jobs: Vec<Job> = Vec::new();
    // The job that stores each name from each host, and whether it removes any.
    let mut writers: BTreeMap<(OsString, Option<String>), (String, bool)> = BTreeMap::new();
    for (name, table) in in_order(tables) {
        let offset: usize = name.span().start;
        let DeValue::Table(table) = table.get_ref() else {
            return Err(document.mistake(offset, heading));
        };
        let mut draft: Draft = Draft::default();
        for (key, value) in in_order(table) {
            let offset: usize = key.span().start;
            let key: &str = flags
                .key(key.get_ref())
                .map_err(|cause| document.mistake(offset, cause))?;
            if draft.offsets.insert(key.to_owned(), offset).is_some() {
                return Err(document.mistake(offset, format!("{key} is set twice")));
            }
            let set = draft.set(key, value.get_ref(), &flags, &document);
            set.map_err(|cause| document.mistake(offset, format!("{key}: {cause}")))?;
        }
        let job: Job = draft.finish(name.get_ref(), offset, &document)?;
        let removes: bool = !job.retention.is_empty();
        for name in &job.names {
            if let Some((other, removes_too)) = writers.insert(
                (name.clone(), job.host.clone()),
                (job.name.clone(), removes),
            ) && other != job.name
                && (removes || removes_too)
            {
                let cause: String = format!(
                    "the job {other:?} stores under the name {name:?} too, so one's keep-… would remove the other's versions; give one of them a `name`"
                );
                return Err(document.mistake(offset, cause));
            }
        }
        jobs.push(job);
    }
    Ok(jobs)
}

/// A job as far as it has been read.
#[derive(Default)]
struct Draft {
    offsets: BTreeMap<String, usize>,
    source: Option<Source>,
    every: Option<Duration>,
    at: Option<Time>,
    name: Option<String>,
    host: Option<String>,
    upload: Vec<OsString>,
    retention: Vec<OsString>,
    keeps_something: bool,
    check: Option<String>,
    hooks: Hooks,
    timeout: Option<Duration>,
    inputs: Vec<(PathBuf, String)>,
}

impl Draft {
    fn set(
        &mut self,
        key: &str,
        value: &DeValue,
        flags: &Flags,
        document: &Document,
    ) -> Result<(), String> {
        match key {
            "paths" | "command" if self.source.is_some() => {
                return Err("a job has either paths or a command".to_owned());
            }
            "paths" => self.source = Some(Source::Paths(self.paths(key, value, document)?)),
            "command" => self.source = Some(Source::Command(command_line(value)?)),
            "every" => self.every = Some(parsed(value, parse_duration)?),
            "at" => self.at = Some(parsed(value, time_of_day)?),
            "check" => {
                self.check = Some(parsed(value, |text| {
                    parse_share(text).map(|_| text.to_owned())
                })?)
            }
            "before" => self.hooks.before = Some(command_line(value)?),
            "after" => self.hooks.after = Some(command_line(value)?),
            "on-success" => self.hooks.on_success = Some(command_line(value)?),
            "on-failure" => self.hooks.on_failure = Some(command_line(value)?),
            "hook-timeout" => self.hooks.timeout = Some(parsed(value, timeout)?),
            "timeout" => self.timeout = Some(parsed(value, timeout)?),
            "exclude-file" => {
                for path in self.paths(key, value, document)? {
                    self.upload.extend(["--exclude-file".into(), path.into()]);
                }
            }
            _ => self.set_flag(key, flags.arguments(key, value)?)?,
        }
        Ok(())
    }

    fn set_flag(
        &mut self,
        key: &str,
        (arguments, values): (Vec<OsString>, Vec<String>),
    ) -> Result<(), String> {
        for value in values {
            match key {
                "name" => {
                    self.name = check_name(value.as_ref())
                        .map(|()| Some(value))
                        .map_err(|it| it.to_string())?
                }
                "host" => self.host = Some(value),
                "exclude" => Excludes::default()
                    .add_pattern(&value)
                    .map_err(|it| it.to_string())?,
                "keep-within" => {
                    self.keeps_something |= parse_retention(&value) != Ok(Duration::ZERO)
                }
                _ => self.keeps_something |= is_retention(key) && value.parse() != Ok(0usize),
            }
        }
        if is_retention(key) {
            self.retention.extend(arguments);
        } else {
            self.upload.extend(arguments);
        }
        Ok(())
    }

    /// Reads a list of paths, and notes the line of each.
    fn paths(
        &mut self,
        key: &str,
        value: &DeValue,
        document: &Document,
    ) -> Result<Vec<PathBuf>, String> {
        let offsets: Vec<usize> = match value {
            DeValue::Array(items) => items.iter().map(|item| item.span().start).collect(),
            _ => self.offsets.get(key).copied().into_iter().collect(),
        };
        let mut paths: Vec<PathBuf> = Vec::new();
        for (text, offset) in texts(value)?.iter().zip(offsets) {
            let path: PathBuf = with_home(text)?;
            if !path.is_absolute() {
                return Err(format!(
                    "{text:?} must start with / or ~/, since a timer runs in no particular directory"
                ));
            }
            self.inputs.push((path.clone(), document.place(offset)));
            paths.push(path);
        }
        Ok(paths)
    }

    /// `offset` is that of the job's heading.
    fn finish(mut self, name: &str, offset: usize, document: &Document) -> Result<Job, Failure> {
        let at_key = |key: &str, cause: &str| {
            document.mistake(*self.offsets.get(key).unwrap_or(&offset), cause)
        };
        if name.trim().is_empty() || name.contains(['\0', char::REPLACEMENT_CHARACTER]) {
            return Err(at_key("", "a job needs a name, in UTF-8"));
        }
        let names: Vec<OsString> = match (&self.source, &self.name) {
            (None, _) => {
                return Err(at_key(
                    "",
                    &format!("the job {name:?} needs paths or a command"),
                ));
            }
            (Some(Source::Paths(paths)), _) if paths.is_empty() => {
                return Err(at_key("paths", "paths is empty"));
            }
            (Some(Source::Paths(paths)), Some(_)) if paths.len() > 1 => {
                return Err(at_key(
                    "name",
                    "name takes one path; each path is a name of its own",
                ));
            }
            (_, Some(name)) => vec![name.into()],
            (Some(Source::Paths(paths)), None) => {
                default_names(paths).map_err(|it| at_key("paths", &it.to_string()))?
            }
            (Some(Source::Command(_)), None) => {
                check_name(name.as_ref()).map_err(|it| at_key("", &it.to_string()))?;
                self.upload.push(format!("--name={name}").into());
                vec![name.into()]
            }
        };
        if !self.retention.is_empty() && !self.keeps_something {
            let first: Option<&String> = self.offsets.keys().find(|key| is_retention(key));
            return Err(at_key(
                first.map_or("", String::as_str),
                "this policy keeps nothing; give a keep-… above zero, or none",
            ));
        }
        let schedule: Option<Schedule> = match (self.every, self.at) {
            (Some(every), at) => {
                Some(Schedule::new(every, at).map_err(|cause| at_key("every", cause))?)
            }
            (None, at) => at.map(Schedule::daily_at),
        };
        let job: Job = Job {
            name: name.to_owned(),
            schedule,
            source: self.source.unwrap_or(Source::Paths(Vec::new())),
            upload: self.upload,
            retention: self.retention,
            check: self.check,
            hooks: self.hooks,
            timeout: self.timeout,
            names,
            host: self.host,
            inputs: self.inputs,
        };
        Ok(job)
    }
}

fn timeout(text: &str) -> Result<Duration, String> {
    match parse_duration(text)? {
        Duration::ZERO => Err("it must be above zero".to_owned()),
        timeout => Ok(timeout),
    }
}

fn one_text(value: &DeValue) -> Result<String, String> {
    match value {
        DeValue::Array(_) | DeValue::Table(_) => Err("it takes one value, in quotes".to_owned()),
        value => match text_of(value)? {
            text if text.contains('\0') => Err("the value has a zero byte".to_owned()),
            text => Ok(text),
        },
    }
}

/// A list, or one value that stands for a list of one.
fn texts(value: &DeValue) -> Result<Vec<String>, String> {
    match value {
        DeValue::Array(items) => items.iter().map(|item| one_text(item.get_ref())).collect(),
        value => Ok(vec![one_text(value)?]),
    }
}

fn parsed<T>(value: &DeValue, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, String> {
    let text: String = one_text(value)?;
    parse(&text).map_err(|cause| format!("{text:?}: {cause}"))
}

fn time_of_day(text: &str) -> Result<Time, String> {
    let time = parse_time(text.trim())
        .and_then(|minute| Time::new((minute / 60) as i8, (minute % 60) as i8, 0, 0).ok());
    time.ok_or("not a time of day such as 03:00".to_owned())
}

fn command_line(value: &DeValue) -> Result<CommandLine, String> {
    let words: Vec<String> = if matches!(value, DeValue::Array(_)) {
        texts(value)?
    } else {
        Vec::new()
    };
    match words.split_first() {
        Some((program, arguments)) if !program.is_empty() => {
            let arguments = arguments.iter().map(OsString::from);
            Ok([with_home(program)?.into()]
                .into_iter()
                .chain(arguments)
                .collect())
        }
        _ => Err(
            r#"write a command as a list, such as ["mount", "/mnt/photos"]; no shell is run"#
                .to_owned(),
        ),
    }
}

/// `text` with the user's home directory for a leading `~`.
fn with_home(text: &str) -> Result<PathBuf, String> {
    match Path::new(text).strip_prefix("~") {
        Ok(rest) => Ok(std::env::home_dir()
            .ok_or("cannot tell where ~ is; write the whole path")?
            .join(rest)),
        Err(_) => Ok(text.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::file::tests::as_editors_save;

    const SAMPLE: &str = r#"zone = "attic"

[jobs."Fotos für Oma"]
paths = [
  "/a b/100% $x",
  '/c "d"',
]
exclude = ["*.tmp", "a,b"]
exclude_caches = true
one-file-system = false
limit-upload = "08:00 500K, 23:00 off"
every = "2d"
at = "3:30"
keep-daily = 7
check = "5%"
before = ["sh", "-c", "echo $HOME; %n"]

[jobs.shop]
command = ["pg_dump", "-p", 5432]
"#;

    fn read(bytes: &[u8]) -> Result<Vec<Job>, String> {
        parse(bytes, Path::new("c")).map_err(|failure| failure.message)
    }

    #[test]
    fn jobs_read_the_same_however_the_file_was_saved() {
        for file in as_editors_save(SAMPLE) {
            let [photos, shop] = read(&file).unwrap().try_into().ok().unwrap();
            assert_eq!(photos.name, "Fotos für Oma");
            let inputs: Vec<_> = photos
                .inputs
                .iter()
                .map(|(path, place)| (path.to_str().unwrap(), &place[5..]))
                .collect();
            assert_eq!(inputs, [("/a b/100% $x", "line 5"), ("/c \"d\"", "line 6")]);
            let flags = [
                "--exclude=*.tmp",
                "--exclude=a,b",
                "--exclude-caches",
                "--limit-upload=08:00 500K, 23:00 off",
            ];
            assert_eq!(photos.upload, flags);
            assert_eq!(photos.retention, ["--keep-daily=7"]);
            assert_eq!(
                photos.schedule.unwrap().every,
                Duration::from_secs(2 * 86400)
            );
            assert_eq!(photos.hooks.before.unwrap(), ["sh", "-c", "echo $HOME; %n"]);
            assert!(
                matches!(shop.source, Source::Command(words) if words == ["pg_dump", "-p", "5432"])
            );
            assert!(shop.upload == ["--name=shop"] && shop.schedule.is_none());
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("keep-dayly = 7", r#"the nearest is "keep-daily""#),
            ("keep-daily = 'seven'", "invalid digit"),
            ("keep-daily = 0", "keeps nothing"),
            ("keep-within = '6m'", "mo for months"),
            ("every = 'daily'", "not a duration"),
            ("every = '0s'", "between a second"),
            ("every = '36h'\nat = '03:00'", "whole days"),
            ("at = '25:00'", "not a time of day"),
            ("check = 5", "not a percentage"),
            ("limit-upload = '8 500K, 23:00 off'", "no time of day"),
            ("before = 'mount /mnt'", "as a list"),
            ("after = []", "as a list"),
            ("command = ['true']", "either paths or a command"),
            ("exclude-file = 'list'", "must start with /"),
            ("exclude-caches = 'yes'", "true or false"),
            ("min-copies = 0", "zero"),
            ("name = 'a/b'", "cannot be a name"),
            ("dry-run = true", "no setting"),
            ("capacity = '1G'", "goes above the first"),
            ("[job.b]", "[jobs.NAME]"),
            ("[jobs.b]", "needs paths or a command"),
            (
                "[jobs.b]\npaths = ['/y/docs']\nkeep-last = 1",
                "stores under the name \"docs\" too",
            ),
        ] {
            let message = read(format!("[jobs.a]\npaths = ['/x/docs']\n{line}\n").as_bytes())
                .err()
                .unwrap();
            assert!(
                message.starts_with(r#""c", line 3: "#) && message.contains(cause),
                "{message}"
            );
        }
    }

    #[test]
    fn damaged_files_are_read_or_refused_with_a_line() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut file = SAMPLE.as_bytes().to_vec();
            let at = rng.usize(..file.len());
            file[at] = rng.u8(..);
            if let Err(message) = read(&file) {
                assert!(message.starts_with(r#""c", line "#), "{message}");
            }
        }
    }
}
