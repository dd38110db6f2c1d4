//! When each name was last backed up, and which are late, as text and as JSON.

use std::time::Duration;

use dhtfs_client::Backup;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::describe::{label, local_time, rounded, shown, with_text};
use super::table::{Column, table};

const COLUMNS: [Column; 5] = [
    ("LAST BACKUP", false),
    ("USUALLY EVERY", false),
    ("STATE", false),
    ("HOST", false),
    ("NAME", false),
];
/// The most rows, beside those that are late.
const MAX_ROWS: usize = 20;

/// A sentence about a backup that is late.
pub fn late_line(backup: &Backup) -> String {
    let age: Duration = Timestamp::now()
        .duration_since(backup.last.time())
        .unsigned_abs();
    format!(
        "Late: {} from {} was last backed up {} ago, and usually is every {}.",
        shown(backup.last.name()),
        shown(backup.last.host()),
        rounded(age),
        rounded(backup.usual_interval.unwrap_or_default()),
    )
}

/// The late ones, and then the most recent.
pub fn to_table(backups: &[Backup]) -> String {
    let mut sorted: Vec<&Backup> = backups.iter().collect();
    sorted.sort_by_key(|it| std::cmp::Reverse((it.is_late, it.last.time())));
    let count: usize = MAX_ROWS + backups.iter().filter(|it| it.is_late).count();
    let mut text: String = table(COLUMNS, sorted.into_iter().take(count).map(row));
    if backups.len() > count {
        text += &format!("\nand {} older ones; --json has all", backups.len() - count);
    }
    text
}

fn row(backup: &Backup) -> [String; 5] {
    let state: &str = if backup.is_late {
        "late"
    } else if backup.is_dismissed {
        "dismissed"
    } else if backup.usual_interval.is_some() {
        "on time"
    } else {
        "-"
    };
    [
        local_time(backup.last.time()),
        backup.usual_interval.map_or("-".to_owned(), rounded),
        state.to_owned(),
        shown(backup.last.host()),
        shown(backup.last.name()),
    ]
}

pub fn to_json(backup: &Backup) -> Value {
    let object: Value = json!({
        "version": label(&backup.last),
        "time": backup.last.time().to_string(),
        "interval_seconds": backup.usual_interval.map(|it| it.as_secs()),
        "late": backup.is_late,
        "dismissed": backup.is_dismissed,
    });
    with_text(
        with_text(object, "name", backup.last.name()),
        "host",
        backup.last.host(),
    )
}
