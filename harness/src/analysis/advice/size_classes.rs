//! weir's standard size classes, and the choice of a few more that waste least.

use weir_alloc::raw::{
    MAX_FITTED_CLASSES, MIN_FITTED, STANDARD_SIZES, fitted_footprint, standard_footprint,
};

use super::usage::{LARGEST_SMALL, UNIT};

/// The standard classes that `malloc` uses.
pub(super) struct StandardClasses {
    /// Smallest first.
    sizes: Vec<u64>,
    /// The index in `sizes` for each number of units.
    index_by_units: Vec<u8>,
}

impl StandardClasses {
    pub fn new() -> Self {
        let all = STANDARD_SIZES.iter().map(|&size| u64::from(size));
        let sizes: Vec<u64> = all.filter(|&size| size > 0 && size.is_multiple_of(UNIT)).collect();
        let index = |units| sizes.partition_point(|&size| size < units * UNIT) as u8;
        let index_by_units = (0..=LARGEST_SMALL / UNIT).map(index).collect();
        Self { sizes, index_by_units }
    }

    pub fn sizes(&self) -> &[u64] {
        &self.sizes
    }

    /// The index of the class of a small size.
    #[inline]
    pub fn index_of(&self, size: u64) -> usize {
        self.index_by_units[size.div_ceil(UNIT) as usize].into()
    }

    /// The size of a request's class. A large request stays as it is.
    #[inline]
    pub fn round_up(&self, size: u64) -> u64 {
        if size <= LARGEST_SMALL { self.sizes[self.index_of(size)] } else { size }
    }
}

/// Further size classes, and the bytes that they save.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Fit {
    /// Smallest first.
    pub sizes: Vec<u64>,
    pub saving: u64,
}

/// A size that some blocks have. Only such a one can be the best for a class.
struct Candidate {
    size: u64,
    blocks: u64,
    standard_size: u64,
}

/// What a block saves in a fitted class of this size. The unused ends of slabs count too, so a class
/// may save nothing, or save though it has the size of a standard one.
fn saving_per_block(size: u64, standard_size: u64) -> u64 {
    let standard = standard_footprint(standard_size as usize);
    standard.saturating_sub(fitted_footprint(size as usize)) as u64
}

/// The classes that save most, when each costs `class_cost` bytes. `blocks` has the number of live
/// blocks for each number of units.
///
/// It is a dynamic program. What a class saves depends only on the next smaller one. So each round
/// finds, for each candidate, the best fit that has one class more than in the round before, and has
/// that candidate as its largest.
pub(super) fn best_fit(blocks: &[u64], standard: &StandardClasses, class_cost: u64) -> Fit {
    let candidates: Vec<_> = (0..)
        .zip(blocks)
        .map(|(units, &blocks)| {
            let size = units * UNIT;
            Candidate { size, blocks, standard_size: standard.round_up(size) }
        })
        .filter(|candidate| candidate.blocks > 0 && candidate.size >= MIN_FITTED as u64)
        .collect();
    let net_saving = |fit: &Fit| fit.saving.saturating_sub(class_cost * fit.sizes.len() as u64);

    let mut best = Fit::default();
    let mut fits = vec![Fit::default(); candidates.len()];
    for _ in 0..MAX_FITTED_CLASSES {
        fits = (1..=candidates.len())
            .map(|count| fit_ending_with_last(&candidates[..count], &fits))
            .collect();
        for fit in &fits {
            if net_saving(fit) > net_saving(&best) {
                best = fit.clone();
            }
        }
    }
    best
}

/// The best fit whose largest class is the last of `candidates`. That class stands alone, or follows
/// one of `shorter`, which has the best fit of the round before for each candidate.
fn fit_ending_with_last(candidates: &[Candidate], shorter: &[Fit]) -> Fit {
    let (last, earlier) = candidates.split_last().expect("there is a candidate");
    let saving_per_block = saving_per_block(last.size, last.standard_size);
    let mut best_start = None;
    let mut best_saving = 0;
    // The blocks that the last class serves, which are more the further down the one before it lies.
    let mut served = last.blocks;
    for (candidate, start) in earlier.iter().zip(shorter).rev() {
        if start.saving + served * saving_per_block > best_saving {
            best_start = Some(start);
            best_saving = start.saving + served * saving_per_block;
        }
        if candidate.standard_size == last.standard_size {
            served += candidate.blocks;
        }
    }
    let mut sizes = best_start.map_or(Vec::new(), |start| start.sizes.clone());
    sizes.push(last.size);
    Fit { sizes, saving: best_saving.max(served * saving_per_block) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes that these classes save, block by block.
    fn saving_of(sizes: &[u64], live: &[(u64, u64)], standard: &StandardClasses) -> u64 {
        let saving = |&(size, blocks): &(u64, u64)| {
            let standard_size = standard.round_up(size);
            let fitting = sizes.iter().filter(|class| (size..=standard_size).contains(class));
            blocks * fitting.min().map_or(0, |&class| saving_per_block(class, standard_size))
        };
        live.iter().map(saving).sum()
    }

    #[test]
    fn no_choice_of_classes_saves_more() {
        let standard = StandardClasses::new();
        let mut state = 1u64;
        let mut below = |limit: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) % limit
        };
        for round in 0..300 {
            // Twelve sizes in a row, so that several share a standard class.
            let first_units = MIN_FITTED as u64 / UNIT + below(150);
            let live: Vec<_> = (first_units..first_units + 12)
                .map(|units| (units * UNIT, below(4) * below(100)))
                .collect();
            let mut blocks = vec![0; 200];
            for &(size, count) in &live {
                blocks[(size / UNIT) as usize] = count;
            }
            let cost = round % 3 * 2000;
            let net_saving = |sizes: &[u64]| {
                saving_of(sizes, &live, &standard).saturating_sub(cost * sizes.len() as u64)
            };
            let subset = |bits: u32| -> Vec<u64> {
                (0..12).filter(|index| bits >> index & 1 == 1).map(|index| live[index].0).collect()
            };
            let allowed =
                (0..1u32 << 12).filter(|bits| bits.count_ones() as usize <= MAX_FITTED_CLASSES);
            let most = allowed.map(|bits| net_saving(&subset(bits))).max().unwrap();

            let fit = best_fit(&blocks, &standard, cost);
            assert!(fit.sizes.len() <= MAX_FITTED_CLASSES);
            assert_eq!(fit.saving, saving_of(&fit.sizes, &live, &standard), "{live:?}");
            assert_eq!(net_saving(&fit.sizes), most, "{live:?}");
        }
    }
}
