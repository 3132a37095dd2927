//! The `graph` pattern: a changing object graph, to compare garbage collection with freeing by
//! hand.
//!
//! Each thread has a table of roots, each with a small tree. A step replaces one tree, swaps
//! branches between two others, and reads a fourth. Every heap does the same reads and writes. On a
//! heap that is not collected, the step also walks the replaced tree to free it.

use std::ptr::{null_mut, slice_from_raw_parts};
use std::sync::atomic::AtomicPtr;

use super::{PreparedPattern, one_per_thread, trees};
use crate::engine::{
    CheckedThreadHeap, Context, Executor, MappedArray, NODE_SIZE, Node, NodeHeap, Sequence, Slice,
    ThreadPool, Totals, Worker,
};
use crate::error::Failure;
use crate::heap::{Heap, ThreadHeap};
use crate::job::{Job, Shape};
use crate::spec::{PatternInfo, Sizes};

/// The nodes of each tree: a full binary tree of four levels.
const TREE_NODES: usize = 15;

pub(super) struct Graph {
    workers: Vec<Mutator>,
}

/// The random choices of one step. Trees are named by their index in the table of roots.
// In C's layout the fields keep this order, so a step is read from its start to its end.
#[repr(C)]
struct Step {
    replaced: u32,
    /// The two trees whose left branches change places.
    swapped: [u32; 2],
    read: u32,
    /// The sizes of the new tree's nodes.
    sizes: [u32; TREE_NODES],
}

/// One thread. "Mutator" is what garbage collectors call the program that changes the graph.
struct Mutator {
    /// The nodes to allocate in the whole run.
    ops: u64,
    /// The number in the first node's canary. Later nodes count up from it.
    first_tag: u32,
    steps: Sequence<Step>,
    /// The first node of each tree, or null. Only this thread writes them. They are `AtomicPtr`s
    /// because a raw pointer is not `Send`.
    roots: MappedArray<AtomicPtr<Node>>,
}

impl PreparedPattern for Graph {
    fn info() -> PatternInfo {
        PatternInfo {
            live: 100_000,
            sizes: Sizes::Uniform { min: NODE_SIZE.into(), max: 96 },
            ..PatternInfo::new("graph", "A changing object graph, collected or freed by hand")
        }
    }

    fn adjust_shape(job: &Job, shape: &mut Shape) {
        trees::adjust_needs_for_nodes(&mut shape.needs);
        shape.needs.traceable = true;
        shape.warm_from = Some(job.step_after(job.workload.live, TREE_NODES as u64));
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let tree_count = job.live().div_ceil(TREE_NODES);
        let workers = one_per_thread(job, |thread| {
            let mut rng = job.rng(thread);
            let steps = random_steps(job, tree_count, &mut rng)?;
            Ok(Mutator {
                ops: job.workload.ops,
                first_tag: rng.u32(..),
                steps,
                roots: MappedArray::new(tree_count)?,
            })
        })?;
        Ok(Self { workers })
    }

    fn start<H: Heap>(self, context: Context<H>) -> Result<Box<dyn Executor>, Failure> {
        ThreadPool::start(self.workers, context)
    }
}

/// Steps that first build a tree at each root in turn, and then replace random trees.
fn random_steps(
    job: &Job,
    tree_count: usize,
    rng: &mut fastrand::Rng,
) -> Result<Sequence<Step>, Failure> {
    let len = job.sequence_len().div_ceil(TREE_NODES).max(tree_count);
    Sequence::new(len, tree_count, |index| {
        let mut random_tree = || rng.u32(..tree_count as u32);
        let mut replaced = random_tree();
        let swapped = [random_tree(), random_tree()];
        let read = random_tree();
        if index < tree_count {
            replaced = index as u32;
        }
        let sizes = std::array::from_fn(|_| Node::round_up_size(job.mix.draw(rng)));
        Step { replaced, swapped, read, sizes }
    })
}

impl Mutator {
    /// The address of the root pointer of a tree.
    #[inline(always)]
    fn root(&self, tree: u32) -> *mut *mut Node {
        self.roots[tree as usize].as_ptr()
    }
}

impl Worker for Mutator {
    fn run_slice<H: Heap>(
        &mut self,
        context: &Context<H>,
        heap: &mut CheckedThreadHeap<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let frees_by_hand = !context.heap.is_collected();
        let step_numbers = slice.share_of(self.ops.div_ceil(TREE_NODES as u64));
        let steps = self.steps.chunks(step_numbers.clone()).flatten();
        let mut nodes = NodeHeap { inner: &mut heap.inner, totals: Totals::default() };

        let root_table = self.roots.as_ptr().cast::<usize>();
        // SAFETY: the table outlives its time as the heap's roots, or the run has failed and
        // nothing more is allocated.
        unsafe { nodes.inner.set_roots(slice_from_raw_parts(root_table, self.roots.len())) };

        for (step, step_number) in steps.zip(step_numbers) {
            let replaced = self.root(step.replaced);
            let swapped = step.swapped.map(|tree| self.root(tree));
            let read = self.root(step.read);
            // SAFETY: each root is null or a tree that only this thread uses, and the old tree is
            // unlinked before it is freed.
            unsafe {
                let old_tree = replaced.replace(null_mut());
                if frees_by_hand {
                    nodes.free_tree(old_tree)?;
                }
                // The run's last tree is smaller, if `ops` is no multiple of a tree's nodes.
                let earlier_ops = step_number * TREE_NODES as u64;
                let node_count = (self.ops - earlier_ops).min(TREE_NODES as u64) as usize;
                let tag = self.first_tag.wrapping_add(earlier_ops as u32);
                nodes.build_tree(replaced, &step.sizes[..node_count], tag)?;
                swap_left_branches(*swapped[0], *swapped[1]);
                nodes.read_tree(*read)?;
            }
        }

        if slice.is_last() {
            // SAFETY: an empty set of roots is always valid.
            unsafe { nodes.inner.set_roots(slice_from_raw_parts(root_table, 0)) };
            if frees_by_hand {
                for root in self.roots.iter() {
                    // SAFETY: the root is null or a tree, and the run does not use it again.
                    unsafe { nodes.free_tree(*root.as_ptr())? };
                }
            }
        }
        let totals = nodes.totals;
        heap.add_totals(totals);
        Ok(())
    }
}

/// Exchanges the left branches of two trees, unless either is empty. Both remain trees.
///
/// # Safety
///
/// Each pointer is null, or a live node that only this thread uses.
#[inline(always)]
unsafe fn swap_left_branches(first: *mut Node, second: *mut Node) {
    if first.is_null() || second.is_null() {
        return;
    }
    // SAFETY: both nodes are live.
    unsafe {
        let first_link = &raw mut (*first).children[0];
        let second_link = &raw mut (*second).children[0];
        let first_branch = first_link.read_volatile();
        first_link.write_volatile(second_link.read_volatile());
        second_link.write_volatile(first_branch);
    }
}
