//! `msc`: manual, size classes. The general pool, and the one under every thread's cache.

mod large;
pub(crate) mod sizes;
mod small;
mod supply;

use core::alloc::Layout;
use core::fmt;

use crate::arena::span::List;
use crate::arena::{grain, map};
use crate::error::{Checked, ensure};
use crate::params::{Config, Kind, Param};
use crate::pool::{Direct, Manual, PoolClass};
use crate::{Arena, Error, Range};
use sizes::{CLASSES, Cut, LARGE};
use supply::Supply;

static RETAIN: Param = Param::new(
    "pool.retain",
    Kind::Size(0, 1 << 40),
    4 << 20,
    "Empty spans to keep from the arena, whose lock all threads share",
)
.searched(64 << 10, 64 << 20);

/// Blocks up to 64 KiB are rounded to one of 48 sizes, and share a span with others of that size.
/// A larger block is a span of its own. Its buffer is the thread cache of [`Weir`](crate::Weir).
pub struct Msc {
    /// For each class, the spans that have both free and used blocks.
    partial: [List<0>; CLASSES],
    cuts: [Cut; CLASSES],
    supply: Supply,
    used: usize,
}

impl Msc {
    /// One of several pools whose blocks mingle in the threads' caches.
    pub(crate) fn numbered(config: &Config, owner: u8) -> Self {
        let cuts = core::array::from_fn(|class| Cut::new(class.max(1), grain()));
        let mut supply = Supply::new(config.size(&RETAIN));
        supply.owner = owner;
        Self { partial: [List::EMPTY; CLASSES], cuts, supply, used: 0 }
    }
}

// SAFETY: a block is handed out only as its bit is cleared, or as a whole span.
unsafe impl PoolClass for Msc {
    const NAME: &str = "msc";
    const SUMMARY: &str = "Size classes: the general pool, and the default";
    const PARAMS: &[&Param] = &[&RETAIN];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self::numbered(config, 0))
    }

    fn alignment(&self) -> usize {
        8
    }

    fn total_size(&self) -> usize {
        self.supply.total
    }

    fn free_size(&self) -> usize {
        self.supply.total - self.used
    }

    fn trim(&mut self, arena: &Arena) {
        self.supply.trim(arena, 0);
    }

    fn check(&self) -> Checked {
        self.supply.check()?;
        let (mut used, mut partial) = (0, 0);
        for span in self.supply.all.iter() {
            // SAFETY: the span is this pool's.
            match unsafe { map::tag(span.base()) }.kind {
                0 => {}
                LARGE => used += span.range.get().size(),
                class => {
                    let cut = &self.cuts[usize::from(class)];
                    let bits =
                        small::free_bits(span, cut).iter().map(|word| word.get().count_ones());
                    ensure(
                        bits.sum::<u32>() == span.free.get(),
                        "a span's free bits differ from its count",
                    )?;
                    used += ((cut.blocks - span.free.get()) * cut.size) as usize;
                    partial += usize::from(span.free.get() > 0);
                }
            }
        }
        ensure(
            partial == self.partial.iter().flat_map(List::iter).count(),
            "a span with free blocks is in no list",
        )?;
        ensure(used == self.used, "a pool's used size is not the sum of its blocks")
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        let untagged = self.supply.all.iter().map(|span| {
            // SAFETY: the span is this pool's. No span has tags beyond this many granules.
            unsafe { map::register(span.range.get().head(256 * map::GRANULE), 0) };
            span.range.get()
        });
        // SAFETY: the spans came from the arena, and the caller gives up their blocks.
        unsafe { arena.free_all(untagged) }
    }
}

impl Manual for Msc {
    unsafe fn free(&mut self, arena: &Arena, block: Range) {
        // SAFETY: the block is this pool's, so its tag says what it is.
        unsafe {
            match map::tag(block.base).kind {
                LARGE => self.free_large(arena, map::descriptor(block.base)),
                class => _ = self.give_blocks(arena, class.into(), &mut [block.base]),
            }
        }
    }
}

// SAFETY: a class fits the size and the alignment of its layouts, and so does a large span.
unsafe impl Direct for Msc {
    fn alloc(&mut self, arena: &Arena, layout: Layout) -> Result<Range, Error> {
        let mut block = [0];
        match sizes::class_of(layout) {
            Some(class) => _ = self.take_blocks(arena, class, &mut block)?,
            None => block[0] = self.alloc_large(arena, layout)?.range.base,
        }
        Ok(Range::at(block[0], layout.size()))
    }
}

impl fmt::Debug for Msc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Supply { total, kept, .. } = self.supply;
        write!(f, "Msc {{ {total} bytes, {} in blocks, {kept} in empty spans }}", self.used)
    }
}
