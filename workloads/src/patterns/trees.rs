//! The `trees` pattern: a fork-join program builds, walks and frees linked structures.
//!
//! The live set is a forest of small binary trees. Each step frees every other tree, builds new
//! ones in their places, and walks the whole forest. The work runs on rayon, which decides which
//! thread gets which tree, so a tree is often freed by another thread than the one that built it.

use std::cell::UnsafeCell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::PreparedPattern;
use crate::engine::{
    Affinity, Context, Executor, MappedArray, NODE_ALIGN, NODE_SIZE, Node, NodeHeap, Outcome,
    Slice, Step, Totals, cannot_start_thread, catch_panic,
};
use crate::error::Failure;
use crate::heap::{Heap, Needs};
use crate::job::{Job, Shape};
use crate::spec::{PatternInfo, Sizes};

/// The most nodes in a tree: a full binary tree of eight levels.
const MAX_TREE_NODES: usize = 255;
/// The length of the cycle of random sizes. It is prime, so that trees start at every place in it.
const SIZE_CYCLE_LEN: usize = 65_521;

/// The pointer to a tree's first node, or null if there is no tree.
type Root = AtomicPtr<Node>;

pub(super) struct Trees {
    threads: usize,
    /// The nodes to allocate in the whole run, on all threads together.
    total_nodes: u64,
    nodes_per_tree: usize,
    /// The forest. It has an even number of trees.
    roots: MappedArray<Root>,
    /// One cycle of sizes, and enough more for a tree that starts at its end.
    sizes: MappedArray<u32>,
}

/// Corrects `needs` for a pattern whose blocks are nodes, and so have their sizes rounded up.
pub(super) fn adjust_needs_for_nodes(needs: &mut Needs) {
    needs.min_size = Node::round_up_size(needs.min_size as u32).into();
    needs.max_size = Node::round_up_size(needs.max_size as u32).into();
    needs.max_align = NODE_ALIGN.into();
}

/// Each step replaces half of the trees, so even a small live set needs two.
fn nodes_per_tree(job: &Job) -> usize {
    job.live().div_ceil(2).min(MAX_TREE_NODES)
}

fn tree_count(job: &Job) -> usize {
    (job.workload.threads * job.live()).div_ceil(nodes_per_tree(job)).next_multiple_of(2)
}

impl PreparedPattern for Trees {
    fn info() -> PatternInfo {
        PatternInfo {
            threads: 2,
            live: 100_000,
            sizes: Sizes::Uniform { min: NODE_SIZE.into(), max: 96 },
            ..PatternInfo::new("trees", "Fork-join builds, walks and drops linked structures")
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        adjust_needs_for_nodes(&mut shape.needs);
        shape.needs.cross_thread_frees = shape.threads > 1;
        // Each step builds half of the forest, so two steps fill it.
        let nodes_per_step = tree_count(job) / 2 * nodes_per_tree(job);
        let total_nodes = shape.threads as u64 * job.workload.ops;
        shape.warm_from =
            Some(Step { index: 2, count: total_nodes.div_ceil(nodes_per_step as u64) });
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let threads = job.workload.threads;
        let nodes_per_tree = nodes_per_tree(job);
        let mut rng = job.rng(0);
        let draw_size = |_| Node::round_up_size(job.mix.draw(&mut rng));
        Ok(Self {
            threads,
            total_nodes: threads as u64 * job.workload.ops,
            nodes_per_tree,
            roots: MappedArray::new(tree_count(job))?,
            sizes: MappedArray::from_fn(SIZE_CYCLE_LEN + nodes_per_tree, draw_size)?,
        })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        let builder = rayon::ThreadPoolBuilder::new().num_threads(self.threads);
        let pool = builder.build().map_err(cannot_start_thread)?;
        let states = pool.broadcast(|_| {
            let state = WorkerState { heap: context.heap.thread(), totals: Totals::default() };
            WorkerCell(UnsafeCell::new(Some(state)))
        });
        let affinities = Affinity::assign(self.threads);
        Ok(Box::new(TreesExecutor { trees: self, pool, states, affinities, context }))
    }
}

/// What one of rayon's threads keeps from one task to the next.
struct WorkerState<T> {
    heap: T,
    totals: Totals,
}

/// One thread's state, or `None` once the run has ended. The alignment keeps each thread's on
/// cache lines of its own.
#[repr(align(128))]
struct WorkerCell<T>(UnsafeCell<Option<WorkerState<T>>>);

// SAFETY: only the thread that made a cell's contents uses and drops them.
unsafe impl<T> Send for WorkerCell<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for WorkerCell<T> {}

/// A selection of the forest's trees: every `stride`th, from the one at index `first`.
#[derive(Clone, Copy)]
struct Selection {
    first: usize,
    stride: usize,
}

const ALL_TREES: Selection = Selection { first: 0, stride: 1 };

/// The started pattern.
struct TreesExecutor<H: Heap> {
    trees: Trees,
    pool: rayon::ThreadPool,
    /// By the index of rayon's thread, as are the affinities.
    states: Vec<WorkerCell<H::Thread>>,
    affinities: Vec<Affinity>,
    context: Context<H>,
}

impl<H: Heap> TreesExecutor<H> {
    /// Calls `work` for the selected trees, in parallel. It gets the calling thread's heap, the
    /// tree's number within the selection, and the tree's root. It must not call into rayon.
    fn for_each_tree(
        &self,
        selection: Selection,
        work: impl Fn(&mut NodeHeap<H::Thread>, usize, &Root) -> Result<(), Failure> + Sync,
    ) -> Result<(), Failure> {
        let roots = self.trees.roots[selection.first..].par_iter().step_by(selection.stride);
        roots.enumerate().try_for_each(|(number, root)| {
            let state = rayon::current_thread_index().and_then(|thread| {
                // SAFETY: the cell is this thread's. `work` does not call into rayon, so no other
                // task can start on this thread while the cell is borrowed.
                unsafe { (*self.states[thread].0.get()).as_mut() }
            });
            let state =
                state.ok_or_else(|| Failure::Other("a tree left its thread pool".into()))?;
            let mut nodes = NodeHeap { inner: &mut state.heap, totals: state.totals };
            let result = work(&mut nodes, number, root);
            state.totals = nodes.totals;
            result
        })
    }

