//! `msc`, for "manual, size classes": the general pool class, and the one behind every thread cache.
//!
//! `small` serves the blocks that have a size class, from the spans that `slab` divides up. `large`
//! serves the others. Both get their spans from `span_cache`, which gets them from the arena or,
//! in the process's heap, through a `lease`. `partial` picks the slab to use next, and `holes` purges
//! the free pages in slabs. `shard` has what else that heap needs. `point` and `point_bins` are the
//! allocation points of a program's own pool.

mod class_use;
mod free_ranges;
mod holes;
mod large;
mod lease;
mod lease_policy;
mod partial;
mod point;
mod point_bins;
mod shard;
pub(crate) mod slab;
mod small;
mod span_cache;

use core::alloc::Layout;
use core::fmt;

pub(crate) use large::{LARGE, is_good_fit, is_remnant, size_with_room};
pub(crate) use lease::{Borrow, LeaseTerms};
pub use point::PRIVATE;
pub(crate) use slab::{Freed, SlabLayout, is_free_in_slab};

use crate::arena::grain;
use crate::arena::map::{self, GRANULE, MAX_TAGGED_GRANULES, NO_SPAN};
use crate::error::{Checked, ensure};
use crate::params::{Config, Kind, Param};
use crate::pool::{Direct, Manual, PoolClass};
use crate::size_class::{CLASSES, class_of};
use crate::{Arena, Error, Range};
use class_use::ClassUse;
use lease::Lease;
use partial::PartialSlabs;
use point_bins::BinSizes;
use span_cache::SpanCache;

/// The owner in the spans of a program's own pool. It is the number of no shard, so the process's
/// heap can tell that such a block is not its own.
const PRIVATE_OWNER: u8 = u8::MAX - 1;

static RETAIN: Param = Param::new(
    "pool.retain",
    Kind::Size(0, 1 << 40),
    4 << 20,
    "Empty spans that a pool keeps ready for reuse",
)
.searched(64 << 10, 64 << 20);

/// The general pool class. A block of up to 64 KiB is rounded up to one of 68 sizes, and shares a
/// span with others of that size. A larger block is a span of its own. An allocation point on it
/// keeps free blocks in bins, as a thread cache of [`Weir`](crate::Weir) does.
///
/// `Pool::<Msc>` is used as the example of [`Pool`](crate::Pool) shows.
pub struct Msc {
    /// For each size class, the slabs that have both free and used blocks.
    partial: [PartialSlabs; CLASSES],
    layouts: [SlabLayout; CLASSES],
    class_uses: [ClassUse; CLASSES],
    spans: SpanCache,
    /// The bytes in the blocks that it has handed out.
    used: usize,
    bin_sizes: BinSizes,
    /// The bytes in its slabs that have been purged.
    purged: usize,
    /// How many periods of decay have ended. It wraps.
    period: u16,
    /// Whether a block was taken or given back during this period.
    was_used: bool,
    /// Its total size as a period ends, if it was not used during it.
    size_if_unused: Option<usize>,
}

// SAFETY: only the raw pointers in its lease's trees keep it from being `Sync`, and nothing that
// takes `&self` writes through them. Users may share a `&Msc`, so it has to stay `Sync`.
unsafe impl Sync for Msc {}

impl Msc {
    /// It is inlined so that the pool is built where it stays: the smallest stack has no room for copies.
    #[inline(always)]
    fn create(config: &Config, terms: Option<LeaseTerms>) -> Self {
        let owner = terms.map_or(PRIVATE_OWNER, |terms| terms.owner);
        Self {
            // As a constant it is written in its place, and takes no stack.
            partial: const { [PartialSlabs::NONE; CLASSES] },
            layouts: core::array::from_fn(|class| SlabLayout::new(class, grain())),
            spans: SpanCache::new(owner, config.size(&RETAIN), Lease::new(terms)),
            class_uses: [ClassUse::default(); CLASSES],
            used: 0,
            bin_sizes: BinSizes::new(config),
            purged: 0,
            period: 0,
            was_used: false,
            size_if_unused: None,
        }
    }
}

