//! Copying memory that may not be mapped. The kernel does the reading, so a bad address gives an
//! error and no signal.

use core::ffi::c_int;

use super::{errno, preserving_errno, process_id};
use crate::range::pointer;

/// Copies up to `PIPE_BUF` bytes from an address, and says whether they could all be read.
pub(crate) fn copy_if_readable(address: usize, copy: &mut [u64]) -> bool {
    preserving_errno(|| {
        copy_directly(address, copy).unwrap_or_else(|| copy_through_pipe(address, copy))
    })
}

/// `None` if the system call is refused, as it is by some sandboxes and by `qemu-user`.
fn copy_directly(address: usize, copy: &mut [u64]) -> Option<bool> {
    let size = size_of_val(copy);
    let to = libc::iovec { iov_base: copy.as_mut_ptr().cast(), iov_len: size };
    let from = libc::iovec { iov_base: pointer(address), iov_len: size };
    // SAFETY: the kernel checks what it reads, and writes within the copy.
    let copied = unsafe { libc::process_vm_readv(process_id(), &to, 1, &from, 1, 0) };
    let is_refused = copied < 0 && errno() != libc::EFAULT;
    (!is_refused).then_some(copied == size as isize)
}

/// These are raw system calls, because a thread can be cancelled in the C library's wrappers.
fn copy_through_pipe(address: usize, copy: &mut [u64]) -> bool {
    let size = size_of_val(copy);
    let mut ends: [c_int; 2] = [-1; 2];
    // SAFETY: the call writes two descriptors.
    if unsafe { libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC | libc::O_NONBLOCK) } != 0 {
        return false;
    }
    let [reader, writer] = ends;
    // SAFETY: the kernel checks what it reads, and writes within the copy. Both descriptors are this
    // function's own.
    unsafe {
        libc::syscall(libc::SYS_write, writer, address, size);
        let copied = libc::syscall(libc::SYS_read, reader, copy.as_mut_ptr(), size);
        libc::syscall(libc::SYS_close, reader);
        libc::syscall(libc::SYS_close, writer);
        copied == size as libc::c_long
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os;

    #[test]
    fn only_what_is_all_readable_is_copied() {
        let page = os::page_size();
        let mapping = os::map(2 * page, page).unwrap();
        let boundary = mapping.base + page;
        // SAFETY: the mapping is this test's own.
        unsafe {
            pointer::<[u64; 2]>(boundary - 16).write([7, 9]);
            assert_eq!(libc::mprotect(pointer(boundary), page, libc::PROT_NONE), 0);
        }
        for copier in [copy_if_readable, copy_through_pipe] {
            let mut copy = [0; 2];
            assert!(copier(boundary - 16, &mut copy));
            assert_eq!(copy, [7, 9]);
            assert!(!copier(boundary - 8, &mut copy));
            assert!(!copier(boundary, &mut copy));
        }
        // SAFETY: nothing uses the mapping any more.
        unsafe { os::unmap(mapping) };
    }
}
