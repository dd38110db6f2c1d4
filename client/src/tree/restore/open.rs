//! Waits for blocks and decrypts them, so that the writer's thread does nothing but write.

use super::Job;
use super::write::Order;
use crate::content::fetcher::Arriving;
use crate::error::Result;
use crate::tree::queue::{Consumer, Producer};

/// What may wait for the writer, opened.
pub(super) const OPENED_BYTES: usize = 4 << 20;

/// What the planner asks for.
pub(super) enum Planned {
    /// An order that is complete, and the memory that it counts for.
    Order(Order, usize),
    /// The bytes at `offset` of the file with this serial number.
    Fetching {
        serial: u64,
        offset: u64,
        arriving: Arriving,
    },
}

pub(super) fn run(planned: Consumer<Planned>, out: Producer<Order>, job: &Job) -> Result<()> {
    // Nobody should wait for the rest of a file that cannot be restored.
    let mut failed: Option<u64> = None;
    while let Some(next) = planned.pop() {
        job.reporter.check_cancelled()?;
        match next {
            Planned::Order(order, bytes) => out.push(order, bytes)?,
            Planned::Fetching { serial, .. }
                if failed == Some(serial) || job.is_abandoned(serial) => {}
            Planned::Fetching {
                serial,
                offset,
                arriving,
            } => match job.fetcher.open(job.source, arriving) {
                Ok(bytes) => {
                    let length: usize = bytes.len();
                    out.push(Order::Bytes { offset, bytes }, length)?;
                }
                Err(error) => {
                    failed = Some(serial);
                    out.push(Order::Fail(error.into()), 0)?;
                }
            },
        }
    }
    Ok(())
}
