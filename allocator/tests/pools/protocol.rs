//! What a pool asks of its class and of its buffers' class, and in which order.

use std::cell::RefCell;

use weir_alloc::classes::ALL;
use weir_alloc::params::{Config, Param};
use weir_alloc::pool::{BufferClass, Buffered, PoolClass};
use weir_alloc::{Arena, Checked, Error, Pool, Range};

use crate::bytes;

const REGION_SIZE: usize = 64;

thread_local!(static CALLS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

fn note(call: impl Into<String>) {
    CALLS.with_borrow_mut(|calls| calls.push(call.into()));
}

/// Checks the calls that were noted since the last check.
#[track_caller]
fn assert_calls(expected: &[&str]) {
    assert_eq!(CALLS.take(), expected);
}

/// A class that notes each call. It gives regions of one size, and reuses nothing.
#[derive(Debug)]
struct Spy {
    memory: Range,
    used: usize,
}

struct SpyBuffer;

// SAFETY: it reuses nothing.
unsafe impl BufferClass for SpyBuffer {
    fn attached(&mut self, region: Range) {
        note(format!("attached {}", region.size()));
    }

    fn detached(&mut self) {
        note("detached");
    }
}

// SAFETY: each region is the next part of its memory.
unsafe impl PoolClass for Spy {
    const NAME: &str = "mspy";
    const SUMMARY: &str = "Notes each call";
    const PARAMS: &[&Param] = &[];

    unsafe fn new(_: &Config) -> Result<Self, Error> {
        note("new");
        Ok(Self { memory: Range::default(), used: 0 })
    }

    fn alignment(&self) -> usize {
        8
    }

    fn total_size(&self) -> usize {
        self.memory.size()
    }

    fn free_size(&self) -> usize {
        self.memory.size() - self.used
    }

    fn check(&self) -> Checked {
        Ok(())
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        note("finish");
        // SAFETY: the memory came from this arena.
        unsafe { arena.free(self.memory) }
    }
}

// SAFETY: a request that is larger than a region, or than what is left, fails the assertion.
unsafe impl Buffered for Spy {
    type Buffer = SpyBuffer;

    fn new_buffer(&self) -> SpyBuffer {
        note("new_buffer");
        SpyBuffer
    }

    fn fill(&mut self, arena: &Arena, _: &mut SpyBuffer, size: usize) -> Result<Range, Error> {
        note(format!("fill {size}"));
        if self.memory.is_empty() {
            self.memory = arena.alloc(1)?;
        }
        assert!(size <= REGION_SIZE && REGION_SIZE <= self.free_size());
        let region = Range::at(self.memory.base + self.used, REGION_SIZE);
        self.used += REGION_SIZE;
        Ok(region)
    }

    unsafe fn empty(&mut self, _: &Arena, _: &mut SpyBuffer, unused: Range) {
        note(format!("empty {}", unused.size()));
    }

    fn finish_buffer(&mut self, _: &Arena, _: &mut SpyBuffer) {
        note("finish_buffer");
    }

    fn trip(&mut self, _: &mut SpyBuffer, block: Range) -> bool {
        note(format!("trip {} at {}", block.size(), block.base - self.memory.base));
        false
    }
}

#[test]
fn a_class_is_called_in_the_order_of_the_protocol() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Spy>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    pool.trim();
    assert_calls(&["new", "new_buffer"]);
    assert!(std::ptr::eq(point.pool().arena(), &arena));

    point.reserve(bytes(20)).unwrap().commit().unwrap();
    assert_calls(&["fill 24", "attached 64"]);
    point.reserve(bytes(24)).unwrap().commit().unwrap();
    assert_calls(&[]);

    let reservation = point.reserve(bytes(40)).unwrap();
    assert_calls(&["empty 16", "detached", "fill 40", "attached 64"]);
    pool.trap_buffers();
    assert_eq!(reservation.commit(), None);
    assert_calls(&["trip 40 at 64"]);
    assert!(format!("{pool:?}").ends_with("used: 128 }"));

    // The block of the failed commit is unused again.
    drop(point);
    assert_calls(&["empty 64", "detached", "finish_buffer"]);
    drop(pool);
    assert_calls(&["finish"]);
}

#[test]
fn a_class_name_says_whether_it_is_manual() {
    for class in ALL {
        let is_collected = class.summary.contains("collected");
        assert!(class.name.starts_with(if is_collected { 'a' } else { 'm' }), "{}", class.name);
    }
}
