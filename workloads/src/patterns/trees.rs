//! `trees`: fork-join on rayon builds, walks and drops linked structures.
//!
//! The live set is a forest of small trees. Each step drops every other tree, builds new ones in
//! their places and walks the whole forest. Which thread gets which tree is up to rayon.

use std::cell::UnsafeCell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::Recipe;
use crate::engine::{Berth, Engine, Links, NODE_SIZE, Node, Region, Slice, Stage, Tally, catching};
use crate::job::Shape;
use crate::{Failure, Heap, Job, Outcome, PatternInfo, Sizes};

const MAX_TREE: usize = 255;
/// A prime number of sizes, so that trees start at every place in it.
const SIZES: usize = 65_521;

pub(super) struct Trees {
    threads: usize,
    nodes: u64,
    tree: usize,
    roots: Region<AtomicPtr<Node>>,
    sizes: Region<u32>,
}

/// Blocks are nodes, whatever `sizes` says.
pub(super) fn fit_nodes(shape: &mut Shape) {
    let needs = &mut shape.needs;
    [needs.min_size, needs.max_size] =
        [needs.min_size, needs.max_size].map(|it| Node::size_for(it as u32).into());
    needs.max_align = 8;
}

impl Recipe for Trees {
    fn info() -> PatternInfo {
        let (summary, sizes) = (
            "Fork-join builds, walks and drops linked structures",
            Sizes::Uniform { min: NODE_SIZE.into(), max: 96 },
        );
        PatternInfo { threads: 2, live: 100_000, sizes, ..PatternInfo::new("trees", summary) }
    }

    fn reshape(_: &Job, shape: &mut Shape) {
        fit_nodes(shape);
        shape.needs.cross_thread_frees = shape.threads > 1;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let (threads, mut rng) = (job.workload.threads, job.rng(0));
        let tree = job.live().div_ceil(2).min(MAX_TREE);
        let roots = Region::new((threads * job.live()).div_ceil(tree).next_multiple_of(2))?;
        let sizes = Region::from_fn(SIZES + tree, |_| Node::size_for(job.mix.draw(&mut rng)))?;
        Ok(Self { threads, nodes: threads as u64 * job.workload.ops, tree, roots, sizes })
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads).build();
        let pool = pool.map_err(|cause| Failure::system("start a thread", cause))?;
        let seats = pool
            .broadcast(|_| Seat(UnsafeCell::new(Some((stage.heap.thread(), Tally::default())))));
        let berths = Berth::assign(self.threads);
        Ok(Box::new(Forest { trees: self, pool, seats, berths, stage }))
    }
}

/// What one of rayon's threads keeps.
#[repr(align(128))]
struct Seat<T>(UnsafeCell<Option<(T, Tally)>>);

// SAFETY: only the thread that made a seat's contents uses and drops them.
unsafe impl<T> Send for Seat<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Seat<T> {}

struct Forest<H: Heap> {
    trees: Trees,
    pool: rayon::ThreadPool,
    seats: Vec<Seat<H::Thread>>,
    berths: Vec<Berth>,
    stage: Stage<H>,
}

impl<H: Heap> Forest<H> {
    /// Forks over every `stride`th tree from `first`. `work` gets its number among those.
    fn each(
        &self,
        first: usize,
        stride: usize,
        work: impl Fn(&mut Links<H::Thread>, usize, &AtomicPtr<Node>) -> Result<(), Failure> + Sync,
    ) -> Result<(), Failure> {
        self.trees.roots[first..].par_iter().step_by(stride).enumerate().try_for_each(
            |(number, root)| {
                // SAFETY: the seat is this thread's, and `work` does not call into rayon.
                let seat = rayon::current_thread_index()
                    .and_then(|at| unsafe { (*self.seats[at].0.get()).as_mut() });
                let (heap, tally) =
                    seat.ok_or_else(|| Failure::Other("a tree left its thread pool".into()))?;
                let mut links = Links { heap, tally: *tally };
                let result = work(&mut links, number, root);
                *tally = links.tally;
                result
            },
        )
    }

    fn drop_trees(&self, first: usize, stride: usize) -> Result<(), Failure> {
        // SAFETY: each tree goes to one task, and leaves the forest.
        self.each(first, stride, |links, _, root| unsafe {
            links.visit::<false, true>(root.swap(null_mut(), Relaxed))
        })
    }

    fn step(&self, step: u64) -> Result<(), Failure> {
        let Trees { nodes, tree, roots, sizes, .. } = &self.trees;
        let half = (step % 2) as usize;
        self.drop_trees(half, 2)?;
        self.each(half, 2, |links, number, root| {
            let built = (step * (roots.len() / 2) as u64 + number as u64) * *tree as u64;
            let sizes = &sizes[(built % SIZES as u64) as usize..]
                [..nodes.saturating_sub(built).min(*tree as u64) as usize];
            // SAFETY: the root goes to this task alone.
            unsafe { links.build(root.as_ptr(), sizes, (built ^ self.stage.seed) as u32) }
        })?;
        // SAFETY: no tree changes during the walk.
        self.each(0, 1, |links, _, root| unsafe { links.visit::<true, false>(root.load(Relaxed)) })
    }

    fn vacate(&self) -> Tally {
        // SAFETY: each thread empties its own seat.
        let left = self.pool.broadcast(|thread| unsafe {
            (*self.seats[thread.index()].0.get()).take().map(|it| it.1)
        });
        left.into_iter().flatten().fold(Tally::default(), Tally::plus)
    }
}

impl<H: Heap> Engine for Forest<H> {
    fn slice(&mut self, slice: Slice) -> Result<Duration, Failure> {
        let steps =
            self.trees.nodes.div_ceil((self.trees.roots.len() / 2 * self.trees.tree) as u64);
        let work = || {
            let start = Instant::now();
            slice.of(steps).try_for_each(|step| self.step(step))?;
            if slice.is_last() {
                self.drop_trees(0, 1)?;
            }
            Ok(start.elapsed())
        };
        self.pool.broadcast(|thread| {
            self.berths[thread.index()].moor();
            self.berths[thread.index()].cast_off();
        });
        self.stage.hooks.timing_starts();
        let time = catching(|| self.pool.install(work));
        self.stage.hooks.timing_ended();
        time
    }

    fn finish(self: Box<Self>) -> Result<Outcome, Failure> {
        Ok(self.vacate().into())
    }
}

impl<H: Heap> Drop for Forest<H> {
    fn drop(&mut self) {
        self.vacate();
    }
}
