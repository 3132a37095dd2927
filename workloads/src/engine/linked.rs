//! Blocks that point to each other, for the patterns that walk what they allocate.

use std::ptr::null_mut;

use super::{Tally, layout};
use crate::{Failure, ThreadHeap};

/// The start of each block of `trees` and `graph`. The block has `size` bytes, a multiple of 8.
#[derive(Debug)]
#[repr(C)]
pub struct Node {
    /// The bytes of the whole block.
    pub size: u32,
    tag: u32,
    /// Other nodes, or null.
    pub children: [*mut Node; 2],
}

pub(crate) const NODE_SIZE: u32 = size_of::<Node>() as u32;

/// One thread's way to make, read and free nodes. Every pointer that it is given is null or a live
/// node that no other thread is changing, and the nodes below it form a tree.
pub(crate) struct Links<'a, T> {
    pub heap: &'a mut T,
    pub tally: Tally,
}

impl Node {
    /// The block's size for a draw from `sizes`.
    pub(crate) fn size_for(drawn: u32) -> u32 {
        drawn.max(NODE_SIZE).next_multiple_of(8)
    }

    /// A longer block repeats its tag at its end.
    #[inline(always)]
    fn last_word(node: *mut Self, size: u32) -> *mut u32 {
        node.wrapping_byte_add(if size > NODE_SIZE { size as usize - 4 } else { 4 }).cast()
    }
}

impl<T: ThreadHeap> Links<'_, T> {
    /// Makes a leaf. The size is from [`Node::size_for`].
    #[inline(always)]
    pub fn leaf(&mut self, size: u32, tag: u32) -> Result<*mut Node, Failure> {
        self.tally.ops += 1;
        loop {
            // SAFETY: a block that is not null has room for a node, and for its last word.
            unsafe {
                let node = self.heap.alloc(layout(size)).cast::<Node>();
                if node.is_null() {
                    return Err(Failure::OutOfMemory { size: size as usize });
                }
                node.write(Node { size, tag, children: [null_mut(); 2] });
                Node::last_word(node, size).write(tag);
                if self.heap.commit() {
                    return Ok(node);
                }
            }
        }
    }

    /// Builds a balanced tree with a node for each size, parents first, and links it at `place`.
    ///
    /// # Safety
    /// `place` is writable, and a collector reaches it.
    pub unsafe fn build(
        &mut self,
        place: *mut *mut Node,
        sizes: &[u32],
        tag: u32,
    ) -> Result<(), Failure> {
        let Some((&size, rest)) = sizes.split_first() else { return Ok(()) };
        let (left, right) = rest.split_at(rest.len() / 2);
        let node = self.leaf(size, tag)?;
        // SAFETY: the caller's promise; and the new node is linked before any other is made.
        unsafe {
            place.write_volatile(node);
            if !left.is_empty() {
                self.build(&raw mut (*node).children[0], left, tag.wrapping_add(1))?;
            }
            if !right.is_empty() {
                self.build(
                    &raw mut (*node).children[1],
                    right,
                    tag.wrapping_add(1 + left.len() as u32),
                )?;
            }
        }
        Ok(())
    }

    /// Reads every node into the checksum if `READ`, and frees it if `FREE`.
    ///
    /// # Safety
    /// See the type. Freed nodes are not used again.
    pub unsafe fn visit<const READ: bool, const FREE: bool>(
        &mut self,
        mut node: *mut Node,
    ) -> Result<(), Failure> {
        while !node.is_null() {
            // SAFETY: the caller's promise.
            unsafe {
                let Node { size, tag, children: [left, right] } = node.read();
                if READ {
                    if Node::last_word(node, size).read() != tag {
                        return Err(Failure::overwritten(node.cast(), size as usize));
                    }
                    self.tally.checksum =
                        self.tally.checksum.wrapping_add(u64::from(tag) * u64::from(size));
                }
                if FREE {
                    self.heap.free(node.cast(), layout(size));
                }
                if !left.is_null() {
                    self.visit::<READ, FREE>(left)?;
                }
                node = right;
            }
        }
        Ok(())
    }
}
