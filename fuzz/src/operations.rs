//! Bytes as a sequence of allocator operations, checked by the shadow allocator.

#[path = "../../allocator/tests/common/shadow.rs"]
mod shadow;

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use arbitrary::Unstructured;
use shadow::{Block, Shadow};
use weir_alloc::classes::{CLASS, Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::{COMMIT_LIMIT, Config, Kind};
use weir_alloc::pool::{Buffered, Direct, Manual, PoolClass};
use weir_alloc::{AllocationPoint, Arena, Pool, Weir, with_permit};

/// The input's choices, and the blocks that they have left live.
struct Program<'a> {
    input: Unstructured<'a>,
    shadow: Shadow,
    live: Vec<Block>,
    allocations: usize,
}

impl<'a> Program<'a> {
    fn new(input: &'a [u8]) -> Self {
        let input = Unstructured::new(input);
        Self { input, shadow: Shadow::default(), live: Vec::new(), allocations: 0 }
    }

    fn below(&mut self, limit: usize) -> usize {
        self.input.int_in_range(0..=limit - 1).unwrap()
    }

    fn next_step(&mut self) -> Option<usize> {
        (!self.input.is_empty()).then(|| self.below(16))
    }

    /// Each doubling is as likely as any other.
    fn size(&mut self, doublings: usize) -> usize {
        let limit = 2 << self.below(doublings);
        1 + self.below(limit)
    }

    fn layout(&mut self, doublings: usize) -> Layout {
        let align = 1 << self.below(80).saturating_sub(62);
        Layout::from_size_align(self.size(doublings), align).unwrap()
    }

    /// Allocates a run of blocks, since it takes many to fill a span or a bin.
    fn allocate(&mut self, doublings: usize, mut alloc: impl FnMut(Layout) -> Option<NonNull<u8>>) {
        let layout = self.layout(doublings);
        let count = self.size(8).min(1 + (256 << 10) / layout.size());
        let held: usize = self.live.iter().map(|block| block.layout.size()).sum();
        if self.live.len() < 2000 && held < 64 << 20 {
            for block in (0..count).map_while(|_| alloc(layout)) {
                self.keep(block.as_ptr(), layout);
            }
        }
    }

    fn keep(&mut self, block: *mut u8, layout: Layout) {
        self.allocations += 1;
        let mark = self.allocations as u8 | 1;
        self.live.push(self.shadow.admit(Block { address: block as usize, layout, mark }));
    }

    fn retire(&mut self, index: usize) -> (NonNull<u8>, Block) {
        let block = self.live.swap_remove(index);
        self.shadow.retire(block);
        (NonNull::new(block.byte(0)).unwrap(), block)
    }

    /// Frees every nth block of a run.
    fn release(&mut self, mut free: impl FnMut(NonNull<u8>, Layout)) {
        let (end, stride, count) = (self.below(self.live.len() + 1), self.size(2), self.size(9));
        for index in (0..end).rev().step_by(stride).take(count) {
            let (start, block) = self.retire(index);
            free(start, block.layout);
        }
    }

    fn release_from(&mut self, first: usize, mut free: impl FnMut(NonNull<u8>, Layout)) {
        for index in (first..self.live.len()).rev() {
            let (start, block) = self.retire(index);
            free(start, block.layout);
        }
    }

    /// Any values for a class's parameters, under a commit limit that is soon met.
    fn config(&mut self, class: usize) -> Config {
        let limit = (1 + self.below(128) as u64) << 16;
        let mut config = Config::new().with(&CLASS, class as u64).unwrap();
        for param in config.params().skip(1) {
            let (min, max) = param.kind.bounds();
            let value = match param.kind {
                _ if self.below(2) == 0 => continue,
                Kind::Alignment(..) => 1 << self.below(13),
                Kind::Flag | Kind::Choice(_) => self.below(3),
                _ => self.size(21) - 1,
            };
            config = config.with(param, (value as u64).clamp(min, max)).unwrap();
        }
        config.with(&COMMIT_LIMIT, limit).unwrap()
    }

    /// The steps that any pool takes.
    fn disturb<C: Manual>(&mut self, pool: &Pool<'_, C>) {
        match self.below(6) {
            0 => pool.trim(),
            1 => pool.trap_buffers(),
            2 => _ = pool.arena().trim(),
            3 => _ = pool.arena().set_reservoir_limit(self.size(20) - 1),
            4 => _ = pool.arena().ensure_reservoir_full(),
            _ => pool.check().and(pool.arena().check()).unwrap(),
        }
    }

