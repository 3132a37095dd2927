//! Call sites with their estimates. As in pprof, a site's frames are *locations*, and a location
//! lies in a *mapping*: a segment of code from some file.
//!
//! A mapping is recorded when a stack first passes through it. So it outlasts its library, and
//! another library at the same address gets other locations and other sites.

use core::cell::Cell;

use super::store::{Entry, Store, Table};
use crate::hash::{hash, words_of};
use crate::range::{Range, align_up};
use crate::unwind::{MAX_FRAMES, Object};
use crate::{Arena, os};

/// Objects are counted in fixed point, with this many parts to one, since a sample seldom stands
/// for a whole number of them. Unlike floating point, that leaves exactly 0 when all is freed.
const PARTS_OF_AN_OBJECT: u64 = 1 << 10;

/// A longer build id is cut. The usual ones have 8 to 32 bytes.
pub(super) const MAX_BUILD_ID: usize = 64;

/// An estimate of objects and their bytes.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Amount {
    object_parts: u64,
    pub bytes: u64,
}

impl Amount {
    const ZERO: Self = Self { object_parts: 0, bytes: 0 };

    /// What a block stands for, if it had this chance to be sampled.
    pub fn of_sample(size: usize, chance: f64) -> Self {
        let object_parts = (PARTS_OF_AN_OBJECT as f64 / chance + 0.5) as u64;
        Self { object_parts, bytes: 0 }.with_size(size)
    }

    /// As many objects, with this size each.
    pub fn with_size(self, size: usize) -> Self {
        let bytes = u128::from(self.object_parts) * size as u128 / u128::from(PARTS_OF_AN_OBJECT);
        Self { bytes: bytes as u64, ..self }
    }

    pub fn objects(self) -> u64 {
        self.object_parts.saturating_add(PARTS_OF_AN_OBJECT / 2) / PARTS_OF_AN_OBJECT
    }

    fn add(&mut self, other: Self) {
        self.object_parts = self.object_parts.wrapping_add(other.object_parts);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }

    fn subtract(&mut self, other: Self) {
        self.object_parts = self.object_parts.wrapping_sub(other.object_parts);
        self.bytes = self.bytes.wrapping_sub(other.bytes);
    }
}

pub(super) struct Mapping {
    pub range: Range,
    pub file_offset: usize,
    pub path: &'static [u8],
    pub build_id: &'static [u8],
}

#[derive(Clone, Copy, Default)]
pub(super) struct Location {
    pub address: usize,
    /// 0 for code that is in no loaded program or library.
    pub mapping_id: u64,
}

impl Location {
    fn words(self) -> [u64; 2] {
        [self.address as u64, self.mapping_id]
    }
}

/// What a site has allocated in all, what it has in use, and what it had at the heap's peak.
#[derive(Clone, Copy)]
pub(super) struct Estimates {
    pub allocated: Amount,
    pub in_use: Amount,
    pub at_peak: Amount,
    /// The value of [`Profile::peaks`] that `at_peak` is about.
    peaks: u64,
}

/// A call stack that has allocated.
pub(crate) struct Site {
    pub(super) location_ids: &'static [u32],
    /// Only the holder of the profile's lock uses it.
    estimates: Cell<Estimates>,
}

// SAFETY: threads keep to the rule above.
unsafe impl Sync for Site {}

impl Site {
    const fn new(location_ids: &'static [u32]) -> Self {
        let zero = Amount::ZERO;
        let estimates = Estimates { allocated: zero, in_use: zero, at_peak: zero, peaks: 0 };
        Self { location_ids, estimates: Cell::new(estimates) }
    }
}

/// Takes the samples of new stacks when there is no memory for them, so that the totals stay right.
pub(super) static OVERFLOW: Site = Site::new(&[]);

/// The profile. A process has only one, behind a lock.
pub(crate) struct Profile {
    store: Store,
    pub(super) mappings: Table<Mapping>,
    pub(super) locations: Table<Location>,
    pub(super) sites: Table<Site>,
    bytes_in_use: u64,
    peak_bytes: u64,
    /// How often the bytes in use have reached a new peak.
    peaks: u64,
}

impl Profile {
    pub const fn new(arena: &'static Arena) -> Self {
        Self {
            store: Store::new(arena),
            mappings: Table::new(),
            locations: Table::new(),
            sites: Table::new(),
            bytes_in_use: 0,
            peak_bytes: 0,
            peaks: 0,
        }
    }

    /// A site's present estimates. A new peak updates no site: one that has not changed since the
    /// peak still has in use what it had then.
    pub(super) fn estimates(&self, site: &Site) -> Estimates {
        let mut estimates = site.estimates.get();
        if estimates.peaks != self.peaks {
            estimates.at_peak = estimates.in_use;
            estimates.peaks = self.peaks;
        }
        estimates
    }

    pub fn count_allocation(&mut self, site: &Site, amount: Amount) {
        let mut estimates = self.estimates(site);
        estimates.allocated.add(amount);
        estimates.in_use.add(amount);
        site.estimates.set(estimates);
        self.bytes_in_use = self.bytes_in_use.wrapping_add(amount.bytes);
        if self.bytes_in_use > self.peak_bytes {
            self.peak_bytes = self.bytes_in_use;
            self.peaks += 1;
        }
    }

