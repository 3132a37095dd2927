//! The profile's own memory, and hash tables in it. Nothing is ever removed, so a reference to an
//! entry stays good without the profile's lock. The memory is metadata of the arena, and so counts
//! toward the commit limit.

use core::alloc::Layout;

use crate::range::{Range, pointer};
use crate::{Arena, os};

/// The most memory that a profile takes: enough for about 100,000 sites with 25 frames each.
const MAX_SIZE: usize = 32 << 20;
/// How much is mapped at a time, unless the page is larger.
const CHUNK_SIZE: usize = 64 << 10;
/// The chains of a hash table. They fill half a chunk, and stay short for most programs.
const CHAINS: usize = 4096;

pub(super) struct Store {
    arena: &'static Arena,
    unused: Range,
    size: usize,
}

impl Store {
    pub const fn new(arena: &'static Arena) -> Self {
        Self { arena, unused: Range::at(0, 0), size: 0 }
    }

    /// Gives zeroed memory that is never freed. `None` at the profile's bound or the commit limit.
    fn take(&mut self, layout: Layout) -> Option<usize> {
        debug_assert!(layout.align() <= 8 && layout.size() <= CHUNK_SIZE);
        let size = layout.size().max(1).next_multiple_of(8);
        if self.unused.size() < size {
            if self.size >= MAX_SIZE {
                return None;
            }
            self.unused = self.arena.map_metadata(CHUNK_SIZE.max(os::page_size()))?;
            self.size += self.unused.size();
        }
        let address = self.unused.base;
        self.unused.base += size;
        Some(address)
    }

    fn keep<T>(&mut self, value: T) -> Option<&'static T> {
        let place = pointer::<T>(self.take(Layout::new::<T>())?);
        // SAFETY: the memory has that layout, and is nobody else's.
        unsafe {
            place.write(value);
            Some(&*place)
        }
    }

    pub fn keep_slice<T: Copy>(&mut self, values: &[T]) -> Option<&'static [T]> {
        let place = pointer::<T>(self.take(Layout::for_value(values))?);
        // SAFETY: the memory has that layout, and is nobody else's.
        unsafe {
            place.copy_from_nonoverlapping(values.as_ptr(), values.len());
            Some(core::slice::from_raw_parts(place, values.len()))
        }
    }
}

/// A value in a [`Table`].
pub(crate) struct Entry<T: 'static> {
    pub value: T,
    /// Counts from 1, in the order of insertion.
    pub id: u64,
    hash: u64,
    next_in_chain: Link<T>,
    older: Link<T>,
}

type Link<T> = Option<&'static Entry<T>>;

/// A hash table that compares only hashes of 64 bits, and keeps no keys. Among 100,000 entries, the
/// chance that any two have the same hash is 3 in 10^10.
pub(super) struct Table<T: 'static> {
    chains: Option<&'static mut [Link<T>; CHAINS]>,
    newest: Link<T>,
}

impl<T> Table<T> {
    pub const fn new() -> Self {
        Self { chains: None, newest: None }
    }

    pub fn find(&self, hash: u64) -> Link<T> {
        let first = self.chains.as_ref()?[hash as usize % CHAINS];
        core::iter::successors(first, |entry| entry.next_in_chain).find(|entry| entry.hash == hash)
    }

    /// Adds a value, unless there is no memory.
    pub fn insert(&mut self, store: &mut Store, hash: u64, value: T) -> Link<T> {
        if self.chains.is_none() {
            let address = store.take(Layout::new::<[Link<T>; CHAINS]>())?;
            // SAFETY: the memory has that layout and is nobody else's, and zeros are empty chains.
            self.chains = Some(unsafe { &mut *pointer(address) });
        }
        let chain = &mut self.chains.as_mut()?[hash as usize % CHAINS];
        let id = self.newest.map_or(0, |entry| entry.id) + 1;
        let entry = Entry { value, id, hash, next_in_chain: *chain, older: self.newest };
        *chain = Some(store.keep(entry)?);
        self.newest = *chain;
        self.newest
    }

    /// The entries so far, newest first.
    pub fn entries(&self) -> Entries<T> {
        Entries(self.newest)
    }
}

pub(super) struct Entries<T: 'static>(Link<T>);

impl<T> Clone for Entries<T> {
    fn clone(&self) -> Self {
        Self(self.0)
    }
}

impl<T> Iterator for Entries<T> {
    type Item = &'static Entry<T>;

    fn next(&mut self) -> Link<T> {
        let entry = self.0?;
        self.0 = entry.older;
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_keeps_its_entries_and_stops_at_the_bound() {
        let arena = Box::leak(Box::new(Arena::new(&Default::default())));
        let mut store = Store::new(arena);
        let mut table = Table::new();
        let mut count = 0;
        while table.insert(&mut store, count, [count; 500]).is_some() {
            count += 1;
        }
        assert!((7000..8400).contains(&count));
        assert!(arena.stats().metadata >= MAX_SIZE && store.size == MAX_SIZE);
        assert!((0..count).all(|key| table.find(key).unwrap().value == [key; 500]));
        assert!(table.find(count).is_none());
        assert!(table.entries().map(|entry| entry.id).eq((1..=count).rev()));
    }
}
