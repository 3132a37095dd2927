//! Reads a pattern's numbers of threads or of processes.

use weir_workloads::MAX_THREADS;

use super::fields::{Field, fold};
use crate::base::error::Result;
use crate::system::machine;

/// The word that stands for 1, 2, 4 and so on, up to the number of this machine's cores.
const UP_TO_CORES: &str = "up-to-cores";

/// Reads the items of `threads` or `processes`, in their order.
pub(super) fn read(items: Vec<Field>) -> Result<Vec<usize>> {
    let mut counts = Vec::new();
    let mut typed_counts = Vec::new();
    for field in items {
        let new_counts = if field.node.text().is_some_and(|text| fold(text) == fold(UP_TO_CORES)) {
            doublings_up_to(machine::cores().min(MAX_THREADS))
        } else {
            let count = field.count(1, MAX_THREADS as u64)? as usize;
            if typed_counts.contains(&count) {
                return Err(field.error(format!("has {count} twice")));
            }
            typed_counts.push(count);
            vec![count]
        };
        // `[up-to-cores, 64]` must be valid on a machine of 64 cores too.
        for count in new_counts {
            if !counts.contains(&count) {
                counts.push(count);
            }
        }
    }
    Ok(counts)
}

/// The powers of two below `last`, and then `last`.
fn doublings_up_to(last: usize) -> Vec<usize> {
    let powers = (0..).map(|exponent| 1 << exponent);
    powers.take_while(|&count| count < last).chain([last]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_doublings_end_at_the_cores() {
        assert_eq!(doublings_up_to(1), [1]);
        assert_eq!(doublings_up_to(4), [1, 2, 4]);
        assert_eq!(doublings_up_to(12), [1, 2, 4, 8, 12]);
    }
}
