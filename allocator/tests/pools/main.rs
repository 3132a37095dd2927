//! Tests of the manual pools, each with a known answer. `shadow.rs` has the random tests.

mod api2;
mod buffers;
mod counts;
mod msc_point;
mod placement;
mod pressure;
mod protocol;
mod reservoir;
mod reuse;
mod settings;

use std::alloc::Layout;

use weir_alloc::Pool;
use weir_alloc::collect::Format;
use weir_alloc::params::Config;
use weir_alloc::pool::PoolClass;

const KIB: usize = 1 << 10;

/// A format whose objects hold their size in their first word, and have no references.
struct Leaves;

// SAFETY: `pad` writes an object, and `skip` reads what it and the tests write.
unsafe impl Format for Leaves {
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: the caller's promise.
        unsafe { object.cast::<usize>().read() }
    }

    unsafe fn scan(_: *mut u8, _: impl FnMut(*mut *mut u8)) {}

    unsafe fn pad(start: *mut u8, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { start.cast::<usize>().write(size) }
    }
}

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
