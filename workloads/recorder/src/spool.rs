//! The spool: a file for each process image, in the folder that `WEIR_SPOOL` names.
//!
//! Each thread maps a chunk of the file and writes records straight into it. So there is no lock,
//! and nothing to flush: the records outlive a crash, a kill and an `exec`. No descriptor stays
//! open, since programs close those that they do not know. Nothing here allocates.
//!
//! The first page is a [`Header`]. A chunk is a [`Chunk`] and then records of two words:
//! `kind << 56 | log2(align) << 48 | address`, and `(order - base) << 32 | size`.

use std::ffi::c_void;
use std::io::Write;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64};

const MAX_CHUNK: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Malloc = 1,
    Calloc,
    Free,
    /// Before a `realloc`, with the old block.
    Resizing,
    /// After it, with the new one.
    Resized,
}

#[repr(C)]
struct Header {
    /// The bytes of the file that have been claimed.
    length: AtomicU64,
    /// Not 0 once a record has been lost.
    has_failed: AtomicU64,
    program: [u8; 16],
    path: [u8; 4000],
}

#[repr(C)]
struct Chunk {
    mark: u64,
    length: u64,
    thread: u64,
    base: u64,
    count: AtomicU64,
    capacity: u64,
}

const UNSTARTED: u8 = 0;
const STARTING: u8 = 1;
const ON: u8 = 2;
const OFF: u8 = 3;

static STATE: AtomicU8 = AtomicU8::new(UNSTARTED);
static HEADER: AtomicPtr<Header> = AtomicPtr::new(null_mut());
/// Each thread's chunk. Unlike `thread_local!`, one of the first keys never leads to `malloc`.
static KEY: AtomicU32 = AtomicU32::new(u32::MAX);
const KEYS_WITHOUT_MALLOC: u32 = 32;

#[repr(align(128))]
struct Apart(AtomicU64);
static ORDER: Apart = Apart(AtomicU64::new(0));

pub(crate) fn page_size() -> usize {
    // SAFETY: reads a value that the loader stored.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[inline]
pub(crate) fn note(kind: Kind, address: usize, size: usize, align: usize) {
    if STATE.load(Acquire) != ON && !keeping_errno(start) {
        return;
    }
    let order = ORDER.0.fetch_add(1, Relaxed);
    // SAFETY: the key's value is null or this thread's chunk, whose records follow it.
    unsafe {
        let mut chunk = libc::pthread_getspecific(KEY.load(Relaxed)).cast::<Chunk>();
        if chunk
            .as_ref()
            .is_none_or(|it| it.count.load(Relaxed) == it.capacity || (order - it.base) >> 32 != 0)
        {
            chunk = keeping_errno(|| next_chunk(chunk, order));
            if chunk.is_null() {
                return;
            }
        }
        let align_bits = u64::from(align.next_power_of_two().trailing_zeros());
        let first = (kind as u64) << 56 | align_bits << 48 | address as u64 & ((1 << 48) - 1);
        let second = (order - (*chunk).base) << 32 | size.min(u32::MAX as usize) as u64;
        let count = (*chunk).count.load(Relaxed);
        chunk.add(1).cast::<[u64; 2]>().add(count as usize).write([first, second]);
        (*chunk).count.store(count + 1, Release);
    }
}

#[cold]
fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the location is this thread's own.
    unsafe {
        let saved = *libc::__errno_location();
        let result = work();
        *libc::__errno_location() = saved;
        result
    }
}

/// Maps part of the file. Its blocks are claimed first, or a full disk would kill the program.
/// The calls are raw, since the C library's are points at which a thread can be cancelled.
unsafe fn map(path: &[u8], offset: u64, length: u64) -> Option<*mut c_void> {
    // SAFETY: the path ends in a zero, and a new mapping disturbs nothing.
    unsafe {
        let flags = libc::O_RDWR | libc::O_CREAT | libc::O_CLOEXEC;
        let file = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags, 0o600);
        let has_room = libc::syscall(libc::SYS_fallocate, file, 0, offset, length) == 0
            || *libc::__errno_location() == libc::EOPNOTSUPP
                && libc::syscall(libc::SYS_pwrite64, file, c"".as_ptr(), 1, offset + length - 1)
                    == 1;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let start = has_room.then(|| {
            libc::mmap(
                null_mut(),
                length as usize,
                access,
                libc::MAP_SHARED,
                file as _,
                offset as _,
            )
        });
        libc::syscall(libc::SYS_close, file);
        let start = start.filter(|&start| start != libc::MAP_FAILED)?;
        // One call is cheaper than a fault for each page.
        libc::madvise(start, length as usize, libc::MADV_POPULATE_WRITE);
        Some(start)
    }
}

