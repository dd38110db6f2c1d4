//! `/metrics`: this node's figures as they are now, and the ring's from the last count.

use std::fmt;
use std::time::UNIX_EPOCH;

use dhtfs_client::internal::Verdict;
use dhtfs_client::{Backup, Status};
use dhtfs_node::Node;
use dhtfs_rpc::NodeHealth;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::survey::Survey;
use crate::output::describe::shown;
use crate::output::plain;
use crate::output::verdict::{address, fault_kind};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn render(
    node: &Node,
    health: &NodeHealth,
    survey: Option<&Survey>,
    shows_names: bool,
) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("dhtfs");
    own(&mut registry, node, health);
    if let Some(survey) = survey
        && let Ok(status) = &survey.status
    {
        let ring = registry.sub_registry_with_prefix("ring");
        let age = ConstGauge::new(survey.began.elapsed().as_secs_f64());
        ring.register("count_age_seconds", "Age of the ring's figures", age);
        whole_ring(ring, status);
    }
    if let Some(all) = survey.and_then(|survey| survey.backups.as_ref()) {
        backups(&mut registry, all, shows_names);
    }
    let mut text = String::new();
    encode(&mut text, &registry).map(|()| text)
}

#[rustfmt::skip]
fn own(registry: &mut Registry, node: &Node, health: &NodeHealth) {
    let report = node.report();
    let member = &report.member;
    let usage = report.usage;
    let repair = report.repair;
    let scrubbed = node.store().last_scrub().duration_since(UNIX_EPOCH).unwrap_or_default();
    let labels = vec![
        ("node", member.id.to_string()),
        ("version", env!("CARGO_PKG_VERSION").to_owned()),
        ("zone", plain(member.zone.as_deref().unwrap_or(""))),
    ];
    registry.register("node", "This node", Info::new(labels));
    if let Some(capacity) = member.capacity {
        gauges(registry, [("capacity_bytes", "The most that the store may take up", capacity)]);
    }
    gauges(registry, [
        ("blocks", "Live blocks held", usage.blocks),
        ("block_bytes", "Size of the live blocks held", usage.bytes),
        ("records", "Catalog records held", usage.records),
        ("trash_bytes", "Size of the pruned blocks that are still kept", usage.trash_bytes),
        ("disk_bytes", "Size of the journal and the index", usage.disk_bytes),
        ("store_full", "Whether new blocks are being refused", usage.full.into()),
        ("disk_fault", "Whether the disk is stalled, failing or read-only", health.fault.is_some().into()),
        ("damaged_copies", "Copies that are lost and not yet replaced", usage.wanted),
        ("last_scrub_timestamp_seconds", "End of the last full scrub", scrubbed.as_secs()),
        ("members", "Nodes that this one knows, itself included", node.members().len() as u64),
        ("silent_members", "Nodes that fail to answer this one", node.silent_members().len() as u64),
    ]);
    for (name, help, count) in [
        ("repair_passes", "Passes of repair over the store", repair.passes),
        ("repair_fetched_blocks", "Copies fetched from other nodes", repair.fetched_blocks),
        ("repair_fetched_bytes", "Size of the copies fetched", repair.fetched_bytes),
        ("repair_handed_over_blocks", "Copies given up to their holders", repair.handed_over),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
}

#[rustfmt::skip]
fn whole_ring(registry: &mut Registry, status: &Status) {
    let short_records = status.under_replicated_records();
    gauges(registry, [
        ("copies", "Copies that the ring keeps of each block", status.copies as u64),
        ("safe", "Whether the verdict is Safe", (status.verdict() == Verdict::Safe).into()),
        ("out_of_reach", "Whether some data cannot be had", status.is_out_of_reach().into()),
        ("possible_losses", "Losses that nobody has accepted", status.open_losses().count() as u64),
        ("can_lose_nodes", "Nodes that can be lost at once without loss", status.can_lose() as u64),
        ("settled", "Whether the live nodes form one ordered ring", status.settled.into()),
        ("blocks", "Distinct live blocks", status.blocks.total()),
        ("under_replicated_blocks", "Blocks with too few copies", status.under_replicated()),
        ("under_replicated_records", "Catalog records with too few copies", short_records),
    ]);
    let up = Family::<Vec<(&str, String)>, Gauge>::default();
    let faults = Family::<Vec<(&str, String)>, Gauge>::default();
    for node in &status.nodes {
        let mut labels = vec![
            ("node", node.member.id.to_string()),
            ("address", plain(address(&node.member).unwrap_or_default())),
            ("zone", plain(node.member.zone.as_deref().unwrap_or(""))),
        ];
        up.get_or_create(&labels).set(node.report.is_ok().into());
        if let Some(kind) = fault_kind(node) {
            labels.push(("fault", kind.to_owned()));
            faults.get_or_create(&labels).set(1);
        }
    }
    registry.register("node_up", "Whether a member answered", up);
    registry.register("node_fault", "A member that answers but cannot do its job", faults);
}

#[rustfmt::skip]
fn backups(registry: &mut Registry, backups: &[Backup], shows_names: bool) {
    let late = backups.iter().filter(|backup| backup.is_late);
    gauges(registry, [
        ("backups", "Pairs of a name and a host that this home's owner backs up", backups.len() as u64),
        ("late_backups", "Those that are late", late.count() as u64),
    ]);
    if !shows_names {
        return;
    }
    let [last, late] = [(); 2].map(|()| Family::<Vec<(&str, String)>, Gauge>::default());
    for backup in backups {
        let labels = vec![("name", shown(backup.last.name())), ("host", shown(backup.last.host()))];
        last.get_or_create(&labels).set(backup.last.time().as_second());
        late.get_or_create(&labels).set(backup.is_late.into());
    }
    registry.register("backup_last_timestamp_seconds", "When a name's last backup from a host began", last);
    registry.register("backup_late", "Whether that is over twice its usual interval ago", late);
}

fn gauges<const N: usize>(registry: &mut Registry, gauges: [(&str, &str, u64); N]) {
    for (name, help, value) in gauges {
        // The encoder fails on what is larger, and a peer can claim any figure.
        let value = i64::try_from(value).unwrap_or(i64::MAX);
        registry.register(name, help, ConstGauge::new(value));
    }
}
