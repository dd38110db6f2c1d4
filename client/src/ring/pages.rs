//! Reading one node's rows page by page, in a way that ends whatever the node answers.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::{CallError, Request, Response};
use dhtfs_storage::{BlockId, Keyspace, Row, Span};

use super::nodes::Nodes;

/// The pages that a listing may take without getting anywhere, as among one owner's records.
/// Other ids are spread evenly, so each further page must on average cover 2^-24 of the circle.
const FREE_PAGES: u32 = 1024;

/// A listing of a node's rows in order of id.
pub(super) struct Pages {
    node: Arc<Member>,
    keyspace: Keyspace,
    owner: Option<[u8; 32]>,
    start: BlockId,
    rest: Option<Span>,
    pages: u32,
}

impl Pages {
    /// With `owner`, only rows that it has claimed are listed, and only its claims.
    pub fn new(node: Arc<Member>, keyspace: Keyspace, span: Span, owner: Option<[u8; 32]>) -> Self {
        Self {
            node,
            keyspace,
            owner,
            start: span.first,
            rest: Some(span),
            pages: 0,
        }
    }

    /// The next rows, at least one, or `None` at the end.
    pub async fn next(&mut self, nodes: &Nodes) -> Result<Option<Vec<Row>>, CallError> {
        while let Some(span) = self.rest {
            self.pages += 1;
            if self.pages > FREE_PAGES + (coarse(span.first) - coarse(self.start)) {
                return Err(nodes.malformed(&self.node));
            }
            let keyspace = self.keyspace;
            let owner = self.owner;
            let request = Request::Rows {
                shelf: keyspace,
                span,
                owner,
            };
            let page = nodes.ask(&self.node, request, |response| match response {
                Response::Rows { rows, rest } if is_page(span, &rows, rest) => Some((rows, rest)),
                _ => None,
            });
            let (mut rows, rest) = page.await?;
            self.rest = rest;
            if let Some(owner) = owner {
                for row in &mut rows {
                    row.claims.retain(|claim| claim.owner == owner);
                }
                rows.retain(|row| !row.claims.is_empty());
            }
            if !rows.is_empty() {
                return Ok(Some(rows));
            }
        }
        Ok(None)
    }
}

/// Whether `rows` are in order within `span`, and `rest` is a smaller tail of it, beyond them.
fn is_page(span: Span, rows: &[Row], rest: Option<Span>) -> bool {
    let reached = rows.last().map_or(span.first, |row| row.id);
    rows.is_sorted_by(|a, b| a.id < b.id)
        && rows.iter().all(|row| span.contains(row.id))
        && rest.is_none_or(|rest| reached < rest.first && rest.last == span.last)
}

/// The top 24 bits of an id.
fn coarse(id: BlockId) -> u32 {
    let [a, b, c, ..] = *id.as_bytes();
    u32::from_be_bytes([0, a, b, c])
}
