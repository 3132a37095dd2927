//! The sizes of a pattern's blocks: as a suite gives them, and as a distribution to draw from.

mod profile;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::spec::in_range;
use crate::{Error, MAX_BLOCK_SIZE};
pub(crate) use profile::{Profile, Row};

/// The five forms of a suite's `sizes`. Sizes are in bytes, and ranges include both ends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields' names say it all")]
pub enum Sizes {
    /// One size.
    Fixed(u64),
    /// Every size in the range is as likely as any other.
    Uniform { min: u64, max: u64 },
    /// Every doubling in the range is as likely as any other.
    Log { min: u64, max: u64 },
    /// Sizes, each with its weight.
    Weights(Vec<(u64, f64)>),
    /// A CSV file of size, allocation rate and live count.
    Profile(PathBuf),
}

/// A valid distribution of sizes, which needs no file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Mix {
    Uniform {
        min: u32,
        max: u32,
    },
    Log {
        min: u32,
        max: u32,
    },
    Table(Table),
    /// `allocated` and `live` list the same sizes, by allocation rate and by live count.
    Profile {
        allocated: Table,
        live: Table,
    },
}

/// Sizes in rising order, each with the share of all weight up to and including its own.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Table(Vec<(u32, f64)>);

impl Table {
    /// `None` if no size has any weight.
    fn new(mut weights: Vec<(u32, f64)>) -> Option<Self> {
        weights.sort_by_key(|&(size, _)| size);
        let mut total = 0.0;
        for (_, weight) in &mut weights {
            total += *weight;
            *weight = total;
        }
        weights.iter_mut().for_each(|(_, weight)| *weight /= total);
        (total > 0.0 && total.is_finite()).then_some(Self(weights))
    }

    pub fn row_at(&self, quantile: f64) -> usize {
        self.0.partition_point(|&(_, share)| share <= quantile).min(self.0.len() - 1)
    }

    pub fn size(&self, row: usize) -> u32 {
        self.0[row].0
    }

    pub fn share(&self, row: usize) -> f64 {
        self.0[row].1 - row.checked_sub(1).map_or(0.0, |before| self.0[before].1)
    }

    /// The sizes that can be drawn, with their shares.
    fn rows(&self) -> impl Iterator<Item = (u32, f64)> {
        (0..self.0.len()).map(|row| (self.size(row), self.share(row))).filter(|row| row.1 > 0.0)
    }

    fn mean(&self) -> f64 {
        self.rows().map(|(size, share)| f64::from(size) * share).sum()
    }
}

impl Mix {
    pub fn load(sizes: &Sizes) -> Result<Self, Error> {
        let size = |bytes: u64| in_range("sizes", bytes, 1, MAX_BLOCK_SIZE).map(|()| bytes as u32);
        match *sizes {
            Sizes::Uniform { min, max } | Sizes::Log { min, max } if min > max => {
                Err(Error::key("sizes", format!("is an empty range: {min} is above {max}")))
            }
            Sizes::Fixed(bytes) => Ok(Self::Uniform { min: size(bytes)?, max: size(bytes)? }),
            Sizes::Uniform { min, max } => Ok(Self::Uniform { min: size(min)?, max: size(max)? }),
            Sizes::Log { min, max } => Ok(Self::Log { min: size(min)?, max: size(max)? }),
            Sizes::Weights(ref weights) => {
                let row = |&(bytes, weight): &(u64, f64)| {
                    if weight >= 0.0 && weight.is_finite() {
                        Ok((size(bytes)?, weight))
                    } else {
                        Err(Error::key("sizes", format!("gives {bytes} the weight {weight}")))
                    }
                };
                Table::new(weights.iter().map(row).collect::<Result<_, _>>()?)
                    .map(Self::Table)
                    .ok_or_else(|| Error::key("sizes", "needs a weight above 0"))
            }
            Sizes::Profile(ref path) => {
                let rows = Profile::read(path)?.rows;
                let table = |weight: fn(&Row) -> f64| {
                    Table::new(rows.iter().map(|row| (row.size, weight(row))).collect())
                };
                let allocated = table(|row| row.rate)
                    .ok_or_else(|| Error::file(path, "no size has a rate above 0"))?;
                Ok(match table(|row| row.live) {
                    Some(live) => Self::Profile { allocated, live },
                    None => Self::Table(allocated),
                })
            }
        }
    }

    /// The size below which the share `quantile`, in `0.0..1.0`, of allocations lie.
    pub fn at(&self, quantile: f64) -> u32 {
        match *self {
            Self::Uniform { min, max } => {
                (min + (f64::from(max - min + 1) * quantile) as u32).min(max)
            }
            Self::Log { min, max } => {
                let span = f64::from(max + 1) / f64::from(min);
                ((f64::from(min) * span.powf(quantile)) as u32).clamp(min, max)
            }
            Self::Table(ref table) | Self::Profile { allocated: ref table, .. } => {
                table.size(table.row_at(quantile))
            }
        }
    }

    pub fn draw(&self, rng: &mut fastrand::Rng) -> u32 {
        self.at(rng.f64())
    }

    /// The smallest and the largest size.
    pub fn bounds(&self) -> (u32, u32) {
        let widen = |(min, max): (u32, u32), (size, _)| (min.min(size), max.max(size));
        match self {
            Self::Uniform { min, max } | Self::Log { min, max } => (*min, *max),
            Self::Table(table) => table.rows().fold((u32::MAX, 0), widen),
            Self::Profile { allocated, live } => {
                allocated.rows().chain(live.rows()).fold((u32::MAX, 0), widen)
            }
        }
    }

    /// The mean size of an allocation.
    pub fn mean(&self) -> f64 {
        match *self {
            Self::Uniform { min, max } => f64::from(min).midpoint(f64::from(max)),
            Self::Log { min, max } => {
                f64::from(max + 1 - min) / (f64::from(max + 1) / f64::from(min)).ln()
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