    /// Runs `work` on a new pool, which must then give all its memory back.
    fn on_pool<C: Manual>(&mut self, work: impl FnOnce(&mut Self, &Pool<'_, C>)) {
        let class = weir_alloc::classes::ALL.iter().position(|it| it.name == C::NAME).unwrap();
        let config = self.config(class);
        let arena = Arena::new(&config);
        if let Ok(pool) = Pool::<C>::new(&arena, &config) {
            work(self, &pool);
            pool.check().unwrap();
            // SAFETY: each block is this pool's, and is freed once.
            self.release_from(0, |block, layout| unsafe { pool.free(block, layout) });
            pool.trim();
            pool.check().unwrap();
            assert!(C::NAME == Mbr::NAME || pool.stats().total_size == 0, "{pool:?}");
        }
        arena.check().unwrap();
        assert_eq!(arena.stats().in_use, 0);
    }

    fn direct<C: Direct>(&mut self, pool: &Pool<'_, C>) {
        while let Some(step) = self.next_step() {
            match step {
                0..7 => self.allocate(21, |layout| pool.alloc(layout).ok()),
                7 => self.allocate(21, |layout| with_permit(|| pool.alloc(layout).ok())),
                // SAFETY: the block is this pool's, and is freed once.
                8..14 => self.release(|block, layout| unsafe { pool.free(block, layout) }),
                _ => self.disturb(pool),
            }
        }
    }

    fn through_point<C: Buffered + Manual>(&mut self, point: &mut AllocationPoint<'_, C>) {
        let pool = point.pool();
        match self.below(8) {
            0..3 => self.allocate(21, |layout| point.alloc(layout).ok()),
            3 => self.allocate(21, |layout| with_permit(|| point.alloc(layout).ok())),
            4 => self.allocate(21, |layout| point.reserve(layout).ok()?.commit()),
            5 => {
                let reservation = point.reserve(self.layout(21));
                self.disturb(pool);
                drop(reservation);
            }
            6 => point.detach(),
            _ => point.check().unwrap(),
        }
    }

    fn buffered<C: Buffered + Manual>(&mut self, pool: &Pool<'_, C>) {
        let Ok(first) = pool.allocation_point() else { return };
        let Ok(second) = pool.internal_allocation_point() else { return };
        let mut points = [first, second];
        while let Some(step) = self.next_step() {
            let point = &mut points[step % 2];
            match step {
                0..10 => self.through_point(point),
                // SAFETY: the block is this pool's, and is freed once.
                10..14 => self.release(|block, layout| unsafe { point.free(block, layout) }),
                // SAFETY: as above.
                14 => self.release(|block, layout| unsafe { pool.free(block, layout) }),
                _ => self.disturb(pool),
            }
        }
    }

    fn in_frame(&mut self, point: &mut AllocationPoint<'_, Mbr>, depth: u32) {
        let outer_blocks = self.live.len();
        while let Some(step @ 2..) = self.next_step() {
            match step {
                2..5 if depth < 20 => point.frame(|point| self.in_frame(point, depth + 1)),
                5 => self.disturb(point.pool()),
                _ => self.through_point(point),
            }
        }
        self.release_from(outer_blocks, |_, _| ());
    }

    fn on_heap(&mut self, depth: u32) {
        // SAFETY: no size is 0, each block is freed once with its layout, and a resized one is
        // forgotten.
        unsafe {
            while let Some(step) = self.next_step() {
                match step {
                    0..5 => self.allocate(23, |layout| NonNull::new(Weir.alloc(layout))),
                    5 => self.allocate(23, |layout| {
                        let block = NonNull::new(Weir.alloc_zeroed(layout))?;
                        let address = block.as_ptr() as usize;
                        assert!(Block { address, layout, mark: 0 }.holds(0, usize::MAX));
                        Some(block)
                    }),
                    6..9 => self.release(|block, layout| Weir.dealloc(block.as_ptr(), layout)),
                    9 => self.release(|block, layout| {
                        assert!(weir_alloc::raw::usable_size(block.as_ptr()) >= layout.size());
                        weir_alloc::raw::free(block.as_ptr());
                    }),
                    10..13 if !self.live.is_empty() => {
                        let (index, size) = (self.below(self.live.len()), self.size(23));
                        let (start, old) = self.retire(index);
                        let moved = Weir.realloc(start.as_ptr(), old.layout, size);
                        assert!(Block { address: moved as usize, ..old }.holds(old.mark, size));
                        self.keep(
                            moved,
                            Layout::from_size_align(size, old.layout.align()).unwrap(),
                        );
                    }
                    13 if depth < 3 => {
                        std::thread::scope(|scope| scope.spawn(|| self.on_heap(depth + 1)).join())
                            .unwrap();
                    }
                    14 if depth > 0 => return,
                    _ if self.below(8) == 0 => _ = Weir.trim(),
                    _ => {}
                }
            }
        }
    }
}

/// One pool of any manual class, with any parameters, on an arena that runs out.
pub fn pools(input: &[u8]) -> bool {
    let mut program = Program::new(input);
    match program.below(7) {
        0 => program.on_pool::<Msc>(Program::direct),
        1 => program.on_pool::<Mfs>(Program::direct),
        2 => program.on_pool::<Mvff>(Program::direct),
        3 => program.on_pool::<Mfs>(Program::buffered),
        4 => program.on_pool::<Mvff>(Program::buffered),
        5 => program.on_pool::<Mvt>(Program::buffered),
        _ => program.on_pool::<Mbr>(|program, pool| {
            let Ok(mut point) = pool.allocation_point() else { return };
            while !program.input.is_empty() {
                point.frame(|point| program.in_frame(point, 0));
            }
        }),
    }
    program.allocations > 0
}

/// `Weir`, from threads that come and go.
pub fn heap(input: &[u8]) -> bool {
    let mut program = Program::new(input);
    program.on_heap(0);
    Weir.check().unwrap();
    // SAFETY: each block is freed once, with its layout.
    program.release_from(0, |block, layout| unsafe { Weir.dealloc(block.as_ptr(), layout) });
    program.allocations > 0
}
