//! The ring as a drawing: arcs outside, a dial for each node inside, and a lookup across them.

use std::f64::consts::{PI, TAU};
use std::fmt::{self, Display, Formatter};

use dhtfs_chord::{Id, NodeId};
use dhtfs_client::{NodeStatus, Status};

use super::survey::Survey;
use crate::output::verdict::state;
use dhtfs_client::internal::Trace;

const RING_RADIUS: f64 = 236.0;
const RING_WIDTH: f64 = 26.0;
/// The dials' centres are this far from the middle.
const ORBIT: f64 = 142.0;
/// The arrow to the key runs on this circle, between the dials and the arcs.
const LANE: f64 = 199.0;
const MAX_DIAL_RADIUS: f64 = 36.0;
/// A smaller dial has no room for text.
const MIN_LABELLED_RADIUS: f64 = 20.0;
/// The gap between two arcs, as a part of the circle.
const GAP: f64 = 0.0012;
/// The least distance between the heads of two pins, likewise.
const PIN_SPACING: f64 = 0.018;
const HUES: [usize; 8] = [260, 30, 150, 315, 80, 205, 355, 115];

pub struct Circle<'a> {
    pub survey: &'a Survey,
    pub status: &'a Status,
    pub lookup: Option<(Id, &'a Trace)>,
}

/// The attributes that colour an element for the node at `index` and link it to that node's others.
pub fn marks(index: usize, node: &NodeStatus) -> String {
    // Each further round of nodes is shifted a little.
    let hue = (HUES[index % HUES.len()] + 17 * (index / HUES.len())) % 360;
    let state = state(node);
    format!(r#"data-node="{index}" data-state="{state}" style="--hue:{hue}""#)
}

/// The part of its capacity that a node uses, if it has one and answers.
pub fn fill(node: &NodeStatus) -> Option<f64> {
    let used = node.report.as_ref().ok()?.usage.disk_bytes;
    Some((used as f64 / node.member.capacity?.max(1) as f64).min(1.0))
}

impl Display for Circle<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(
            r#"<svg viewBox="-300 -300 600 600" role="group" aria-label="The ring">
<marker id="tip" viewBox="0 0 10 10" refX="8" refY="5" markerWidth="5" markerHeight="5"
orient="auto"><path d="M0 0L10 5L0 10z"/></marker>"#,
        )?;
        let top = -(RING_RADIUS + RING_WIDTH);
        writeln!(f, r#"<text class="scale" y="{top}">00… →</text>"#)?;
        for (through, length, index) in self.survey.arcs() {
            self.arc(f, through, length, index)?;
        }
        if let Some((key, trace)) = self.lookup {
            self.path(f, key, trace)?;
            self.holders(f, trace)?;
        }
        for (index, node) in self.status.nodes.iter().enumerate() {
            self.dial(f, index, node)?;
        }
        f.write_str("</svg>")
    }
}