    pub fn count_free(&mut self, site: &Site, amount: Amount) {
        let mut estimates = self.estimates(site);
        estimates.in_use.subtract(amount);
        site.estimates.set(estimates);
        self.bytes_in_use = self.bytes_in_use.wrapping_sub(amount.bytes);
    }

    /// Counts the bytes by which a block has grown or shrunk where it is.
    pub fn count_resize(&mut self, site: &Site, old: Amount, new: Amount) {
        let change = Amount { object_parts: 0, bytes: new.bytes.abs_diff(old.bytes) };
        if new.bytes > old.bytes {
            self.count_allocation(site, change);
        } else {
            self.count_free(site, change);
        }
    }

    /// The site of these frames, which are on the calling thread's stack.
    pub fn site_of(&mut self, frames: &[usize]) -> &'static Site {
        self.find_or_add_site(frames).map_or(&OVERFLOW, |entry| &entry.value)
    }

    fn find_or_add_site(&mut self, frames: &[usize]) -> Option<&'static Entry<Site>> {
        let mut locations = [Location::default(); MAX_FRAMES];
        let locations = &mut locations[..frames.len()];
        self.locate(frames, locations)?;
        let key = hash(locations.iter().flat_map(|location| location.words()));
        if let Some(site) = self.sites.find(key) {
            return Some(site);
        }

        let mut ids = [0; MAX_FRAMES];
        for (id, &location) in ids.iter_mut().zip(&*locations) {
            let key = hash(location.words());
            let known = self.locations.find(key);
            *id =
                known.or_else(|| self.locations.insert(&mut self.store, key, location))?.id as u32;
        }
        let site = Site::new(self.store.keep_slice(&ids[..frames.len()])?);
        self.sites.insert(&mut self.store, key, site)
    }

    /// Gives each frame its mapping.
    fn locate(&mut self, frames: &[usize], locations: &mut [Location]) -> Option<()> {
        // pprof takes the first mapping for the program's.
        if self.mappings.entries().next().is_none()
            && let Some(program) = Object::executable()
            && let Some(segment) = program.code_segments().next()
        {
            self.mapping_of(&program, segment)?;
        }
        let mut mapping: Option<&Entry<Mapping>> = None;
        for (location, &address) in locations.iter_mut().zip(frames) {
            if !mapping.is_some_and(|mapping| mapping.value.range.has(address)) {
                mapping = None;
                if let Some(object) = Object::at(address)
                    && let Some(segment) = object.code_segment_at(address)
                {
                    mapping = Some(self.mapping_of(&object, segment)?);
                }
            }
            *location = Location { address, mapping_id: mapping.map_or(0, |mapping| mapping.id) };
        }
        Some(())
    }

    fn mapping_of(
        &mut self,
        object: &Object,
        segment: &libc::Elf64_Phdr,
    ) -> Option<&'static Entry<Mapping>> {
        let code = object.range_of(segment);
        let build_id = object.build_id();
        let build_id = &build_id[..build_id.len().min(MAX_BUILD_ID)];
        let identity = if build_id.is_empty() { object.name() } else { build_id };
        let key = hash(words_of(identity).chain([code.base as u64, code.limit as u64]));
        if let Some(mapping) = self.mappings.find(key) {
            return Some(mapping);
        }

        let mut absolute_path = None;
        os::with_path_at(code.base, |path| absolute_path = self.store.keep_slice(path));
        let padding = code.base % os::page_size();
        let mapping = Mapping {
            range: Range::new(code.base - padding, align_up(code.limit, os::page_size())),
            file_offset: (segment.p_offset as usize).saturating_sub(padding),
            path: absolute_path.or_else(|| self.store.keep_slice(object.name()))?,
            build_id: self.store.keep_slice(build_id)?,
        };
        self.mappings.insert(&mut self.store, key, mapping)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The oracle copies every site's figure at each new peak.
    #[test]
    fn the_peak_is_that_of_the_total() {
        let arena = Box::leak(Box::new(Arena::new(&Default::default())));
        let mut profile = Profile::new(arena);
        let sites = [1, 2, 3, 4].map(|address| profile.site_of(&[address]));
        let mut rng = fastrand::Rng::with_seed(1);
        let mut live = Vec::new();
        let mut in_use = [0; 4];
        let mut at_peak = [0; 4];
        for _ in 0..3000 {
            if live.is_empty() || rng.bool() {
                let index = rng.usize(..4);
                let amount = Amount::of_sample(rng.usize(1..999), 0.3);
                profile.count_allocation(sites[index], amount);
                in_use[index] += amount.bytes;
                live.push((index, amount));
            } else {
                let (index, amount) = live.swap_remove(rng.usize(..live.len()));
                profile.count_free(sites[index], amount);
                in_use[index] -= amount.bytes;
            }
            if in_use.iter().sum::<u64>() > at_peak.iter().sum() {
                at_peak = in_use;
            }
            assert_eq!(sites.map(|site| profile.estimates(site).in_use.bytes), in_use);
            assert_eq!(sites.map(|site| profile.estimates(site).at_peak.bytes), at_peak);
        }
    }
}
