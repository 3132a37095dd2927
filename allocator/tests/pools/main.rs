//! Tests of the manual pools, each with a known answer. `shadow.rs` has the random tests.

mod api2;
mod buffers;
mod msc_point;
mod placement;
mod pressure;
mod protocol;
mod settings;

use std::alloc::Layout;

use weir_alloc::Pool;
use weir_alloc::params::Config;
use weir_alloc::pool::PoolClass;

const KIB: usize = 1 << 10;

/// A configuration from settings as in `WEIR_CONF`.
fn config(settings: &str) -> Config {
    let mut config = Config::new();
    config.set_all(settings, |error| panic!("{error}"));
    config
}

/// The layout of `size` bytes, aligned to 8.
fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

/// The bytes in a pool's blocks and buffers.
fn used_size<C: PoolClass>(pool: &Pool<'_, C>) -> usize {
    let stats = pool.stats();
    stats.total_size - stats.free_size
}
