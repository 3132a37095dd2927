//! Ranges of addresses, in which the allocator describes all memory, and arithmetic on addresses.

use core::fmt;

/// The addresses from `base` up to, but not including, `limit`.
///
/// ```
/// use weir_alloc::Range;
///
/// let range = Range::at(0x1000, 256);
/// assert_eq!(range, Range::new(0x1000, 0x1100));
/// assert_eq!((range.size(), range.is_empty()), (256, false));
/// assert_eq!(range.start().addr(), 0x1000);
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Range {
    /// The first address.
    pub base: usize,
    /// The address after the last.
    pub limit: usize,
}

impl Range {
    pub(crate) const EMPTY: Self = Self::new(0, 0);

    /// The range between two addresses.
    #[inline]
    pub const fn new(base: usize, limit: usize) -> Self {
        Self { base, limit }
    }

    /// The `size` bytes at `base`.
    #[inline]
    pub const fn at(base: usize, size: usize) -> Self {
        Self { base, limit: base + size }
    }

    /// Its length in bytes.
    #[inline]
    pub const fn size(self) -> usize {
        self.limit - self.base
    }

    /// Whether it has no bytes.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.base == self.limit
    }

    /// A pointer to its first byte.
    #[inline]
    pub fn start(self) -> *mut u8 {
        pointer(self.base)
    }

    /// Whether all of `inner` lies in it.
    #[inline]
    pub(crate) fn contains(self, inner: Self) -> bool {
        self.base <= inner.base && inner.limit <= self.limit
    }

    /// Whether the address lies in it.
    #[inline]
    pub(crate) fn has(self, address: usize) -> bool {
        (self.base..self.limit).contains(&address)
    }

    /// The first `size` bytes, or all if it has fewer.
    #[inline]
    pub(crate) fn head(self, size: usize) -> Self {
        Self::at(self.base, size.min(self.size()))
    }

    /// The last `size` bytes, or all if it has fewer.
    #[inline]
    pub(crate) fn tail(self, size: usize) -> Self {
        Self::new(self.limit - size.min(self.size()), self.limit)
    }

    /// What lies below `inner`, and what lies above it.
    #[inline]
    pub(crate) fn around(self, inner: Self) -> [Self; 2] {
        [Self::new(self.base, inner.base), Self::new(inner.limit, self.limit)]
    }

    /// The largest part with both ends at multiples of `unit`, a power of two. It may be empty.
    pub(crate) fn aligned_part(self, unit: usize) -> Self {
        let base = align_up(self.base, unit);
        Self::new(base, (self.limit & !(unit - 1)).max(base))
    }
}

impl fmt::Debug for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}..{:#x}", self.base, self.limit)
    }
}

/// Rounds up to a multiple of `unit`, a power of two. The sum of the two must not overflow.
#[inline(always)]
pub(crate) const fn align_up(value: usize, unit: usize) -> usize {
    (value + (unit - 1)) & !(unit - 1)
}

/// A pointer to an address. That is valid because all memory comes from mappings, whose
/// provenance is exposed when they are made.
#[inline(always)]
pub(crate) fn pointer<T>(address: usize) -> *mut T {
    core::ptr::with_exposed_provenance_mut(address)
}
