//! Traces that are planted so that the right advice is known.

use weir_alloc::params::Config;
use weir_workloads::trace::{Event, Writer};

use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// A made-up program, whose calls become a trace.
#[derive(Default)]
struct Program {
    events: Vec<Event>,
    last_block: u64,
    thread: u64,
}

impl Program {
    fn alloc_aligned(&mut self, count: u64, size: u64, align: u64) -> Vec<u64> {
        let mut blocks = Vec::new();
        for _ in 0..count {
            self.last_block += 16;
            let block = self.last_block;
            self.events.push(Event::Alloc {
                thread: self.thread,
                block,
                size,
                align,
                is_zeroed: false,
            });
            blocks.push(block);
        }
        blocks
    }

    fn alloc(&mut self, count: u64, size: u64) -> Vec<u64> {
        self.alloc_aligned(count, size, 0)
    }

    fn free(&mut self, blocks: impl IntoIterator<Item = u64>) {
        let thread = self.thread;
        self.events.extend(blocks.into_iter().map(|block| Event::Free { thread, block }));
    }

    /// Allocates `count` blocks and frees them, `rounds` times.
    fn cycle(&mut self, rounds: u64, count: u64, size: u64) {
        for _ in 0..rounds {
            let blocks = self.alloc(count, size);
            self.free(blocks);
        }
    }

    /// Allocates `count` blocks, whose sizes go round `sizes`.
    fn alloc_mixed(&mut self, count: usize, sizes: &[u64]) -> Vec<u64> {
        sizes.iter().cycle().take(count).flat_map(|&size| self.alloc(1, size)).collect()
    }
}

fn advice_for(run: impl FnOnce(&mut Program)) -> Advice {
    let mut program = Program::default();
    run(&mut program);
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = Writer::new(file.as_file()).unwrap();
    for event in program.events {
        writer.write(event).unwrap();
    }
    writer.finish(true).unwrap();
    from_trace(file.path()).unwrap()
}

fn value(advice: &Advice, goal: Goal, parameter: &str) -> Option<String> {
    advice.best_guess(goal).remove(parameter)
}

#[test]
fn classes_are_fitted_to_the_plain_blocks_that_are_live_at_the_peak() {
    let advice = advice_for(|program| {
        // These are the commonest, and these would save most, but neither is live at the peak.
        program.cycle(100, 100, 520);
        program.cycle(1, 100, 33 * KIB);
        program.alloc_aligned(1000, 2064, 64);
        for old in program.alloc(1000, 8) {
            program.events.push(Event::Realloc { thread: 0, old, new: old, size: 2320 });
        }
        program.alloc(5000, 1032);
        program.alloc(1000, 4368);
        // A slab of 80 KiB holds two of these, whatever their class.
        program.alloc(100, 38_400);
        // These save less than a class costs.
        program.alloc(1000, 200);
    });
    assert_eq!(value(&advice, Goal::Memory, "size_classes").unwrap(), "1040+4368");
    // With their shares of their slabs, the blocks go from 1170 to 1040 bytes, and from 4681 to 4369.
    assert!(advice.reason("size_classes").unwrap().contains(&crate::base::units::size(962_000.0)));
}

#[test]
fn huge_pages_end_below_the_peak() {
    let with_peak = |peak| advice_for(|program| program.cycle(1, peak / (4 * KIB), 4 * KIB));
    let large = with_peak(21 * MIB);
    assert_eq!(value(&large, Goal::Memory, "huge_pages_limit").unwrap(), "20MiB");
    assert_eq!(value(&large, Goal::Memory, "huge_pages"), None);
    assert_eq!(value(&large, Goal::Time, "huge_pages").unwrap(), "always");
    assert_eq!(large.reason("size_classes"), None);

    let small = with_peak(MIB);
    assert_eq!(value(&small, Goal::Memory, "huge_pages").unwrap(), "never");
    assert_eq!(value(&small, Goal::Time, "huge_pages"), None);
    assert_eq!(small.reason("huge_pages_limit"), None);
}

#[test]
fn large_blocks_are_purged_only_if_they_are_freed_before_the_peak() {
    let before = advice_for(|program| (1..5).for_each(|size| program.cycle(1, 1, size * MIB)));
    assert_eq!(value(&before, Goal::Memory, "spare_ratio").unwrap(), "0");
    let after = advice_for(|program| (1..5).rev().for_each(|size| program.cycle(1, 1, size * MIB)));
    assert_eq!(after.reason("spare_ratio"), None);
}

