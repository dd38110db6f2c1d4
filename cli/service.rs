//! The systemd units, and the line for cron, that run a home's node and its jobs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use dhtfs_storage::BlockId;

use crate::output::plain;

/// Starts every unit that dhtfs may replace or remove.
pub const MARKER: &str = "# Written by `dhtfs service install`. Change it with `systemctl edit`.\n";

/// What the units are for.
pub struct Service {
    /// Absolute, as is `home`.
    pub program: PathBuf,
    pub home: PathBuf,
    /// Whether it is the home that commands use when none is named.
    pub is_default_home: bool,
    /// The user and group to run as, under the system's manager. `None` under a user's.
    pub account: Option<(u32, u32)>,
}

pub struct Unit {
    pub name: String,
    pub text: String,
}

impl Service {
    pub fn node(&self) -> Unit {
        let start: String = self.command_line("node --no-init");
        let target: &str = if self.account.is_some() {
            "multi-user"
        } else {
            "default"
        };
        self.service(
            "node",
            "dhtfs storage node",
            "",
            &format!(
                "\
Type=notify
# Where the disk is not mounted, the node fails and is tried again. It never founds a ring.
ExecStart={start}
UMask=0077
NoNewPrivileges=yes
# Rebuilding a lost index reads the whole journal.
TimeoutStartSec=infinity
TimeoutStopSec=10
Restart=on-failure
RestartSec=5
# A bad setting, a spent ticket and a revocation do not pass by themselves.
RestartPreventExitStatus=2 7

[Install]
WantedBy={target}.target
"
            ),
        )
    }

    /// It has no sandbox, since jobs read anything and run the user's commands.
    pub fn jobs(&self) -> Unit {
        let start: String = self.command_line("run --due");
        let order: String = format!("After={}\n", self.name("node", "service"));
        self.service(
            "jobs",
            "dhtfs backups that are due",
            &order,
            &format!(
                "\
Type=oneshot
ExecStart={start}
Nice=10
IOSchedulingClass=best-effort
IOSchedulingPriority=7
# A job that is stopped still runs its `after` and `on-failure`.
KillMode=mixed
TimeoutStopSec=5min
"
            ),
        )
    }

    pub fn timer(&self) -> Unit {
        Unit {
            name: self.name("jobs", "timer"),
            text: format!(
                "{MARKER}\
[Unit]
Description=Look for dhtfs backups that are due

[Timer]
OnActiveSec=5s
# In UTC, so that a change of summer time makes no pause.
OnCalendar=*:0/15 UTC
AccuracySec=5s

[Install]
WantedBy=timers.target
"
            ),
        }
    }

    /// `None` if a path has what a crontab cannot hold.
    pub fn cron_line(&self) -> Option<String> {
        // cron takes a bare % for the end of the command, and only the shell reads the quotes.
        let quoted = |path: &Path| {
            let text: &str = path.to_str().filter(|text| plain(text) == *text)?;
            Some(format!(
                "'{}'",
                text.replace('\'', r"'\''").replace('%', r"'\%'")
            ))
        };
        Some(format!(
            "*/15 * * * * {} --home {} run --due --quiet >/dev/null",
            quoted(&self.program)?,
            quoted(&self.home)?
        ))
    }

    fn service(&self, role: &str, description: &str, order: &str, settings: &str) -> Unit {
        let (network, account): (&str, String) = match self.account {
            Some((user, group)) => (
                "Wants=network-online.target\nAfter=network-online.target\n",
                format!("User={user}\nGroup={group}\n"),
            ),
            None => ("", String::new()),
        };
        Unit {
            name: self.name(role, "service"),
            text: format!(
                "{MARKER}[Unit]\nDescription={description}\n{network}{order}\n[Service]\n{account}{settings}"
            ),
        }
    }

    /// Each further home has units of its own.
    fn name(&self, role: &str, kind: &str) -> String {
        if self.is_default_home && self.account.is_none() {
            format!("dhtfs-{role}.{kind}")
        } else {
            format!(
                "dhtfs-{role}-{:.8}.{kind}",
                BlockId::of(self.home.as_os_str().as_bytes())
            )
        }
    }

    fn command_line(&self, command: &str) -> String {
        let program: String = word(self.program.as_os_str());
        let home: String = word(self.home.as_os_str());
        // systemd refuses quotes and backslashes in a program's path, and leaves `$$` there as it is.
        let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !b"\"'\\$*?[".contains(byte);
        if self.program.as_os_str().as_bytes().iter().all(is_plain) {
            format!("{program} --home {home} {command}")
        } else {
            format!(r#"/bin/sh -c "exec \"$$0\" \"$$@\"" {program} --home {home} {command}"#)
        }
    }
}

/// `text` as one argument in `ExecStart=`, with no specifier and no variable in it.
fn word(text: &OsStr) -> String {
    let escaped = text.as_bytes().iter().map(|&byte| match byte {
        b'%' | b'$' => format!("{0}{0}", char::from(byte)),
        b'"' | b'\\' => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_stay_text_in_units_and_in_the_line_for_cron() {
        let mut service = Service {
            program: "/opt/my bin/dhtfs".into(),
            home: r#"/srv/100%h $HOME "it's" \ü"#.into(),
            is_default_home: false,
            account: None,
        };
        let start = r#"ExecStart="/opt/my bin/dhtfs" --home "/srv/100%%h $$HOME \"it's\" \\\xc3\xbc" run --due"#;
        assert!(service.jobs().text.lines().any(|line| line == start));
        let line = r#"*/15 * * * * '/opt/my bin/dhtfs' --home '/srv/100'\%'h $HOME "it'\''s" \ü' run --due --quiet >/dev/null"#;
        assert_eq!(service.cron_line().unwrap(), line);

        service.home = "/a\nExecStartPre=/bin/false".into();
        assert!(!service.node().text.contains("\nExecStartPre"));
        assert_eq!(service.cron_line(), None);
    }
}