    fn free_trees(&self, selection: Selection) -> Result<(), Failure> {
        self.for_each_tree(selection, |nodes, _, root| {
            let tree = root.swap(null_mut(), Relaxed);
            // SAFETY: each tree goes to one task, and has just left the forest.
            unsafe { nodes.free_tree(tree) }
        })
    }

    /// Replaces the even trees in an even step, and the odd ones in an odd step. Then reads all the
    /// trees.
    fn run_step(&self, step: u64) -> Result<(), Failure> {
        let Trees { total_nodes, nodes_per_tree, roots, sizes, .. } = &self.trees;
        let half = Selection { first: (step % 2) as usize, stride: 2 };
        self.free_trees(half)?;

        // A tree's sizes and tags (the numbers in its canaries) follow from its place in the run,
        // whichever thread builds it.
        self.for_each_tree(half, |nodes, number, root| {
            let earlier_trees = step * (roots.len() / 2) as u64 + number as u64;
            let earlier_nodes = earlier_trees * *nodes_per_tree as u64;
            let node_count = total_nodes.saturating_sub(earlier_nodes).min(*nodes_per_tree as u64);
            let first_size = (earlier_nodes % SIZE_CYCLE_LEN as u64) as usize;
            let tree_sizes = &sizes[first_size..][..node_count as usize];
            let tag = (earlier_nodes ^ self.context.seed) as u32;
            // SAFETY: the root goes to this task alone.
            unsafe { nodes.build_tree(root.as_ptr(), tree_sizes, tag) }
        })?;

        self.for_each_tree(ALL_TREES, |nodes, _, root| {
            // SAFETY: no tree changes during the walk.
            unsafe { nodes.read_tree(root.load(Relaxed)) }
        })
    }

    /// Has each thread drop its handle on the heap, and returns the totals of those that had one.
    fn drop_worker_states(&self) -> Totals {
        let totals = self.pool.broadcast(|thread| {
            // SAFETY: each thread empties its own cell.
            let state = unsafe { (*self.states[thread.index()].0.get()).take() };
            state.map(|state| state.totals)
        });
        totals.into_iter().flatten().fold(Totals::default(), Totals::plus)
    }
}

impl<H: Heap> Executor for TreesExecutor<H> {
    fn run_slice(&mut self, slice: Slice) -> Result<Duration, Failure> {
        let nodes_per_step = self.trees.roots.len() / 2 * self.trees.nodes_per_tree;
        let step_count = self.trees.total_nodes.div_ceil(nodes_per_step as u64);
        let timed_work = || {
            let start = Instant::now();
            for step in slice.share_of(step_count) {
                self.run_step(step)?;
            }
            if slice.is_last() {
                self.free_trees(ALL_TREES)?;
            }
            Ok(start.elapsed())
        };

        // Two threads could have woken on one core, so pinning moves each to a core of its own.
        // Unpinning does not move it back, and lets the allocator see all the cores again.
        self.pool.broadcast(|thread| {
            self.affinities[thread.index()].pin();
            self.affinities[thread.index()].unpin();
        });
        self.context.hooks.timing_starts();
        let time = catch_panic(|| self.pool.install(timed_work));
        self.context.hooks.timing_ended();
        time
    }

    fn finish(self: Box<Self>) -> Result<Outcome, Failure> {
        Ok(self.drop_worker_states().into())
    }
}

impl<H: Heap> Drop for TreesExecutor<H> {
    fn drop(&mut self) {
        self.drop_worker_states();
    }
}
