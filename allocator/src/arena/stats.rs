//! The figures that an arena and its pools report: sizes, and the traffic through buffers.

/// The traffic through buffers, in bytes. Mutator buffers are a program's allocation points and
/// thread caches; internal ones serve a pool class or a runtime itself.
///
/// They are part of [`ArenaStats`] and of [`PoolStats`](crate::PoolStats).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Given to mutator buffers.
    pub fill_mutator: u64,
    /// Given back by mutator buffers.
    pub empty_mutator: u64,
    /// Given to internal buffers.
    pub fill_internal: u64,
    /// Given back by internal buffers.
    pub empty_internal: u64,
    /// Allocated in mutator buffers, counted when each is detached. It is 0 where it is not
    /// counted, which [`allocated`](Self::allocated) tells apart.
    pub alloc_mutator: u64,
    /// The number of fills, of both kinds.
    pub fills: u64,
    pub(crate) is_allocation_uncounted: bool,
}

impl Counts {
    pub(crate) const ZERO: Self = Self {
        fill_mutator: 0,
        empty_mutator: 0,
        fill_internal: 0,
        empty_internal: 0,
        alloc_mutator: 0,
        fills: 0,
        is_allocation_uncounted: false,
    };

    /// [`alloc_mutator`](Self::alloc_mutator), if it is counted. It always is, except for
    /// [`Weir`](crate::Weir) and its arena, which need the cargo feature `exact-counts`.
    ///
    /// ```
    /// match weir_alloc::Weir.stats().counts.allocated() {
    ///     Some(bytes) => println!("{bytes} bytes so far"),
    ///     None => println!("this build does not count them"),
    /// }
    /// ```
    pub fn allocated(&self) -> Option<u64> {
        if self.is_allocation_uncounted { None } else { Some(self.alloc_mutator) }
    }

    /// Adds the growth from `old` to `new`. `alloc_mutator` can also fall, hence the wrapping.
    pub(crate) fn add_change(&mut self, old: &Self, new: &Self) {
        let add =
            |own: &mut u64, old: u64, new: u64| *own = own.wrapping_add(new.wrapping_sub(old));
        add(&mut self.fill_mutator, old.fill_mutator, new.fill_mutator);
        add(&mut self.empty_mutator, old.empty_mutator, new.empty_mutator);
        add(&mut self.fill_internal, old.fill_internal, new.fill_internal);
        add(&mut self.empty_internal, old.empty_internal, new.empty_internal);
        add(&mut self.alloc_mutator, old.alloc_mutator, new.alloc_mutator);
        add(&mut self.fills, old.fills, new.fills);
    }
}

/// An arena at one moment, from [`Arena::stats`](crate::Arena::stats). Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaStats {
    /// Address space.
    pub mapped: usize,
    /// What counts toward the commit limit: `in_use`, `spare`, `metadata` and `reservoir_size`.
    pub committed: usize,
    /// What pools and thread caches have.
    pub in_use: usize,
    /// Free, and not yet given back to the system.
    pub spare: usize,
    /// The part of `spare` that the system may take when it runs short. It is an estimate.
    pub lazily_freed: usize,
    /// The address map, tree nodes and buffer descriptors.
    pub metadata: usize,
    /// What the reservoir holds.
    pub reservoir_size: usize,
    /// What it should hold, with a grain for each mutator buffer.
    pub reservoir_limit: usize,
    /// Requests that the reservoir has served.
    pub reservoir_withdrawals: u64,
    /// Free ranges that went to a freelist, for lack of a tree node.
    pub failed_over: u64,
    /// The sums over all its pools. A busy pool reports once for each 16 MiB, and whenever a
    /// buffer is detached by its user or dropped.
    pub counts: Counts,
}