impl Circle<'_> {
    fn arc(&self, f: &mut Formatter<'_>, through: Id, length: f64, index: usize) -> fmt::Result {
        let node = &self.status.nodes[index];
        let end = through.fraction();
        let drawn = length - GAP.min(length / 3.0);
        let [from, to] = [end - drawn, end].map(|turn| Point::at(turn, RING_RADIUS));
        let marks = marks(index, node);
        let is_long = u8::from(drawn > 0.5);
        let id = node.member.id;
        writeln!(
            f,
            r#"<a href="?key={through}" tabindex="-1"><path class="arc" {marks} stroke-width="{RING_WIDTH}"
d="M{from}A{RING_RADIUS} {RING_RADIUS} 0 {is_long} 1 {to}"><title>Node {id:.8}, up to {through:.8}</title></path></a>"#
        )
    }

    fn dial(&self, f: &mut Formatter<'_>, index: usize, node: &NodeStatus) -> fmt::Result {
        let at = self.centre(index);
        let radius = self.dial_radius();
        let marks = marks(index, node);
        let id = node.member.id;
        let width = radius / 5.0;
        let percent = fill(node).map(|fill| fill * 100.0);
        write!(
            f,
            r#"<g class="dial" {marks} transform="translate({at})" stroke-width="{width:.1}">
<title>Node {id:.8}</title><circle class="face" r="{radius:.1}"/>"#
        )?;
        if let Some(percent) = percent {
            write!(
                f,
                r#"<circle class="level" r="{radius:.1}" pathLength="100"
stroke-dasharray="{percent:.1} 100" transform="rotate(-90)"/>"#
            )?;
        }
        if radius >= MIN_LABELLED_RADIUS {
            let note = match (state(node), percent) {
                ("up", Some(percent)) => format!("{percent:.0}%"),
                (state, _) => state.to_owned(),
            };
            let size = radius * 0.42;
            let line = radius * 0.25;
            write!(
                f,
                r#"<g font-size="{size:.1}"><text class="name" y="-{line:.1}">{id:.4}</text>
<text class="note" y="{line:.1}">{note}</text></g>"#
            )?;
        }
        f.write_str("</g>\n")
    }

    /// Arrows from each node that was asked to the next, and from the last to the key.
    fn path(&self, f: &mut Formatter<'_>, key: Id, trace: &Trace) -> fmt::Result {
        let turn = key.fraction();
        let clearance = self.dial_radius() * 1.2 + 3.0;
        let asked = Vec::from_iter(trace.asked.iter().filter_map(|&node| self.index_of(node)));
        for pair in asked.windows(2) {
            let from = self.centre(pair[0]);
            let to = self.centre(pair[1]);
            // Bent towards the middle, an arrow passes no other dial.
            let bend = Point((from.0 + to.0) * 0.15, (from.1 + to.1) * 0.15);
            let from = from.towards(bend, clearance);
            let to = to.towards(bend, clearance);
            writeln!(f, r#"<path class="hop" d="M{from}Q{bend} {to}"/>"#)?;
        }
        if let Some(&last) = asked.last() {
            let start = last as f64 / self.status.nodes.len() as f64;
            let enter = Point::at(start, LANE);
            let exit = Point::at(turn, LANE);
            let from = self.centre(last).towards(enter, clearance);
            let to = Point::at(turn, RING_RADIUS - RING_WIDTH / 2.0 - 2.0);
            let is_clockwise = u8::from((turn - start).rem_euclid(1.0) < 0.5);
            writeln!(
                f,
                r#"<path class="hop" d="M{from}L{enter}A{LANE} {LANE} 0 0 {is_clockwise} {exit}L{to}"/>"#
            )?;
        }
        let at = Point::at(turn, RING_RADIUS);
        writeln!(
            f,
            r#"<circle class="key" r="7" transform="translate({at})"><title>{key}</title></circle>"#
        )
    }

    /// A numbered pin on the position at which each holder comes after the key.
    fn holders(&self, f: &mut Formatter<'_>, trace: &Trace) -> fmt::Result {
        let mut last_head = None;
        for (position, member) in &trace.route.nodes {
            let rank = trace.holders.iter().position(|&node| node == member.id);
            let (Some(rank), Some(index)) = (rank, self.index_of(member.id)) else {
                continue;
            };
            let marks = marks(index, &self.status.nodes[index]);
            let turn = position.fraction();
            let number = rank + 1;
            let is_near = |last: &f64| (turn - last + 0.5).rem_euclid(1.0) < 0.5 + PIN_SPACING;
            let aside = last_head
                .filter(is_near)
                .map_or(turn, |last| last + PIN_SPACING);
            last_head = Some(aside);
            let foot = Point::at(turn, RING_RADIUS + RING_WIDTH / 2.0);
            let head = Point::at(aside, RING_RADIUS + 44.0);
            writeln!(
                f,
                r#"<g class="pin" {marks}><path d="M{foot}L{head}"/>
<g transform="translate({head})"><circle r="13"/><text>{number}</text></g></g>"#
            )?;
        }
        Ok(())
    }

    fn index_of(&self, id: NodeId) -> Option<usize> {
        (self.status.nodes.iter()).position(|node| node.member.id == id)
    }

    fn centre(&self, index: usize) -> Point {
        match self.status.nodes.len() {
            1 => Point(0.0, 0.0),
            count => Point::at(index as f64 / count as f64, ORBIT),
        }
    }

    fn dial_radius(&self) -> f64 {
        MAX_DIAL_RADIUS.min(0.8 * PI * ORBIT / self.status.nodes.len() as f64)
    }
}

#[derive(Clone, Copy)]
struct Point(f64, f64);

impl Point {
    /// `turn` is a part of the circle, clockwise from the top.
    fn at(turn: f64, radius: f64) -> Self {
        let (sine, cosine) = (turn * TAU).sin_cos();
        Self(radius * sine, -radius * cosine)
    }

    fn towards(self, other: Self, distance: f64) -> Self {
        let dx = other.0 - self.0;
        let dy = other.1 - self.1;
        let part = distance / dx.hypot(dy).max(1.0);
        Self(self.0 + dx * part, self.1 + dy * part)
    }
}

impl Display for Point {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} {:.1}", self.0, self.1)
    }
}