#[test]
fn only_rare_sizes_go_uncached() {
    let with_8_kib_blocks = |rounds| {
        let advice = advice_for(|program| {
            program.cycle(5000, 1, 64);
            program.cycle(rounds, 1, 8 * KIB);
            program.cycle(5, 1, 40 * KIB);
        });
        value(&advice, Goal::Memory, "max_cached_block").unwrap()
    };
    assert_eq!(with_8_kib_blocks(5), "1KiB");
    assert_eq!(with_8_kib_blocks(500), "8KiB");
}

#[test]
fn caches_are_as_deep_as_the_batches() {
    let shallow = advice_for(|program| program.cycle(500, 8, 64));
    assert_eq!(value(&shallow, Goal::Memory, "cache_size").unwrap(), "4KiB");
    assert_eq!(value(&shallow, Goal::Time, "cache_size"), None);

    // 48 blocks of 4 KiB need a bin of 192 KiB.
    let deep = advice_for(|program| program.cycle(100, 48, 4 * KIB));
    assert_eq!(value(&deep, Goal::Memory, "cache_size"), None);
    assert_eq!(value(&deep, Goal::Time, "cache_size").unwrap(), "256KiB");
}

#[test]
fn blocks_that_another_thread_frees_never_come_back_to_the_cache() {
    let advice = advice_for(|program| {
        for _ in 0..2000 {
            program.thread = 1;
            let blocks = program.alloc(1, 4 * KIB);
            program.thread = 2;
            program.free(blocks);
        }
    });
    assert_eq!(value(&advice, Goal::Time, "cache_size").unwrap(), "1MiB");
}

#[test]
fn spans_are_kept_for_a_heap_that_swells_again() {
    let swelling = advice_for(|program| program.cycle(4, 200, 60 * KIB));
    assert_eq!(value(&swelling, Goal::Time, "pool.retain").unwrap(), "16MiB");
    assert!(swelling.reason("pool.retain").unwrap().contains("3 times"));

    let once = advice_for(|program| {
        program.cycle(10, 2, KIB);
        program.cycle(1, 200, 60 * KIB);
    });
    assert_eq!(once.reason("pool.retain"), None);
}

#[test]
fn each_range_of_sizes_gets_the_class_for_its_pattern() {
    let classes = |advice: Advice| advice.pools.iter().map(|pool| pool.class).collect::<Vec<_>>();
    let scattered =
        |blocks: Vec<u64>| (0..blocks.len()).map(move |at| blocks[at * 7 % blocks.len()]);
    let first = advice_for(|program| {
        program.alloc(100, 48);
        let queue = program.alloc_mixed(3000, &[200, 700]);
        program.free(queue);
        let wasteful = program.alloc_mixed(100, &[1100, 8300]);
        program.free(scattered(wasteful));
        program.alloc(1, MIB);
    });
    assert_eq!(classes(first), ["mfs", "mvt", "mvff", "msc"]);

    let second = advice_for(|program| {
        for _ in 0..10 {
            let request = program.alloc_mixed(50, &[24, 100]);
            program.free(request);
        }
        // Blocks that are live at the end are not freed in any order.
        program.alloc_mixed(100, &[2048, 4096]);
    });
    assert_eq!(classes(second), ["mbr", "msc"]);
}

#[test]
fn candidates_are_distinct_settings_that_weir_accepts() {
    let shipped = from_trace(Path::new("shipped:sqlite")).unwrap();
    assert_eq!(value(&shipped, Goal::Memory, "size_classes").unwrap(), "1040+4368");
    let swelling = advice_for(|program| program.cycle(4, 200, 50 * KIB));
    let empty = advice_for(|_| {});
    for advice in [shipped, swelling, empty] {
        for goal in [Goal::Time, Goal::Memory] {
            let candidates = advice.candidates(goal);
            assert!((3..=8).contains(&candidates.len()), "{candidates:?}");
            for (index, settings) in candidates.iter().enumerate() {
                assert!(!settings.is_empty() && !candidates[..index].contains(settings));
                for (name, value) in settings {
                    Config::new().set(name, value).unwrap();
                }
            }
        }
    }
}
