//! Noticing a second process with this node's identity, as when a home and its copy both run.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Address, Member};
use dhtfs_rpc::{Request, Response, dialable};
use tokio::time::sleep;

use super::Safety;

const ROUND: Duration = Duration::from_secs(1);
/// A twin is taken for stopped after so many calls in a row have not found it.
const MAX_MISSES: u8 = 2;

impl Safety {
    /// Where another process answers as this node, if one does.
    pub(crate) fn twin(&self) -> Option<Address> {
        self.twin.lock().clone()
    }

    /// A record of this node that it did not write in this run is usually left from an earlier
    /// one. It is a twin's if something answers at its addresses, and claims them as its own.
    pub(crate) async fn keep_looking_for_twin(&self) {
        let mut suspect = None;
        let mut misses = 0;
        loop {
            sleep(ROUND).await;
            suspect = self.chord.take_rival().or(suspect);
            let Some(rival) = &suspect else { continue };
            let Some(twin) = self.twin_at(rival).await else {
                misses += 1;
                if misses == MAX_MISSES {
                    (suspect, misses) = (None, 0);
                    *self.twin.lock() = None;
                }
                continue;
            };
            misses = 0;
            *self.twin.lock() = Some(twin);
        }
    }

    async fn twin_at(&self, rival: &Arc<Member>) -> Option<Address> {
        let call = self
            .peers
            .network()
            .call(Arc::clone(rival), Request::Report, Vec::new());
        let Response::Report(report) = call.await.ok()?.response else {
            return None;
        };
        // Relays come and go, so only the addresses that it listens on tell a twin from this node.
        let mine: Vec<Address> = dialable(&self.chord.me().addresses).cloned().collect();
        let theirs: Vec<Address> = dialable(&report.member.addresses).cloned().collect();
        let distinct = theirs.iter().find(|address| !mine.contains(address));
        distinct
            .or(theirs.first())
            .filter(|_| theirs != mine)
            .cloned()
    }
}
