//! `dhtfs service`.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use dhtfs_certs::{Credentials, file};
use dhtfs_client::Error;
use dhtfs_home::{Home, Lock};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::jobs;
use crate::output::describe::shown;
use crate::service::{MARKER, Service, Unit};

const SYSTEM_UNITS: &str = "/etc/systemd/system";

/// Have systemd run this home's node, and its jobs when they are due
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write the units and start them; where there is no systemd, print a line for cron
    Install {
        /// For the system, in place of this user; they run as the user who owns the home
        #[arg(long)]
        system: bool,
        /// Print the units and the line for cron, and change nothing
        #[arg(long)]
        print: bool,
    },
    /// Stop the units and delete them; keys, settings and blocks stay
    Remove {
        /// The system's, in place of this user's
        #[arg(long)]
        system: bool,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    match args.action {
        Action::Install {
            system,
            print: true,
        } => print(&describe(&context.home, system)?, context),
        Action::Install { system, .. } => install(&describe(&context.home, system)?, context),
        Action::Remove { system } => remove(&describe(&context.home, system)?, context),
    }
}

fn describe(home: &Home, is_for_system: bool) -> Result<Service, Failure> {
    let absolute =
        |path: &Path| std::path::absolute(path).map(|it| it.components().collect::<PathBuf>());
    let root: PathBuf =
        absolute(home.root()).map_err(|cause| Error::io("find", home.root(), cause))?;
    let own: (u32, u32) = (
        rustix::process::geteuid().as_raw(),
        rustix::process::getegid().as_raw(),
    );
    Ok(Service {
        program: env::current_exe()
            .map_err(|cause| Failure::other(format!("cannot tell where dhtfs is: {cause}")))?,
        is_default_home: Home::by_default().is_some_and(|default| default.root() == root),
        account: is_for_system.then(|| {
            home.keys()
                .metadata()
                .map_or(own, |it| (it.uid(), it.gid()))
        }),
        home: root,
    })
}

/// A client has no node, and neither has a home whose node has left. It writes nothing, since root may
/// be asking about another user's home.
fn units(service: &Service, home: &Home) -> Result<Vec<Unit>, Failure> {
    let credentials: Option<Credentials> = home.keyring().credentials()?;
    let has_node: bool = credentials.is_none_or(|it| it.role().is_node()) && !home.has_left()?;
    Ok(has_node
        .then(|| service.node())
        .into_iter()
        .chain([service.jobs(), service.timer()])
        .collect())
}

fn print(service: &Service, context: &Context) -> Result<(), Failure> {
    let units: Vec<Unit> = units(service, &context.home)?;
    let mut text: String = units
        .iter()
        .map(|unit| format!("### {}\n{}\n", unit.name, unit.text))
        .collect();
    text.extend(
        service
            .cron_line()
            .map(|line| format!("### or, for `crontab -e`\n{line}")),
    );
    let listed: Value = units
        .iter()
        .map(|unit| json!({ "name": unit.name, "text": unit.text }))
        .collect();
    (context.output).result(
        &json!({ "units": listed, "cron": service.cron_line() }),
        text.trim_end(),
    )
}

fn install(service: &Service, context: &Context) -> Result<(), Failure> {
    let home: &Home = &context.home;
    let output = context.output;
    home.credentials()?;
    if jobs::read(home)?.iter().all(|job| job.schedule.is_none()) {
        output.warn(format!(
            "{:?} has no job with `every` yet, so nothing is backed up until you add one",
            home.config()
        ));
    }
    let directory: PathBuf = directory(service)?;
    let units: Vec<Unit> = units(service, home)?;
    for unit in &units {
        ensure_is_ours(&directory.join(&unit.name))?;
    }
    let mut written: Vec<PathBuf> = Vec::new();
    for unit in &units {
        let path: PathBuf = directory.join(&unit.name);
        write(&path, &unit.text).map_err(|cause| unwritable(&path, cause))?;
        written.push(path);
    }
    let enabled: Vec<&str> = units
        .iter()
        .filter(|it| it.text.contains("[Install]"))
        .map(|it| it.name.as_str())
        .collect();
    if let Err(cause) = systemctl(service, &["daemon-reload"]) {
        let cron: String = service.cron_line().map_or(String::new(), |line| {
            format!("; or, with no systemd, add this with `crontab -e`: {line}")
        });
        return Err(Failure::other(format!(
            "the units are written to {directory:?}, but nothing runs yet: {cause}; try again from a login session, or with --system{cron}"
        )));
    }
    systemctl(service, &[&["enable"], &enabled[..]].concat())?;
    // A node that was started by hand has the home's lock, and the unit would fail until it stops.
    let is_node_by_hand: bool = home.is_locked(Lock::Daemon)?
        && systemctl(service, &["is-active", &service.node().name]).is_err();
    if is_node_by_hand {
        output.warn("a `dhtfs node` is running on this home already; the unit takes over once you stop that, with the settings in config.toml and none of its flags");
    }
    let waiting: &[&str] = if is_node_by_hand {
        &["--no-block"]
    } else {
        &[]
    };
    systemctl(service, &[&["restart"], waiting, &enabled].concat())?;
    if service.account.is_none() {
        output.note(
            "they run while you are logged in; `loginctl enable-linger` has them run from boot",
        );
    }
    report("installed", &written, context)
}

