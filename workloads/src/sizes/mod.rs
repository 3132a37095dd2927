//! The distribution from which a pattern draws the sizes of its blocks.
//!
//! A workload gives its sizes as [`Sizes`], which may be invalid or name a file. Loading that gives
//! a [`SizeMix`], which is valid, complete in itself, and can be sampled.

mod columns;
mod dialect;
mod profile;
mod table;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::spec::{MAX_BLOCK_SIZE, Sizes, check_range};
pub(crate) use profile::Profile;
pub(crate) use table::SizeTable;

/// A distribution of sizes, in bytes. Ranges include both ends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum SizeMix {
    /// Every size in the range is as likely as any other.
    Uniform { min: u32, max: u32 },
    /// Log-uniform: every doubling in the range is as likely as any other.
    Log { min: u32, max: u32 },
    /// Listed sizes, each with its weight.
    Table(SizeTable),
    /// A size profile. Both tables list the same sizes, in the same order.
    Profile {
        /// Weighted by allocation rate. New blocks are drawn from this.
        allocated: SizeTable,
        /// Weighted by live count.
        live: SizeTable,
    },
}

/// The smallest and the largest size of a distribution.
pub(crate) struct Bounds {
    pub min: u32,
    pub max: u32,
}

impl Bounds {
    fn of(sizes: impl Iterator<Item = u32>) -> Self {
        let mut bounds = Self { min: u32::MAX, max: 0 };
        for size in sizes {
            bounds.min = bounds.min.min(size);
            bounds.max = bounds.max.max(size);
        }
        bounds
    }
}

/// Checks that a block can have this size.
fn checked_size(bytes: u64) -> Result<u32, Error> {
    check_range("sizes", bytes, 1, MAX_BLOCK_SIZE)?;
    Ok(bytes as u32)
}

impl SizeMix {
    /// Validates `sizes`, and reads the profile if it names one. Adds to `warnings` what it leaves
    /// out.
    pub fn load(sizes: &Sizes, warnings: &mut Vec<String>) -> Result<Self, Error> {
        match *sizes {
            Sizes::Uniform { min, max } | Sizes::Log { min, max } if min > max => {
                Err(Error::key("sizes", format!("is an empty range: {min} is above {max}")))
            }
            Sizes::Fixed(bytes) => {
                let size = checked_size(bytes)?;
                Ok(Self::Uniform { min: size, max: size })
            }
            Sizes::Uniform { min, max } => {
                Ok(Self::Uniform { min: checked_size(min)?, max: checked_size(max)? })
            }
            Sizes::Log { min, max } => {
                Ok(Self::Log { min: checked_size(min)?, max: checked_size(max)? })
            }
            Sizes::Weights(ref weights) => Self::from_weights(weights),
            Sizes::Profile(ref path) => Self::from_profile(path, warnings),
        }
    }

    fn from_weights(weights: &[(u64, f64)]) -> Result<Self, Error> {
        let mut rows = Vec::new();
        for &(bytes, weight) in weights {
            if !weight.is_finite() || weight < 0.0 {
                return Err(Error::key("sizes", format!("gives {bytes} the weight {weight}")));
            }
            rows.push((checked_size(bytes)?, weight));
        }
        let table =
            SizeTable::new(rows).ok_or_else(|| Error::key("sizes", "needs a weight above 0"))?;
        Ok(Self::Table(table))
    }

    fn from_profile(path: &Path, warnings: &mut Vec<String>) -> Result<Self, Error> {
        let profile = Profile::read(path)?;
        warnings.extend(profile.left_out().map(|what| format!("{}: {what}", path.display())));
        let rows = || profile.rows.iter().filter(|row| row.is_runnable());
        let by_rate = SizeTable::new(rows().map(|row| (row.size as u32, row.rate)).collect());
        let by_live_count = SizeTable::new(rows().map(|row| (row.size as u32, row.live)).collect());
        let allocated =
            by_rate.ok_or_else(|| Error::file(path, "no size up to 2 GiB has a rate above 0"))?;
        Ok(match by_live_count {
            Some(live) => Self::Profile { allocated, live },
            // With no live counts, the profile says nothing about lifetimes.
            None => Self::Table(allocated),
        })
    }

    /// The size at a quantile in `0.0..1.0`: 0.5 gives the median size of an allocation.
    pub fn size_at(&self, quantile: f64) -> u32 {
        match *self {
            Self::Uniform { min, max } => {
                let size_count = f64::from(max - min + 1);
                let offset = (size_count * quantile) as u32;
                (min + offset).min(max)
            }
            Self::Log { min, max } => {
                let ratio = f64::from(max + 1) / f64::from(min);
                let size = f64::from(min) * ratio.powf(quantile);
                (size as u32).clamp(min, max)
            }
            Self::Table(ref table) | Self::Profile { allocated: ref table, .. } => {
                table.size(table.row_at(quantile))
            }
        }
    }

    /// A random size for a new block.
    pub fn draw(&self, rng: &mut fastrand::Rng) -> u32 {
        self.size_at(rng.f64())
    }

    pub fn bounds(&self) -> Bounds {
        match self {
            &Self::Uniform { min, max } | &Self::Log { min, max } => Bounds { min, max },
            Self::Table(table) => Bounds::of(table.possible_sizes()),
            Self::Profile { allocated, live } => {
                Bounds::of(allocated.possible_sizes().chain(live.possible_sizes()))
            }
        }
    }

    /// The mean size of an allocation.
    pub fn mean(&self) -> f64 {
        match *self {
            Self::Uniform { min, max } => f64::from(min).midpoint(f64::from(max)),
            Self::Log { min, max } => {
                // A log-uniform distribution from a to b has the mean (b - a) / ln(b / a).
                let ratio = f64::from(max + 1) / f64::from(min);
                f64::from(max + 1 - min) / ratio.ln()
            }
            Self::Table(ref table) | Self::Profile { allocated: ref table, .. } => table.mean(),
        }
    }

    /// The mean size of a live block, in a pattern that follows a profile's lifetimes.
    pub fn mean_live(&self) -> f64 {
        match self {
            Self::Profile { live, .. } => live.mean(),
            _ => self.mean(),
        }
    }
}