/// Says whether recording is on.
fn start() -> bool {
    while let Err(state) = STATE.compare_exchange(UNSTARTED, STARTING, Acquire, Acquire) {
        if state != STARTING {
            return state == ON;
        }
        std::thread::yield_now();
    }
    let is_first = KEY.load(Relaxed) == u32::MAX;
    let is_on = create_file().is_some() && (!is_first || create_key());
    STATE.store(if is_on { ON } else { OFF }, Release);
    if is_on && is_first {
        // SAFETY: the handler is a function of this library, which is never unloaded.
        unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
    }
    is_on
}

fn create_key() -> bool {
    let mut key = 0;
    // SAFETY: writes only to `key`.
    let is_made = unsafe { libc::pthread_key_create(&mut key, Some(unmap_chunk)) } == 0;
    KEY.store(key, Relaxed);
    is_made && key < KEYS_WITHOUT_MALLOC
}

fn create_file() -> Option<()> {
    let (mut path, mut now) = ([0; 4000], libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only within what it is given, and the header lies in its page.
    unsafe {
        let folder = std::ffi::CStr::from_ptr(libc::getenv(c"WEIR_SPOOL".as_ptr()).as_ref()?);
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now);
        let mut rest = &mut path[..3999];
        rest.write_all(folder.to_bytes()).ok()?;
        write!(rest, "/{:012}{:09}-{}", now.tv_sec, now.tv_nsec, libc::getpid()).ok()?;
        let header = map(&path, 0, page_size() as u64)?.cast::<Header>();
        header.write(Header {
            length: (page_size() as u64).into(),
            has_failed: 0.into(),
            program: [0; 16],
            path,
        });
        libc::prctl(libc::PR_GET_NAME, &raw mut (*header).program);
        HEADER.store(header, Relaxed);
    }
    Some(())
}

/// Gives the thread a chunk twice as long as its last, or null if recording has to stop.
unsafe fn next_chunk(old: *mut Chunk, base: u64) -> *mut Chunk {
    // SAFETY: the header is mapped while recording is on, and `old` is null or this thread's.
    unsafe {
        let header = &*HEADER.load(Relaxed);
        let length = old.as_ref().map_or(page_size() as u64, |old| (2 * old.length).min(MAX_CHUNK));
        unmap_chunk(old.cast());
        let chunk = map(&header.path, header.length.fetch_add(length, Relaxed), length)
            .unwrap_or(null_mut());
        libc::pthread_setspecific(KEY.load(Relaxed), chunk);
        if chunk.is_null() {
            header.has_failed.store(1, Relaxed);
            STATE.store(OFF, Relaxed);
        } else {
            let (mark, thread) =
                (u64::from_le_bytes(*b"weirchnk"), libc::syscall(libc::SYS_gettid) as u64);
            let capacity = (length - size_of::<Chunk>() as u64) / 16;
            chunk.cast::<Chunk>().write(Chunk {
                mark,
                length,
                thread,
                base,
                count: 0.into(),
                capacity,
            });
        }
        chunk.cast()
    }
}

unsafe extern "C" fn unmap_chunk(chunk: *mut c_void) {
    // SAFETY: the chunk is null, or a mapping of this length that its thread is done with.
    unsafe {
        chunk
            .cast::<Chunk>()
            .as_ref()
            .map(|it| it.length)
            .map(|length| libc::munmap(chunk, length as usize))
    };
}

/// The child gets a file of its own when it first allocates.
unsafe extern "C" fn after_fork() {
    // SAFETY: the key is valid, and the chunk is the parent's to write.
    unsafe {
        unmap_chunk(libc::pthread_getspecific(KEY.load(Relaxed)));
        libc::pthread_setspecific(KEY.load(Relaxed), null_mut());
    }
    STATE.store(UNSTARTED, Relaxed);
}
