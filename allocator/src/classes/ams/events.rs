//! What an `ams` pool writes to the event log about each collection.
//!
//! A log has no object's contents, so a replay could not tell what is reachable. The log therefore
//! gives the outcome: each run of objects that the collection found dead.

use super::Ams;
use crate::Arena;
use crate::collect::Format;
use crate::events::Switch;

impl<F: Format> Ams<F> {
    /// Logs the objects that were not marked, and so are dead. It is called after marking, and
    /// before any sweep.
    pub(super) fn log_dead_objects(&self, arena: &Arena) {
        if !arena.log.has(Switch::Buffers) {
            return;
        }
        let pool = self.pool_serial;
        for segment in self.segments.iter() {
            segment.for_each_dead_run(|run| {
                arena.log.note(format_args!("pool_reclaimed {pool} {} {:x}", run.size(), run.base));
            });
        }
    }

    /// Logs that a collection has ended.
    pub(super) fn log_collection(&self, arena: &Arena) {
        if arena.log.has(Switch::Calls) {
            let pool = self.pool_serial;
            arena.log.note(format_args!("pool_collected {pool} {}", self.stats.kept_bytes));
        }
    }
}
