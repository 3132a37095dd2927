//! Writes an event log of every manual class, to the file that the argument names.
//! `weir replay FILE` runs it again, and `trace: FILE` makes it a workload.

use std::alloc::Layout;

use weir_alloc::classes::{Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::params::{BUFFER_SIZE, Config, RESERVOIR};
use weir_alloc::pool::{Buffered, Manual};
use weir_alloc::{Arena, Error, Pool, with_permit};

fn layout(rng: &mut fastrand::Rng) -> Layout {
    Layout::array::<u64>(rng.usize(1..=8)).expect("the size is small")
}

fn churn<C: Buffered + Manual>(pool: &Pool<'_, C>, seed: u64, steps: usize) -> Result<(), Error> {
    let (mut rng, mut live, mut point) =
        (fastrand::Rng::with_seed(seed), Vec::new(), pool.allocation_point()?);
    for _ in 0..steps {
        let wanted = layout(&mut rng);
        match rng.u8(..20) {
            0 => drop(point.reserve(wanted)?),
            1..4 => live.extend(point.reserve(wanted)?.commit().map(|block| (block, wanted))),
            4..12 => live.push((point.alloc(wanted)?, wanted)),
            _ if live.is_empty() => point.detach(),
            _ => {
                let (block, layout) = live.swap_remove(rng.usize(..live.len()));
                // SAFETY: the block is live, and leaves the list.
                unsafe { point.free(block, layout) };
            }
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let path = arguments.next().ok_or("usage: event_log FILE [STEPS]")?;
    let steps = arguments.next().map_or(Ok(20_000), |it| it.parse())?;
    let config = Config::new().with(&BUFFER_SIZE, 1024)?.with(&RESERVOIR, 64 << 10)?;
    let arena = Arena::with_log(&config, std::fs::File::create(path)?, true);

    let (mfs, mvff, mvt) = (
        Pool::<Mfs>::new(&arena, &config)?,
        Pool::<Mvff>::new(&arena, &config)?,
        Pool::<Mvt>::new(&arena, &config)?,
    );
    std::thread::scope(|scope| {
        let others =
            [scope.spawn(|| churn(&mvff, 1, steps)), scope.spawn(|| churn(&mvt, 2, steps))];
        churn(&mvff, 3, steps).and(churn(&mfs, 4, steps))?;
        others.into_iter().try_for_each(|thread| thread.join().expect("the thread does not panic"))
    })?;
    mvff.trim();

    let (msc, mbr, mut rng) = (
        Pool::<Msc>::new(&arena, &config)?,
        Pool::<Mbr>::new(&arena, &config)?,
        fastrand::Rng::with_seed(5),
    );
    with_permit(|| msc.alloc(layout(&mut rng)))?;
    let mut point = mbr.internal_allocation_point()?;
    for _ in 0..3 {
        point.frame(|point| {
            (0..steps / 10).try_for_each(|_| point.alloc(layout(&mut rng)).map(drop))
        })?;
    }
    // SAFETY: the range is the arena's, and unused.
    unsafe { arena.free(arena.alloc(100_000)?) };
    Ok(arena.set_reservoir_limit(0)?)
}
