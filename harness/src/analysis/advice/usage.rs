//! What the advice needs to know of a trace. It is gathered in one pass, in tables of a fixed size.

use weir_alloc::raw::{MALLOC_ALIGN, MAX_SMALL};
use weir_workloads::trace::{Observer, Origin};

use super::caches::Caches;
use super::size_classes::StandardClasses;

/// Small sizes are counted in units of `malloc`'s alignment, rounded up.
pub(super) const UNIT: u64 = MALLOC_ALIGN as u64;
/// The largest size that has a size class.
pub(super) const LARGEST_SMALL: u64 = MAX_SMALL as u64;
/// The length of a table that has an entry for each number of units in a small block.
const UNIT_COUNTS: usize = (LARGEST_SMALL / UNIT) as usize + 1;
/// The live blocks are noted anew when the peak has grown by one part in this many.
const SNAPSHOT_DIVISOR: u64 = 128;
/// The ranges of sizes end at these, and at infinity. Up to the first, no class rounds by more than
/// the alignment. Up to the second, the free cache of `mvff` or `mvt` has lists by size.
pub(super) const RANGE_ENDS: [u64; 3] = [128, 1024, LARGEST_SMALL];
/// A block is short-lived if it is freed within this many allocations of its range.
pub(super) const SHORT_LIFETIME: u32 = 1024;

/// The figures of one range of sizes, as a pool for that range alone would see them.
#[derive(Clone, Copy, Default)]
pub(super) struct RangeUsage {
    pub allocations: u64,
    pub requested_bytes: u64,
    /// What the standard size classes add to those bytes.
    pub rounding: u64,
    /// Frees of the block that was allocated just before or after the one that was freed last.
    pub neighbour_frees: u64,
    /// Frees of short-lived blocks by the thread that allocated them.
    pub short_local_frees: u64,
    last_freed_serial: u32,
}

/// What is kept with a live block.
pub(super) struct Block {
    size: u32,
    thread: u32,
    /// How many allocations of its range came before it. It wraps.
    serial: u32,
    /// Whether its call would use a fitted size class.
    can_be_fitted: bool,
}

/// Sizes are in bytes, and include the rounding to the standard size classes.
pub(super) struct Usage {
    pub classes: StandardClasses,
    pub caches: Caches,
    /// The allocations of small blocks, by their units.
    pub allocations: Vec<u64>,
    pub ranges: [RangeUsage; RANGE_ENDS.len() + 1],
    pub peak: u64,
    /// The live blocks at the peak that a fitted class could serve, by their units.
    pub fittable_at_peak: Vec<u64>,
    /// The bytes of large blocks that were freed before the peak.
    pub large_freed_before_peak: u64,
    /// How often the heap has fallen to half of its peak so far, and then come back to three quarters.
    pub swings: u64,
    live: u64,
    /// As `fittable_at_peak`, for the blocks that are live now.
    fittable: Vec<u64>,
    large_freed: u64,
    /// When `live` reaches this, the figures for the peak are noted anew.
    next_snapshot: u64,
    peak_when_swings_began: u64,
    has_fallen: bool,
}

fn units(size: u64) -> usize {
    size.div_ceil(UNIT).max(1) as usize
}

fn range_of(size: u64) -> usize {
    RANGE_ENDS.iter().filter(|&&end| size > end).count()
}

impl Usage {
    pub fn new() -> Self {
        let classes = StandardClasses::new();
        Self {
            caches: Caches::new(&classes),
            classes,
            allocations: vec![0; UNIT_COUNTS],
            ranges: Default::default(),
            peak: 0,
            fittable_at_peak: vec![0; UNIT_COUNTS],
            large_freed_before_peak: 0,
            swings: 0,
            live: 0,
            fittable: vec![0; UNIT_COUNTS],
            large_freed: 0,
            next_snapshot: 0,
            peak_when_swings_began: 0,
            has_fallen: false,
        }
    }

    pub fn total_allocations(&self) -> u64 {
        self.ranges.iter().map(|range| range.allocations).sum()
    }

    #[inline]
    fn note_growth(&mut self, size: u64) {
        self.live += size;
        if self.has_fallen && self.live >= self.peak / 4 * 3 {
            self.has_fallen = false;
            self.swings += 1;
        }
        self.peak = self.peak.max(self.live);
        if self.live >= self.next_snapshot {
            self.next_snapshot = self.live + self.live / SNAPSHOT_DIVISOR + 1;
            self.fittable_at_peak.copy_from_slice(&self.fittable);
            self.large_freed_before_peak = self.large_freed;
            // Swings of a far smaller heap say nothing of this one.
            if self.live >= 2 * self.peak_when_swings_began {
                self.swings = 0;
                self.peak_when_swings_began = self.live;
            }
        }
    }
}

impl Observer for Usage {
    type Block = Block;

    #[inline]
    fn alloc(&mut self, thread: u32, size: u32, origin: Origin) -> Block {
        let bytes = u64::from(size);
        let rounded = self.classes.round_up(bytes);
        let is_small = bytes <= LARGEST_SMALL;
        let is_plain = matches!(origin, Origin::Alloc { align } if u64::from(align) <= UNIT);
        if is_small {
            self.allocations[units(bytes)] += 1;
            self.fittable[units(bytes)] += u64::from(is_plain);
            self.caches.alloc(thread, self.classes.index_of(bytes));
        }
        self.note_growth(rounded);

        let range = &mut self.ranges[range_of(bytes)];
        let serial = range.allocations as u32;
        range.allocations += 1;
        range.requested_bytes += bytes;
        range.rounding += rounded - bytes;
        Block { size, thread, serial, can_be_fitted: is_small && is_plain }
    }

    #[inline]
    fn free(&mut self, thread: u32, block: Block) {
        let bytes = u64::from(block.size);
        if bytes <= LARGEST_SMALL {
            self.fittable[units(bytes)] -= u64::from(block.can_be_fitted);
            self.caches.free(thread, self.classes.index_of(bytes));
        } else {
            self.large_freed += bytes;
        }
        self.live -= self.classes.round_up(bytes);
        self.has_fallen |= self.live <= self.peak / 2;

        let range = &mut self.ranges[range_of(bytes)];
        let lifetime = (range.allocations as u32).wrapping_sub(block.serial);
        range.neighbour_frees += u64::from(block.serial.abs_diff(range.last_freed_serial) == 1);
        range.short_local_frees += u64::from(lifetime <= SHORT_LIFETIME && thread == block.thread);
        range.last_freed_serial = block.serial;
    }
}
