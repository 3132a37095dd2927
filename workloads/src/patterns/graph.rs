//! `graph`: a changing object graph, which a collected pool reclaims and the others free by hand.
//!
//! Each thread has a table of roots, each with a tree of 15 nodes. A step replaces one tree, swaps
//! branches between two others, and reads a fourth. Every heap does the same reads and writes. One
//! that is not collected also walks the dying tree to free it.

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;

use super::{Recipe, members, trees};
use crate::engine::{
    Crew, Engine, Hand, Links, Member, NODE_SIZE, Node, Region, Slice, Stage, Tally, Tape, tape_len,
};
use crate::job::Shape;
use crate::{Failure, Heap, Job, PatternInfo, Sizes, ThreadHeap};

const TREE: usize = 15;

pub(super) struct Graph(Vec<Mutator>);

struct Step {
    /// The roots to replace, to swap between, and to read.
    roots: [u32; 4],
    sizes: [u32; TREE],
}

struct Mutator {
    ops: u64,
    first_tag: u32,
    tape: Tape<Step>,
    roots: Region<AtomicPtr<Node>>,
}

impl Recipe for Graph {
    fn info() -> PatternInfo {
        let (summary, sizes) = (
            "A changing object graph, collected or freed by hand",
            Sizes::Uniform { min: NODE_SIZE.into(), max: 96 },
        );
        PatternInfo { live: 100_000, sizes, ..PatternInfo::new("graph", summary) }
    }

    fn reshape(_: &Job, shape: &mut Shape) {
        trees::fit_nodes(shape);
        shape.needs.traceable = true;
    }

    fn prepare(job: &Job) -> Result<Self, Failure> {
        let (ops, count) = (job.workload.ops, job.live().div_ceil(TREE));
        let mutator = |thread| {
            let mut rng = job.rng(thread);
            let tape =
                Tape::new(tape_len(ops, job.live()).div_ceil(TREE).max(count), count, |index| {
                    let mut roots = [(); 4].map(|()| rng.u32(..count as u32));
                    if index < count {
                        roots[0] = index as u32;
                    }
                    Step {
                        roots,
                        sizes: [(); TREE].map(|()| Node::size_for(job.mix.draw(&mut rng))),
                    }
                })?;
            Ok(Mutator { ops, first_tag: rng.u32(..), tape, roots: Region::new(count)? })
        };
        members(job, mutator).map(Self)
    }

    fn start<H: Heap>(self, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        Crew::start(self.0, stage)
    }
}

impl Member for Mutator {
    fn slice<H: Heap>(
        &mut self,
        stage: &Stage<H>,
        hand: &mut Hand<H::Thread>,
        slice: Slice,
    ) -> Result<(), Failure> {
        let (by_hand, steps) =
            (!stage.heap.is_collected(), slice.of(self.ops.div_ceil(TREE as u64)));
        let mut links = Links { heap: &mut hand.heap, tally: Tally::default() };
        let words = |count| std::ptr::slice_from_raw_parts(self.roots.as_ptr().cast(), count);
        // SAFETY: each root is null or a tree that only this thread uses. A swap of two left branches
        // keeps them trees. The table outlives its time as the heap's roots, or the run has failed
        // and nothing more is allocated.
        unsafe {
            links.heap.set_roots(words(self.roots.len()));
            for (step, number) in self.tape.play(steps.clone()).flatten().zip(steps) {
                let [replaced, a, b, read] =
                    step.roots.map(|index| self.roots[index as usize].as_ptr());
                let old = replaced.replace(null_mut());
                if by_hand {
                    links.visit::<false, true>(old)?;
                }
                let built = number * TREE as u64;
                let sizes = &step.sizes[..(self.ops - built).min(TREE as u64) as usize];
                links.build(replaced, sizes, self.first_tag.wrapping_add(built as u32))?;
                if !(*a).is_null() && !(*b).is_null() {
                    let (a, b) = (&raw mut (**a).children[0], &raw mut (**b).children[0]);
                    let moved = a.read_volatile();
                    a.write_volatile(b.read_volatile());
                    b.write_volatile(moved);
                }
                links.visit::<true, false>(*read)?;
            }
            if slice.is_last() {
                links.heap.set_roots(words(0));
                for root in self.roots.iter().filter(|_| by_hand) {
                    links.visit::<false, true>(*root.as_ptr())?;
                }
            }
        }
        let tally = links.tally;
        hand.absorb(tally);
        Ok(())
    }
}
