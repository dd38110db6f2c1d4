//! The log on stderr: one line for each event, whatever text it carries.

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::io::{self, Write};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{env, panic};

use jiff::Timestamp;
use serde_json::{Map, Value};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::escape::{json_text, plain};

/// One place in the code warns at most this often in a `WINDOW`, so that a failing disk or a
/// hostile peer cannot fill the log.
const MAX_REPEATS: u64 = 20;
const WINDOW: Duration = Duration::from_secs(60);

/// How a node writes its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Style {
    /// For someone who watches a command.
    Command,
    Text,
    /// For systemd's journal, which adds the time and reads the level from a prefix.
    Journal,
    Json,
}

struct State {
    style: Style,
    level: Level,
    /// Whether the events of the node and its store count only as information.
    is_node_muted: bool,
    repeats: HashMap<Identifier, Repeats>,
}

static STATE: LazyLock<Mutex<State>> = LazyLock::new(|| {
    Mutex::new(State {
        style: Style::Command,
        level: Level::WARN,
        is_node_muted: false,
        repeats: HashMap::new(),
    })
});

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts logging dhtfs's own events, and panics.
pub fn start(level: Level) {
    state().level = level;
    tracing_subscriber::registry().with(Lines).init();
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let style = state().style;
        if dhtfs_storage::is_index_damage(panic) {
            let cause = panic.payload().downcast_ref::<String>();
            tracing::debug!(cause, "the index is unreadable");
        } else if style == Style::Json {
            tracing::error!(cause = %panic, "dhtfs has a bug");
        } else {
            report(panic);
        }
    }));
}

/// From now on, shows the warnings and errors of the node and its store only under `-v`.
pub fn mute_node() {
    state().is_node_muted = true;
}

/// Turns all that goes to stderr from now on into the lines of a node's log.
pub fn become_daemon(format: Format, level: Level) {
    let mut state = state();
    state.level = level;
    state.style = match format {
        Format::Json => Style::Json,
        Format::Text if is_journal() => Style::Journal,
        Format::Text => Style::Text,
    };
}

/// The variable alone proves nothing: a shell that systemd started inherits it.
fn is_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}

/// Writes a message to the user, whatever the log's level.
pub fn say(level: Level, text: impl Display) {
    let message = text.to_string();
    let fields = Map::new();
    Entry { message, fields }.write(level);
}

struct Lines;

impl<S: Subscriber> Layer<S> for Lines {
    /// Other crates' events are left out, as nobody has checked them for secrets.
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        if site.is_event() && site.target().starts_with("dhtfs") {
            Interest::sometimes()
        } else {
            Interest::never()
        }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::DEBUG)
    }

    fn enabled(&self, site: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let weight = match site.target() {
            dhtfs_node::ALL_CLEAR => Level::WARN,
            _ => *site.level(),
        };
        let state: MutexGuard<State> = state();
        let is_of = |name: &&str| site.target().starts_with(name);
        if state.is_node_muted && ["dhtfs_node", "dhtfs_storage"].iter().any(is_of) {
            return weight.max(Level::INFO) <= state.level;
        }
        weight <= state.level
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let site = event.metadata();
        let mut entry = Entry::default();
        if *site.level() <= Level::WARN {
            let mut state = state();
            let repeats = state.repeats.entry(site.callsite()).or_default();
            match repeats.admit(Instant::now()) {
                None => return,
                Some(0) => {}
                Some(left_out) => drop(entry.fields.insert("left_out".into(), left_out.into())),
            }
        }
        event.record(&mut entry);
        entry.write(*site.level());
    }
}

#[derive(Default)]
struct Repeats {
    since: Option<Instant>,
    count: u64,
}

impl Repeats {
    /// If one more event is to be logged, how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        let mut left_out = 0;
        if self.since.is_none_or(|since| now - since >= WINDOW) {
            left_out = self.count.saturating_sub(MAX_REPEATS);
            (self.since, self.count) = (Some(now), 0);
        }
        self.count += 1;
        (self.count <= MAX_REPEATS).then_some(left_out)
    }
}

#[derive(Default)]
struct Entry {
    message: String,
    fields: Map<String, Value>,
}

impl Entry {
    fn write(self, level: Level) {
        let style = state().style;
        let line = self.line(style, level, Timestamp::now()) + "\n";
        // With stderr gone there is nobody left to tell.
        let _ = io::stderr().write_all(line.as_bytes());
    }

    fn line(mut self, style: Style, level: Level, time: Timestamp) -> String {
        let (label, priority) = match level {
            Level::ERROR => ("error: ", 3),
            Level::WARN => ("warning: ", 4),
            Level::INFO => ("", 6),
            _ => ("debug: ", 7),
        };
        let mut line = match style {
            Style::Command => label.to_owned(),
            Style::Text => format!("{time:.3} {label}"),
            Style::Journal => format!("<{priority}>"),
            Style::Json => {
                self.fields.extend([
                    ("time".into(), format!("{time:.3}").into()),
                    ("level".into(), level.as_str().to_lowercase().into()),
                    ("message".into(), self.message.into()),
                ]);
                return json_text(&self.fields.into());
            }
        };
        line += &plain(&self.message);
        for (name, value) in &self.fields {
            line += &format!(" {name}={}", json_text(value));
        }
        line
    }

    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(text)) => self.message = text,
            (name, value) => drop(self.fields.insert(name.to_owned(), value)),
        }
    }
}

impl Visit for Entry {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_can_forge_neither_a_line_nor_a_field() {
        let line = |style| {
            let message = "a\n<3>b".to_owned();
            let zone = "\" x=\"\u{1b}\u{9b}".into();
            let fields = Map::from_iter([("zone".to_owned(), zone)]);
            Entry { message, fields }.line(style, Level::WARN, Timestamp::UNIX_EPOCH)
        };
        let rest = r#"a\n<3>b zone="\" x=\"\u001b\u009b""#;
        assert_eq!(line(Style::Command), format!("warning: {rest}"));
        assert_eq!(line(Style::Journal), format!("<4>{rest}"));
        let time = "1970-01-01T00:00:00.000Z";
        assert_eq!(line(Style::Text), format!("{time} warning: {rest}"));
        let json: Value = line(Style::Json).parse().unwrap();
        let expected = serde_json::json!({
            "time": time, "level": "warn", "message": "a\n<3>b", "zone": "\" x=\"\u{1b}\u{9b}",
        });
        assert_eq!(json, expected);
    }

    #[test]
    fn a_flood_is_cut_short_and_counted() {
        let mut repeats = Repeats::default();
        let now = Instant::now();
        let logged = (0..MAX_REPEATS + 7).filter_map(|_| repeats.admit(now));
        assert_eq!(Vec::from_iter(logged), [0; MAX_REPEATS as usize]);
        assert_eq!(repeats.admit(now + WINDOW), Some(7));
        assert_eq!(repeats.admit(now + WINDOW), Some(0));
    }
}
