//! The ring's page, as HTML that is complete without a script. What members wrote is escaped.

use std::fmt::{self, Display, Formatter};

use dhtfs_chord::{Id, Member, NodeId};
use dhtfs_client::{NodeStatus, Status};
use dhtfs_rpc::name_of;

use super::circle::{Circle, fill, marks};
use super::survey::Survey;
use crate::http::{banner, escape};
use crate::output::backups::late_line;
use crate::output::describe::{counted, size};
use crate::output::verdict::{address, hints, path, state, version};
use dhtfs_client::internal::Trace;

pub struct Page<'a> {
    pub me: &'a Member,
    pub survey: Option<&'a Survey>,
    pub lookup: &'a Lookup,
    pub shows_names: bool,
}

/// What came of the page's `key`.
pub enum Lookup {
    None,
    NotAKey,
    Made(Id, Result<Trace, String>),
}

/// The script replaces each element that has `data-live` with its namesake in a newer page.
impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let id = self.me.id;
        let version = env!("CARGO_PKG_VERSION");
        let key = match self.lookup {
            Lookup::Made(key, _) => key.to_string(),
            _ => String::new(),
        };
        let counted = self.survey.and_then(|s| Some((s, s.status.as_ref().ok()?)));
        write!(
            f,
            r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>dhtfs: the ring from node {id:.8}</title><link rel="icon" href="data:,">
<link rel="stylesheet" href="page.css"><script src="page.js" defer></script>
<header><h1>dhtfs</h1><p>The ring, as node <code>{id:.8}</code> sees it</p><small>{version}</small></header>
<main><p id="offline" hidden>The node does not answer. This is what it last said.</p>
<div data-live="verdict">"#
        )?;
        self.verdict(f)?;
        f.write_str(r#"</div><section id="ring" data-live="ring">"#)?;
        if let Some((survey, status)) = counted {
            self.ring(f, survey, status)?;
        }
        write!(
            f,
            r#"</section><section id="lookup"><h2>Lookup</h2>
<form><input name="key" value="{key}" aria-label="Block id" placeholder="A block's id, or its first digits"
spellcheck="false" autocomplete="off"><button>Trace</button></form><div data-live="route">"#
        )?;
        self.route(f, counted.map_or(&[], |(_, status)| &status.nodes))?;
        f.write_str(r#"</div></section><section id="repair" data-live="repair"><h2>Repair</h2>"#)?;
        if let Some((_, status)) = counted {
            repair(f, status)?;
        }
        f.write_str(r#"</section><section id="nodes" data-live="nodes"><h2>Nodes</h2>"#)?;
        if let Some((survey, status)) = counted {
            self.table(f, survey, status)?;
            shares(f, status)?;
        }
        f.write_str("</section></main></html>\n")
    }
}

impl Page<'_> {
    fn verdict(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.survey.map_or_else(banner::while_counting, |survey| {
            let age: String = format!(" Counted {} s ago.", survey.began.elapsed().as_secs());
            banner::of_count(survey.status.as_ref().map_err(String::as_str), &age)
        }))?;
        let status = self.survey.and_then(|survey| survey.status.as_ref().ok());
        let backups = self
            .survey
            .iter()
            .flat_map(|survey| &survey.backups)
            .flatten();
        let mut late: Vec<String> = backups.filter(|it| it.is_late).map(late_line).collect();
        if !self.shows_names && !late.is_empty() {
            late = vec![format!(
                "Late: {}. `dhtfs status` has the names.",
                counted(late.len() as u64, "backup")
            )];
        }
        for line in late {
            f.write_str(&banner::bad(line))?;
        }
        for hint in status.map(hints).unwrap_or_default() {
            write!(f, r#"<p class="hint">{}</p>"#, escape(hint))?;
        }
        Ok(())
    }

    fn ring(&self, f: &mut Formatter<'_>, survey: &Survey, status: &Status) -> fmt::Result {
        let lookup = match self.lookup {
            Lookup::Made(key, Ok(trace)) => Some((*key, trace)),
            _ => None,
        };
        let circle = Circle {
            survey,
            status,
            lookup,
        };
        write!(
            f,
            r#"<h2>Ring</h2>{circle}<p class="hint">Each arc has the colour of the node that comes
first for its ids. The dials show how full the nodes are.</p>"#
        )
    }

    fn route(&self, f: &mut Formatter<'_>, nodes: &[NodeStatus]) -> fmt::Result {
        let trace = match self.lookup {
            Lookup::Made(_, Ok(trace)) => trace,
            Lookup::Made(_, Err(cause)) => {
                return write!(f, r#"<p class="bad">No route: {}.</p>"#, escape(cause));
            }
            Lookup::NotAKey => {
                return f.write_str(r#"<p class="bad">An id is up to 64 hexadecimal digits.</p>"#);
            }
            Lookup::None => {
                return f.write_str(
                    r#"<p class="hint">Enter an id from <code>dhtfs locate</code>, or click an arc,
to see which nodes are asked and which hold the block.</p>"#,
                );
            }
        };
        let chip = |id: NodeId| {
            let known = nodes.iter().enumerate().find(|(_, n)| n.member.id == id);
            let marks = known.map_or(String::new(), |(index, node)| marks(index, node));
            format!(r#"<code class="chip" {marks}>{id:.8}</code>"#)
        };
        let asked = Vec::from_iter(trace.asked.iter().map(|&id| chip(id))).join(" → ");
        write!(f, r#"<dl><dt>Asked</dt><dd id="asked">{asked}</dd>"#)?;
        for (rank, &holder) in trace.holders.iter().enumerate() {
            let found = trace.route.nodes.iter().find(|(_, m)| m.id == holder);
            let at = found.map_or(String::new(), |(at, _)| format!("at position {at:.8}"));
            let number = rank + 1;
            let chip = chip(holder);
            write!(
                f,
                r#"<dt>Holder {number}</dt><dd class="holder">{chip} <small>{at}</small></dd>"#
            )?;
        }
        f.write_str("</dl>")
    }

    fn table(&self, f: &mut Formatter<'_>, survey: &Survey, status: &Status) -> fmt::Result {
        f.write_str(
            r#"<table><tr><th>Node<th>Name<th>State<th>Address<th>Path<th>Version<th>Zone<th class="n">Arcs<th class="n">Blocks
<th>Fill<th class="n">Repaired"#,
        )?;
        let mut shares = vec![0.0; status.everyone().count()];
        for (_, length, index) in survey.arcs() {
            shares[index] += length * 100.0;
        }
        for ((index, node), share) in status.everyone().enumerate().zip(shares) {
            let member = &node.member;
            let report = node.report.as_ref().ok();
            let id = member.id;
            let marks = marks(index, node);
            let state = state(node);
            let mine = if id == self.me.id { "this node" } else { "" };
            let [name, path, version, address, zone, blocks, repaired] = [
                name_of(member),
                path(status, node).map(str::to_owned),
                version(member),
                address(member),
                member.zone.clone(),
                report.map(|report| report.usage.blocks.to_string()),
                report.map(|report| size(report.repair.fetched_bytes)),
            ]
            .map(|cell| cell.map_or("–".to_owned(), escape));
            let arcs = member.slots.len();
            let fill = fill_cell(node);
            write!(
                f,
                r#"
<tr {marks}><td><code class="chip" title="{id}">{id:.8}</code> <small>{mine}</small>
<td class="text">{name}<td><span class="state">{state}</span><td class="text">{address}<td>{path}
<td class="text">{version}<td class="text">{zone}
<td class="n">{arcs} <small>{share:.0}%</small><td class="n">{blocks}<td>{fill}<td class="n">{repaired}"#
            )?;
        }
        f.write_str("</table>")
    }
}

fn shares(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    f.write_str(
        r#"<h2>Members</h2><table><tr><th>Member<th>Name<th class="n">Stores<th class="n">Gives"#,
    )?;
    for (id, share) in status.shares() {
        let [name, stores, gives] = [share.name, Some(size(share.stores)), share.gives.map(size)]
            .map(|cell| cell.map_or("–".to_owned(), escape));
        write!(
            f,
            r#"
<tr><td><code title="{id}">{id:.8}</code><td class="text">{name}<td class="n">{stores}<td class="n">{gives}"#
        )?;
    }
    f.write_str(r#"</table><p class="hint">A member stores its data on all the nodes, every copy counted, and
gives what its own node holds.</p>"#)
}

fn fill_cell(node: &NodeStatus) -> String {
    let used = match &node.report {
        Ok(report) => size(report.usage.disk_bytes),
        Err(cause) => {
            return format!(
                r#"<small class="text">{}</small>"#,
                escape(cause.to_string())
            );
        }
    };
    match fill(node).zip(node.member.capacity) {
        Some((fill, limit)) => format!("{} {used} <small>of {}</small>", bar(fill), size(limit)),
        None => format!("{used} <small>with no limit</small>"),
    }
}

fn bar(part: f64) -> String {
    let percent = part * 100.0;
    format!(r#"<span class="bar"><i style="width:{percent:.1}%"></i></span>"#)
}

fn repair(f: &mut Formatter<'_>, status: &Status) -> fmt::Result {
    let all = status.blocks.total();
    let short = status.under_replicated();
    let whole = all.saturating_sub(short);
    let copies = status.copies;
    let part = match all {
        0 => 1.0,
        _ => whole as f64 / all as f64,
    };
    let sum = |figure: fn(&dhtfs_rpc::Report) -> u64| {
        let reports = status.nodes.iter().filter_map(|n| n.report.as_ref().ok());
        reports.map(figure).fold(0, u64::saturating_add)
    };
    let fetched = counted(sum(|report| report.repair.fetched_blocks), "block");
    let bytes = size(sum(|report| report.repair.fetched_bytes));
    let handed_over = counted(sum(|report| report.repair.handed_over), "block");
    let damaged = counted(sum(|report| report.usage.wanted), "block");
    let bar = bar(part);
    let percent = (part * 100.0).floor();
    write!(
        f,
        r#"<p><b>{percent}%</b> {whole} of {all} blocks have {copies} of {copies} copies</p>{bar}
<dl><dt>Fetched</dt><dd>{fetched} <small>{bytes}</small></dd><dt>Handed over</dt><dd>{handed_over}</dd>
<dt>Damaged now</dt><dd>{damaged}</dd></dl>
<p class="hint">Sums over the live nodes, each since it started. The copies of a node that is down
are made anew after <code>repair-after</code>, or at once where only one is left.</p>"#
    )
}
