//! weir: the global allocator for `msc`, and a pool of its own for each other class.

use weir_alloc::classes::{ALIGNMENT, Mbr, Mfs, Msc, Mvff, Mvt, UNIT_SIZE};
use weir_alloc::params::{BUFFERED, Config};
use weir_alloc::pool::PoolClass;
use weir_alloc::{Arena, PoolStats};
use weir_workloads::{GlobalThread, Heap, Needs, PatternSet};

use super::Allocator;
use super::collected::Collected;
use super::pools::{Framing, Shared, ThroughBuffers, open};
use crate::model::protocol::Fault;
use crate::model::registry::AllocatorInfo;
use crate::model::result::Trial;
use crate::worker::Session;

pub(super) struct Weir;

// SAFETY: any thread may free a block of a global allocator.
unsafe impl Heap for Weir {
    type Thread = GlobalThread<weir_alloc::Weir>;

    fn thread(&'static self) -> Self::Thread {
        GlobalThread(&weir_alloc::Weir)
    }

    fn with_permit(&self, handler: &mut dyn FnMut()) {
        weir_alloc::with_permit(handler);
    }
}

pub(super) fn note_metrics(trial: &mut Trial, pool: PoolStats, arena: &Arena) {
    let (counts, arena) = (pool.counts, arena.stats());
    for (name, value) in [
        ("buffer_fills", counts.fills),
        ("bytes_filled", counts.fill_mutator + counts.fill_internal),
        ("bytes_emptied", counts.empty_mutator + counts.empty_internal),
        ("pool_total_size", pool.total_size as u64),
        ("pool_free_size", pool.free_size as u64),
        ("ranges_failed_over", pool.failed_over + arena.failed_over),
        ("reservoir_withdrawals", arena.reservoir_withdrawals),
    ] {
        trial.note(name, value as f64);
    }
}

/// The unit is the workload's one size, unless one is given that holds all its sizes.
fn fit_unit(config: Config, needs: Needs) -> Result<Config, Fault> {
    let many = || {
        Fault::unsupported(format!(
            "mfs has one size, and the workload has {} to {} bytes",
            needs.min_size, needs.max_size
        ))
    };
    let unit = config.given(&UNIT_SIZE).or(needs.one_size()).ok_or_else(many)?;
    if needs.max_size > unit || !unit.next_multiple_of(8).max(16).is_multiple_of(needs.max_align) {
        let (size, align) = (needs.max_size, needs.max_align);
        return Err(Fault::unsupported(format!(
            "a unit of {unit} bytes does not hold {size} bytes aligned to {align}"
        )));
    }
    config.with(&UNIT_SIZE, unit).map_err(Fault::unsupported)
}

impl Allocator for Weir {
    fn info(&self) -> AllocatorInfo {
        AllocatorInfo { name: "weir".into(), summary: "weir, with any pool class" }
    }

    fn serve<S: PatternSet>(self, session: &mut Session) -> Result<(), Fault> {
        session.version = Some(format!("{} {}", env!("CARGO_PKG_VERSION"), weir_alloc::Weir::ARCH));
        let (mut config, mut refused) = (Config::new(), None);
        let list = std::env::var("WEIR_CONF").unwrap_or_default();
        config.set_all(&list, |error| {
            refused = Some(Fault::not_loaded(format!("WEIR_CONF: {error}")))
        });
        refused.map_or(Ok(()), Err)?;
        let Some(needs) = session.needs() else { return session.run::<S, _>(Self, |_, _| ()) };

        // Padding each block of a trace to 16 would cost more than a pool that is aligned so.
        if config.given(&ALIGNMENT).is_none() && needs.max_align >= 16 {
            config = config.with(&ALIGNMENT, 16).map_err(Fault::unsupported)?;
        }
        match (config.class().name, config.get(&BUFFERED) != 0) {
            (Msc::NAME, _) => session.run::<S, _>(Self, |_, trial| {
                note_metrics(trial, weir_alloc::Weir.stats(), weir_alloc::Weir.arena())
            }),
            (Mfs::NAME, true) => {
                ThroughBuffers::<Mfs>(open(&fit_unit(config, needs)?)?).serve::<S>(session)
            }
            (Mfs::NAME, false) => {
                Shared::<Mfs>(open(&fit_unit(config, needs)?)?).serve::<S>(session)
            }
            (Mvff::NAME, true) => ThroughBuffers::<Mvff>(open(&config)?).serve::<S>(session),
            (Mvff::NAME, false) => Shared::<Mvff>(open(&config)?).serve::<S>(session),
            (Mvt::NAME, true) => ThroughBuffers::<Mvt>(open(&config)?).serve::<S>(session),
            (Mbr::NAME, true) => ThroughBuffers::<Mbr>(open(&config)?).serve::<S>(session),
            ("ams", true) => Collected(open(&config)?).serve::<S>(session),
            (class, _) => {
                Err(Fault::unsupported(format!("{class} allocates only through buffers")))
            }
        }
    }
}

impl Framing for Mfs {}
impl Framing for Mvff {}
impl Framing for Mvt {}
