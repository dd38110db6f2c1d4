//! The ring's verdict, as the first thing on a page.

use dhtfs_client::{Status, StatusVerdict};

use super::escape;
use crate::output::verdict::{problems, summary, verdict};

/// For a count of the copies, or for why it failed. `remark` follows the summary.
pub fn of_count(status: Result<&Status, &str>, remark: &str) -> String {
    let status: &Status = match status {
        Ok(status) => status,
        Err(cause) => return banner("risk", "The count failed.", cause),
    };
    let class: &str = match status.verdict() {
        StatusVerdict::Safe => "safe",
        StatusVerdict::Degraded => "degraded",
        StatusVerdict::AtRisk => "risk",
    };
    let detail: String = format!("{}{remark}", summary(status));
    banner(class, &verdict(status), &detail) + &String::from_iter(problems(status).iter().map(bad))
}

pub fn while_counting() -> String {
    banner("unknown", "Counting the copies…", "")
}

/// A paragraph about something that is wrong.
pub fn bad(text: impl AsRef<[u8]>) -> String {
    format!(r#"<p class="bad">{}</p>"#, escape(text))
}

fn banner(class: &str, headline: &str, detail: &str) -> String {
    let [headline, detail]: [String; 2] = [headline, detail].map(escape);
    format!(
        r#"<div class="verdict {class}"><strong>{headline}</strong><span>{detail}</span></div>"#
    )
}
