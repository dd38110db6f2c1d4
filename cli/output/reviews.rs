//! What became of locked homes' pending versions, as warnings and as JSON.

use dhtfs_client::{Concern, Review};
use serde_json::{Value, json};

use super::Output;
use super::describe::{counted, label, with_text};

/// For each device. A thief can cause any number.
const MAX_SHOWN: usize = 10;

pub fn report(reviews: &[Review], output: Output) {
    for Review {
        device,
        pending,
        concerns,
        ..
    } in reviews
    {
        for concern in concerns.iter().take(MAX_SHOWN) {
            output.warn(format!(
                "locked device {device:.8} looks unusual: {concern}"
            ));
        }
        if !pending.is_empty() {
            output.warn(format!(
                "not accepted, so neither counted nor removed: {} of device {device:.8}; if that was you, run `dhtfs forget --accept`; if not, `dhtfs devices retire {device:.8} --last-good NAME@VERSION`; what stays pending even so is for `dhtfs rm`",
                counted(pending.len() as u64, "version")
            ));
        }
    }
}

pub fn to_json(reviews: &[Review]) -> Value {
    let review = |it: &Review| {
        json!({
            "device": it.device.to_string(),
            "accepted": it.accepted.len(),
            "pending": it.pending.len(),
            "unusual": it.concerns.iter().map(concern_json).collect::<Value>(),
        })
    };
    reviews.iter().map(review).collect()
}

fn concern_json(concern: &Concern) -> Value {
    let object: Value =
        json!({ "kind": concern.kind.code(), "version": concern.version.as_ref().map(label) });
    (concern.version.iter()).fold(object, |object, version| {
        with_text(object, "name", version.name())
    })
}
