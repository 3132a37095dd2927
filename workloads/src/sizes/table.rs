//! A distribution over a list of sizes, each with a weight.
//!
//! It backs the forms of `sizes` that list their sizes: explicit weights, and size profiles. The
//! weights are stored as running totals, so that a random size is found by a binary search.

use serde::{Deserialize, Serialize};

/// Rows of a size and its cumulative share: the share of all weight up to and including that
/// row. Sizes rise, and the last cumulative share is 1.
///
/// A row is a pair, because that is its form in a serialized `Job`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SizeTable(Vec<(u32, f64)>);

impl SizeTable {
    /// Makes a table from sizes and their weights. `None` if the total weight is 0 or infinite.
    pub(super) fn new(mut rows: Vec<(u32, f64)>) -> Option<Self> {
        rows.sort_by_key(|&(size, _)| size);
        let mut total = 0.0;
        for (_, weight) in &mut rows {
            total += *weight;
            *weight = total;
        }
        for (_, running_total) in &mut rows {
            *running_total /= total;
        }
        let is_usable = total > 0.0 && total.is_finite();
        is_usable.then_some(Self(rows))
    }

    /// The row in which `quantile`, in `0.0..1.0`, falls. A uniformly random quantile picks each
    /// row as often as its share says.
    pub fn row_at(&self, quantile: f64) -> usize {
        let row = self.0.partition_point(|&(_, cumulative_share)| cumulative_share <= quantile);
        row.min(self.0.len() - 1)
    }

    pub fn size(&self, row: usize) -> u32 {
        let (size, _) = self.0[row];
        size
    }

    /// The row's own share of all the weight.
    pub fn share(&self, row: usize) -> f64 {
        let earlier_rows = if row == 0 { 0.0 } else { self.cumulative_share(row - 1) };
        self.cumulative_share(row) - earlier_rows
    }

    fn cumulative_share(&self, row: usize) -> f64 {
        let (_, cumulative_share) = self.0[row];
        cumulative_share
    }

    /// The rows that have any weight, and so can be drawn.
    fn possible_rows(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(|&row| self.share(row) > 0.0)
    }

    /// The sizes that can be drawn.
    pub(super) fn possible_sizes(&self) -> impl Iterator<Item = u32> {
        self.possible_rows().map(|row| self.size(row))
    }

    /// The mean of the sizes, by their weights.
    pub(super) fn mean(&self) -> f64 {
        self.possible_rows().map(|row| f64::from(self.size(row)) * self.share(row)).sum()
    }
}
