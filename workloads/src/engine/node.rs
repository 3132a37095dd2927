//! Blocks that point to each other and form binary trees.
//!
//! The patterns `trees` and `graph` walk what they allocate, so their time shows how well an
//! allocator keeps related blocks together. A garbage collector follows the same pointers, which is
//! why [`Node`] is public.

use std::ptr::null_mut;

use super::{Totals, layout_for};
use crate::error::Failure;
use crate::heap::ThreadHeap;

/// The start of each block of `trees` and `graph`. The block has `size` bytes, a multiple of 8.
#[derive(Debug)]
#[repr(C)]
pub struct Node {
    /// The bytes of the whole block.
    pub size: u32,
    /// The node's canary: a number that differs from node to node. A block that is longer than a
    /// `Node` has a copy in its last 4 bytes, to show whether it was overwritten.
    tag: u32,
    /// Other nodes, or null.
    pub children: [*mut Node; 2],
}

/// The size of the smallest block that holds a node.
pub(crate) const NODE_SIZE: u32 = size_of::<Node>() as u32;
/// The alignment of a node's block. Its size is a multiple of this too.
pub(crate) const NODE_ALIGN: u32 = 8;

impl Node {
    /// Rounds a size from the workload's `sizes` up to one that a node's block can have.
    pub(crate) fn round_up_size(size: u32) -> u32 {
        size.max(NODE_SIZE).next_multiple_of(NODE_ALIGN)
    }

    /// Where the copy of a node's tag lies. A block with no room for one uses the tag itself.
    #[inline(always)]
    fn tag_copy(node: *mut Self, size: u32) -> *mut u32 {
        let offset = if size > NODE_SIZE {
            size as usize - size_of::<u32>()
        } else {
            std::mem::offset_of!(Self, tag)
        };
        node.wrapping_byte_add(offset).cast()
    }
}

/// One thread's handle on the heap, for building, reading and freeing trees of nodes.
pub(crate) struct NodeHeap<'a, T> {
    pub inner: &'a mut T,
    pub totals: Totals,
}

impl<T: ThreadHeap> NodeHeap<'_, T> {
    /// Allocates a node with no children. The size is from [`Node::round_up_size`].
    #[inline(always)]
    fn alloc_leaf(&mut self, size: u32, tag: u32) -> Result<*mut Node, Failure> {
        self.totals.ops += 1;
        // `commit` tells a garbage-collected heap that the node is initialized. It fails if a
        // collection has run since the `alloc`. The block is then gone, so try again.
        loop {
            // SAFETY: a block that is not null has room for a node, and for the copy of its tag.
            unsafe {
                let node = self.inner.alloc(layout_for(size)).cast::<Node>();
                if node.is_null() {
                    return Err(Failure::OutOfMemory { size: size as usize });
                }
                node.write(Node { size, tag, children: [null_mut(); 2] });
                Node::tag_copy(node, size).write(tag);
                if self.inner.commit() {
                    return Ok(node);
                }
            }
        }
    }

    /// Builds a balanced tree with a node for each size, and stores its root at `link`.
    ///
    /// Parents are allocated before their children, and the nodes' tags count up from `tag`.
    ///
    /// # Safety
    ///
    /// `link` is writable, and a collector reaches it from its roots.
    pub unsafe fn build_tree(
        &mut self,
        link: *mut *mut Node,
        sizes: &[u32],
        tag: u32,
    ) -> Result<(), Failure> {
        let Some((&size, descendants)) = sizes.split_first() else { return Ok(()) };
        let (left_sizes, right_sizes) = descendants.split_at(descendants.len() / 2);
        let node = self.alloc_leaf(size, tag)?;
        // SAFETY: the caller vouches for `link`. The new node is linked before any other is
        // allocated, so a collector reaches its children too.
        unsafe {
            link.write_volatile(node);
            if !left_sizes.is_empty() {
                let left_tag = tag.wrapping_add(1);
                self.build_tree(&raw mut (*node).children[0], left_sizes, left_tag)?;
            }
            if !right_sizes.is_empty() {
                let right_tag = tag.wrapping_add(1 + left_sizes.len() as u32);
                self.build_tree(&raw mut (*node).children[1], right_sizes, right_tag)?;
            }
        }
        Ok(())
    }

    /// Checks the tag of every node of a tree, and adds the nodes to the checksum.
    ///
    /// # Safety
    ///
    /// `node` is null, or the root of a tree of live nodes that no other thread is changing.
    pub unsafe fn read_tree(&mut self, mut node: *mut Node) -> Result<(), Failure> {
        // Recurses to the left, and loops to the right.
        while !node.is_null() {
            // SAFETY: the caller vouches for every node of the tree.
            unsafe {
                let Node { size, tag, children: [left, right] } = node.read();
                if Node::tag_copy(node, size).read() != tag {
                    return Err(Failure::overwritten(node.cast(), size as usize));
                }
                self.totals.add_to_checksum(tag, size);
                if !left.is_null() {
                    self.read_tree(left)?;
                }
                node = right;
            }
        }
        Ok(())
    }

    /// Frees every node of a tree, parents first.
    ///
    /// # Safety
    ///
    /// As for [`read_tree`](Self::read_tree), and the nodes are not used again.
    pub unsafe fn free_tree(&mut self, mut node: *mut Node) -> Result<(), Failure> {
        while !node.is_null() {
            // SAFETY: the caller gives up every node, and each is read before it is freed.
            unsafe {
                let Node { size, children: [left, right], .. } = node.read();
                self.inner.free(node.cast(), layout_for(size));
                if !left.is_null() {
                    self.free_tree(left)?;
                }
                node = right;
            }
        }
        Ok(())
    }
}
