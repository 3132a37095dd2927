//! Writes an event log that has every kind of call on every class.
//!
//! `event_log FILE [STEPS]` writes it. `weir replay FILE` runs it again, and `trace: FILE` in a suite
//! makes it a workload.

#[path = "event_log/collected.rs"]
mod collected;

use std::alloc::Layout;
use std::fs::File;
use std::thread;

use fastrand::Rng;
use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::{BUFFER_SIZE, Config, RESERVOIR};
use weir_alloc::pool::{Buffered, Manual};
use weir_alloc::{Arena, Error, Pool, with_permit};

const DEFAULT_STEPS: usize = 20_000;

/// From 8 to 64 bytes, which fits the default unit of `mfs`.
fn random_layout(rng: &mut Rng) -> Layout {
    Layout::array::<u64>(rng.usize(1..=8)).expect("the size is small")
}

/// Makes random calls of one allocation point.
fn churn<C: Buffered + Manual>(pool: &Pool<'_, C>, seed: u64, steps: usize) -> Result<(), Error> {
    let mut rng = Rng::with_seed(seed);
    let mut point = pool.allocation_point()?;
    let mut live = Vec::new();
    for _ in 0..steps {
        let layout = random_layout(&mut rng);
        match rng.u8(..20) {
            0 => drop(point.reserve(layout)?),
            1..4 => {
                if let Some(block) = point.reserve(layout)?.commit() {
                    live.push((block, layout));
                }
            }
            4..12 => live.push((point.alloc(layout)?, layout)),
            _ if live.is_empty() => point.detach(),
            _ => {
                let (block, layout) = live.swap_remove(rng.usize(..live.len()));
                // SAFETY: the block is live, and has left the list.
                unsafe { point.free(block, layout) };
            }
        }
    }
    Ok(())
}

/// Allocates in three frames, through an internal allocation point.
fn use_frames(pool: &Pool<'_, Mbr>, rng: &mut Rng, blocks_per_frame: usize) -> Result<(), Error> {
    let mut point = pool.internal_allocation_point()?;
    for _ in 0..3 {
        point.frame(|point| {
            for _ in 0..blocks_per_frame {
                point.alloc(random_layout(rng))?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let path = arguments.next().ok_or("usage: event_log FILE [STEPS]")?;
    let steps = match arguments.next() {
        Some(text) => text.parse()?,
        None => DEFAULT_STEPS,
    };
    let config = Config::new().with(&BUFFER_SIZE, 1024)?.with(&RESERVOIR, 64 << 10)?;
    let with_buffers = true;
    let arena = Arena::with_log(&config, File::create(path)?, with_buffers);

    // Three threads use allocation points. Two of them share a pool.
    let mfs = Pool::<Mfs>::new(&arena, &config)?;
    let mvff = Pool::<Mvff>::new(&arena, &config)?;
    let mvt = Pool::<Mvt>::new(&arena, &config)?;
    thread::scope(|scope| {
        let on_mvff = scope.spawn(|| churn(&mvff, 1, steps));
        let on_mvt = scope.spawn(|| churn(&mvt, 2, steps));
        churn(&mvff, 3, steps)?;
        churn(&mfs, 4, steps)?;
        on_mvff.join().expect("the thread does not panic")?;
        on_mvt.join().expect("the thread does not panic")
    })?;
    mvff.trim();

    // A direct allocation with a permit, and frames.
    let msc = Pool::<Msc>::new(&arena, &config)?;
    let mbr = Pool::<Mbr>::new(&arena, &config)?;
    let mut rng = Rng::with_seed(5);
    with_permit(|| msc.alloc(random_layout(&mut rng)))?;
    use_frames(&mbr, &mut rng, steps / 10)?;
    churn(&msc, 6, steps)?;

    // A collected pool, which two threads use.
    collected::use_pool(&arena, &config, steps)?;

    // The arena's own calls.
    let range = arena.alloc(100_000)?;
    // SAFETY: the range is the arena's, and unused.
    unsafe { arena.free(range) };
    arena.set_reservoir_limit(0)?;
    Ok(())
}