// SAFETY: a block is handed out only as its bit is cleared, or as a whole span.
unsafe impl PoolClass for Msc {
    const NAME: &str = "msc";
    const SUMMARY: &str = "Size classes: the general pool, and the default";
    const PARAMS: &[&Param] = &[&RETAIN, &PRIVATE];

    unsafe fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self::create(config, None))
    }

    fn alignment(&self) -> usize {
        8
    }

    fn total_size(&self) -> usize {
        self.spans.total_size + self.spans.lease.size()
    }

    fn free_size(&self) -> usize {
        self.total_size() - self.used
    }

    fn failed_over(&self) -> u64 {
        self.spans.lease.failed_over()
    }

    fn trim(&mut self, arena: &Arena) {
        self.spans.trim(arena, 0);
        self.spans.lease.close(arena);
    }

    fn check(&self) -> Checked {
        self.spans.check()?;
        let mut used = 0;
        let mut partial_slabs = 0;
        let mut purged = 0;
        for span in self.spans.all.iter() {
            // SAFETY: the span is this pool's.
            match unsafe { map::tag(span.base()) }.kind {
                NO_SPAN => {}
                LARGE => used += span.size(),
                class => {
                    let layout = &self.layouts[usize::from(class)];
                    let words = layout.free_bits(span).iter();
                    let free: u32 = words.map(|word| word.get().count_ones()).sum();
                    ensure(free == span.free.get(), "a span's free bits differ from its count")?;
                    used += ((layout.blocks - free) * layout.block_size) as usize;
                    partial_slabs += usize::from(free > 0);
                    let purged_in_use = span.purged_pages.get() & !layout.free_pages(span);
                    ensure(purged_in_use == 0, "a purged page has a block in use")?;
                    purged += holes::purged_size(span);
                }
            }
        }
        let listed_slabs = self.partial.iter().flat_map(PartialSlabs::iter).count();
        ensure(partial_slabs == listed_slabs, "a span with free blocks is in no list")?;
        ensure(purged == self.purged, "a pool's purged size is not the sum of its holes")?;
        ensure(used == self.used, "a pool's used size is not the sum of its blocks")
    }

    unsafe fn finish(&mut self, arena: &Arena) {
        for span in self.spans.all.iter() {
            // SAFETY: the span is this pool's, and the caller gives up its blocks.
            unsafe { map::unregister(span.range.get().head(MAX_TAGGED_GRANULES * GRANULE)) };
        }
        // SAFETY: the spans came from the arena, and the caller gives up their blocks.
        unsafe { arena.free_all(self.spans.all.iter().map(|span| span.range.get())) }
    }
}

impl Manual for Msc {
    unsafe fn free(&mut self, arena: &Arena, block: Range) {
        // SAFETY: the block is this pool's, so its tag says what it is.
        unsafe {
            match map::tag(block.base).kind {
                LARGE => self.free_large(arena, map::descriptor(block.base)),
                class => {
                    self.give_blocks(arena, class.into(), &mut [block.base]);
                }
            }
        }
    }
}

// SAFETY: a class fits the size and the alignment of its layouts, and so does a large span.
unsafe impl Direct for Msc {
    fn alloc(&mut self, arena: &Arena, layout: Layout) -> Result<Range, Error> {
        let Some(class) = class_of(layout) else {
            return Ok(self.alloc_large(arena, layout)?.range.head(layout.size()));
        };
        let mut blocks = [0];
        self.take_blocks(arena, class, &mut blocks)?;
        Ok(Range::at(blocks[0], layout.size()))
    }
}

impl fmt::Debug for Msc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SpanCache { total_size, empty_size, .. } = self.spans;
        let used = self.used;
        write!(f, "Msc {{ {total_size} bytes, {used} in blocks, {empty_size} in empty spans }}")
    }
}