fn remove(service: &Service, context: &Context) -> Result<(), Failure> {
    let directory: PathBuf = directory(service)?;
    let mut removed: Vec<PathBuf> = Vec::new();
    // The timer goes first, so that it starts nothing meanwhile.
    for unit in [service.timer(), service.jobs(), service.node()] {
        let path: PathBuf = directory.join(&unit.name);
        if !path.exists() {
            continue;
        }
        ensure_is_ours(&path)?;
        if let Err(cause) = systemctl(service, &["disable", "--now", &unit.name]) {
            context
                .output
                .warn(format!("{} may still be running: {cause}", unit.name));
        }
        fs::remove_file(&path).map_err(|cause| unwritable(&path, cause))?;
        removed.push(path);
    }
    if removed.is_empty() {
        context
            .output
            .note(format!("{directory:?} has no unit for this home"));
    } else {
        let _ = systemctl(service, &["daemon-reload"]);
    }
    report("removed", &removed, context)
}

fn report(verb: &str, paths: &[PathBuf], context: &Context) -> Result<(), Failure> {
    if context.output.is_json {
        return context.output.json(
            &json!({ verb: paths.iter().map(|it| it.to_string_lossy()).collect::<Value>() }),
        );
    }
    paths
        .iter()
        .try_for_each(|path| context.output.line(format!("{verb} {}", shown(path))))
}

fn directory(service: &Service) -> Result<PathBuf, Failure> {
    if service.account.is_some() {
        return Ok(SYSTEM_UNITS.into());
    }
    let config: Option<PathBuf> = env::var_os("XDG_CONFIG_HOME")
        .map(PathBuf::from)
        .filter(|it| it.is_absolute());
    let config: Option<PathBuf> = config.or_else(|| Some(env::home_dir()?.join(".config")));
    Ok(config
        .ok_or_else(|| Failure::usage("cannot tell where your home directory is; set HOME"))?
        .join("systemd/user"))
}

fn ensure_is_ours(path: &Path) -> Result<(), Failure> {
    match file::read(path)? {
        Some(text) if !text.starts_with(MARKER.as_bytes()) => Err(Failure::other(format!(
            "{path:?} is kept, since dhtfs did not write it; move it away first"
        ))),
        _ => Ok(()),
    }
}

fn write(path: &Path, text: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    file::write_atomically(path, text.as_bytes(), true)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o644))
}

fn unwritable(path: &Path, cause: io::Error) -> Failure {
    if cause.kind() == io::ErrorKind::PermissionDenied && path.starts_with(SYSTEM_UNITS) {
        return Failure::new(
            Exit::NotAllowed,
            "the system's units need root: `sudo dhtfs --home DIR service … --system`",
        );
    }
    Error::io("write", path, cause).into()
}

fn systemctl(service: &Service, arguments: &[&str]) -> Result<(), Failure> {
    let mut command: Command = Command::new("systemctl");
    command
        .args(service.account.is_none().then_some("--user"))
        .arg("--no-ask-password")
        .args(arguments);
    let ran = command.stdin(Stdio::null()).output();
    let ran = ran.map_err(|cause| Failure::other(format!("cannot run systemctl: {cause}")))?;
    if ran.status.success() {
        return Ok(());
    }
    let said: String = String::from_utf8_lossy(&ran.stderr)
        .trim()
        .replace('\n', " ");
    Err(Failure::other(format!(
        "systemctl {} failed: {said}",
        arguments[0]
    )))
}
