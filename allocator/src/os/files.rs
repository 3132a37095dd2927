//! Reading the kernel's small text files, with buffers on the stack.
//!
//! These are raw system calls, because the C library's wrappers are points at which a thread can
//! be cancelled.

use super::preserving_errno;

/// The longest path, with its final zero; and the longest line. The smallest stack can spare both.
const MAX_PATH: usize = 512;
const MAX_LINE: usize = 512;

/// A file that is open for reading.
struct File(libc::c_long);

impl File {
    /// Opens the file whose path is all the parts in a row.
    fn open(parts: &[&[u8]]) -> Option<Self> {
        let mut path = [0; MAX_PATH];
        let mut length = 0;
        for part in parts {
            path[..MAX_PATH - 1].get_mut(length..length + part.len())?.copy_from_slice(part);
            length += part.len();
        }
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the path ends in a zero.
        let descriptor = preserving_errno(|| unsafe {
            libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags)
        });
        (descriptor >= 0).then(|| Self(descriptor))
    }

    /// Says how many bytes it has read. An error counts as the end.
    fn read(&self, buffer: &mut [u8]) -> usize {
        // SAFETY: the kernel writes within the buffer.
        let count = preserving_errno(|| unsafe {
            libc::syscall(libc::SYS_read, self.0, buffer.as_mut_ptr(), buffer.len())
        });
        count.max(0) as usize
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is this file's.
        preserving_errno(|| unsafe { libc::syscall(libc::SYS_close, self.0) });
    }
}

/// Shows `visit` each line of a file, without its newline. It skips a line that is too long, and
/// shows nothing of a file that cannot be read. The path is all the parts in a row.
#[inline(never)]
pub(super) fn for_each_line(path: &[&[u8]], visit: &mut dyn FnMut(&[u8])) {
    let Some(file) = File::open(path) else { return };
    let mut buffer = [0; MAX_LINE];
    let mut filled = 0;
    let mut is_skipping = false;
    loop {
        let count = file.read(&mut buffer[filled..]);
        if count == 0 {
            break;
        }
        filled += count;
        let mut start = 0;
        while let Some(length) = buffer[start..filled].iter().position(|&byte| byte == b'\n') {
            if !is_skipping {
                visit(&buffer[start..start + length]);
            }
            is_skipping = false;
            start += length + 1;
        }
        buffer.copy_within(start..filled, 0);
        filled -= start;
        if filled == MAX_LINE {
            is_skipping = true;
            filled = 0;
        }
    }
    if filled > 0 && !is_skipping {
        visit(&buffer[..filled]);
    }
}

/// The number that the text is, apart from spaces around it.
pub(super) fn number(text: &[u8]) -> Option<usize> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_files_give_the_lines_that_fit() {
        let path = std::env::temp_dir().join(format!("weir-lines-{}", std::process::id()));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let lines: Vec<Vec<u8>> =
                (0..rng.usize(1..9)).map(|_| vec![rng.u8(11..); rng.usize(1..700)]).collect();
            let mut text = lines.join(&b'\n');
            text.extend(rng.bool().then_some(b'\n'));
            std::fs::write(&path, text).unwrap();

            let mut seen = Vec::new();
            let parts = [path.as_os_str().as_encoded_bytes()];
            for_each_line(&parts, &mut |line| seen.push(line.to_vec()));
            assert!(seen.iter().eq(lines.iter().filter(|line| line.len() < MAX_LINE)));
        }
        std::fs::remove_file(path).unwrap();
    }
}
