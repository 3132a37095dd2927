//! A pool class from outside the crate: a stack in one piece of memory.
//!
//! It implements three traits. `PoolClass` makes it a class, `Buffered` lets allocation points take
//! memory from it, and `Manual` lets blocks be freed. The pool supplies the lock and the fast paths.

use std::alloc::Layout;

use weir_alloc::params::{Config, Kind, Param};
use weir_alloc::pool::{Buffered, Manual, Plain, PoolClass};
use weir_alloc::{Arena, Checked, Error, Inconsistency, Pool, Range};

static CAPACITY: Param =
    Param::new("pool.capacity", Kind::Size(8, 1 << 30), 1 << 20, "The size of the stack");

/// What a buffer gets at once, unless it asks for more.
const FILL_SIZE: usize = 4096;

/// Hands out memory from the bottom up. A freed block is reused only if it is the one on top.
#[derive(Debug)]
struct Stack {
    capacity: usize,
    /// It is empty until the first fill takes it from the arena.
    memory: Range,
    /// The address from which all the memory is free.
    top: usize,
}

// SAFETY: all that is handed out lies below the top, and all above it is handed out next.
unsafe impl PoolClass for Stack {
    const NAME: &str = "mstack";
    const SUMMARY: &str = "A stack of fixed capacity";
    const PARAMS: &[&Param] = &[&CAPACITY];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self { capacity: config.get(&CAPACITY) as usize, memory: Range::default(), top: 0 })
    }

    fn alignment(&self) -> usize {
        8
    }

    fn total_size(&self) -> usize {
        self.memory.size()
    }

    fn free_size(&self) -> usize {
        self.memory.limit - self.top
    }

    fn check(&self) -> Checked {
        if (self.memory.base..=self.memory.limit).contains(&self.top) {
            Ok(())
        } else {
            Err(Inconsistency("the top is outside the stack"))
        }
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        // SAFETY: the memory is empty, or came from this arena.
        unsafe { arena.free(self.memory) }
    }
}

impl Manual for Stack {
    unsafe fn free(&mut self, _: &Arena, block: Range) {
        if block.limit == self.top {
            self.top = block.base;
        }
    }
}

// SAFETY: a region has at least the size that was asked for.
unsafe impl Buffered for Stack {
    type Buffer = Plain;

    fn new_buffer(&self) -> Plain {
        Plain
    }

    fn fill(&mut self, arena: &Arena, _: &mut Plain, size: usize) -> Result<Range, Error> {
        if self.memory.is_empty() {
            self.memory = arena.alloc(self.capacity)?;
            self.top = self.memory.base;
        }
        if size > self.free_size() {
            return Err(Error::Unsupported("the stack is full"));
        }
        let region = Range::at(self.top, size.max(FILL_SIZE).min(self.free_size()));
        self.top = region.limit;
        Ok(region)
    }

    unsafe fn empty(&mut self, arena: &Arena, _: &mut Plain, unused: Range) {
        // SAFETY: the buffer has given the range up.
        unsafe { self.free(arena, unused) }
    }

    /// This class takes a trap to mean that a half-built block must be built again.
    fn trip(&mut self, _: &mut Plain, _: Range) -> bool {
        false
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Stack>::new(&arena, &Config::new().with(&CAPACITY, 64 << 10)?)?;
    let mut point = pool.allocation_point()?;

    // A trap between a reserve and its commit reaches `trip`, which refuses the commit.
    let reservation = point.reserve(Layout::new::<u64>())?;
    pool.trap_buffers();
    assert_eq!(reservation.commit(), None);

    // Every byte of the stack can be used, those of the failed commit too.
    let mut placed: u64 = 0;
    while point.place(placed).is_ok() {
        placed += 1;
    }
    assert_eq!(placed, (64 << 10) / 8);
    pool.check()?;
    println!("{placed} numbers fit in {pool:?}");
    Ok(())
}

#[test]
fn the_example_runs() {
    main().unwrap();
}
