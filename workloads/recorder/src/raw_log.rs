//! Writes the raw log: a file for each process image, in the folder that `WEIR_SPOOL` names. A new
//! image begins at each `fork` and each `exec`.
//!
//! Each thread maps a part of the file, its *chunk*, and writes records straight into it. So there
//! is no lock, and nothing to flush: the records outlive a crash, a kill and an `exec`. `layout`
//! describes the file.
//!
//! All of this runs inside the program's `malloc`, so nothing here may allocate.

use std::ffi::{CStr, c_void};
use std::io::Write;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, AtomicU64};

use crate::layout::{CHUNK_MAGIC, ChunkHeader, LogHeader, PATH_CAPACITY, Record, RecordKind};
use crate::system::{map_file, page_size, preserving_errno};

/// A thread's first chunk is one page, and each later one is twice as long, up to this. So a quiet
/// thread wastes little of the disk, and a busy one seldom maps a chunk.
const MAX_CHUNK_BYTES: u64 = 4 << 20;

// The values of `STATE`.
/// This process image has no log yet. Its first record creates one.
const UNSTARTED: u8 = 0;
/// One thread is creating the log, and the others wait.
const STARTING: u8 = 1;
const ON: u8 = 2;
/// Recording could not start, or had to stop. The program goes on without it.
const OFF: u8 = 3;

static STATE: AtomicU8 = AtomicU8::new(UNSTARTED);
/// The log's first page. It is mapped while recording is on.
static LOG_HEADER: AtomicPtr<LogHeader> = AtomicPtr::new(null_mut());

/// A log that has reached this length gets no more chunks. A forked child inherits it.
static MAX_LOG_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);

/// The pthread key whose value is each thread's current chunk, or null. `thread_local!` is not
/// used, because it may call `malloc`.
static CHUNK_KEY: AtomicU32 = AtomicU32::new(NO_KEY);
const NO_KEY: u32 = u32::MAX;
/// glibc keeps the values of this many keys within each thread, and allocates room for later ones.
const KEYS_WITHOUT_MALLOC: u32 = 32;

/// A counter on cache lines of its own, so that writing it does not slow reads of the other
/// statics.
#[repr(align(128))]
struct PaddedCounter(AtomicU64);

/// The sequence number of the next record of any thread.
static NEXT_SEQUENCE: PaddedCounter = PaddedCounter(AtomicU64::new(0));

/// Appends a record to the calling thread's chunk, unless recording is off.
#[inline]
pub(crate) fn record(kind: RecordKind, address: usize, size: usize, align: usize) {
    if STATE.load(Acquire) != ON {
        let is_on = preserving_errno(start_recording);
        if !is_on {
            return;
        }
    }
    let sequence = NEXT_SEQUENCE.0.fetch_add(1, Relaxed);
    // SAFETY: recording has started, so the key is valid. Its value is null or this thread's chunk,
    // whose records follow its header, and the record is written only where there is room.
    unsafe {
        let mut chunk = libc::pthread_getspecific(CHUNK_KEY.load(Relaxed)).cast::<ChunkHeader>();
        if chunk.is_null() || !can_take(&*chunk, sequence) {
            chunk = preserving_errno(|| replace_chunk(chunk, sequence));
            if chunk.is_null() {
                return;
            }
        }
        let record = Record::new(kind, address, size, align, sequence - (*chunk).base_sequence);
        let records = chunk.add(1).cast::<Record>();
        let count = (*chunk).record_count.load(Relaxed);
        records.add(count as usize).write(record);
        // The count rises last, so a kill in between leaves no half-written record.
        (*chunk).record_count.store(count + 1, Release);
    }
}

/// Whether the chunk has room for a record, and can express this sequence number.
#[inline(always)]
fn can_take(chunk: &ChunkHeader, sequence: u64) -> bool {
    chunk.record_count.load(Relaxed) != chunk.record_capacity
        && sequence - chunk.base_sequence <= Record::MAX_RELATIVE_SEQUENCE
}

/// Creates the log, unless another thread has done so or tried. Returns whether recording is on.
fn start_recording() -> bool {
    loop {
        match STATE.compare_exchange(UNSTARTED, STARTING, Acquire, Acquire) {
            Ok(_) => break,
            Err(STARTING) => std::thread::yield_now(),
            Err(state) => return state == ON,
        }
    }
    // A forked child needs its own log, but inherits the key and the fork handler.
    let is_forked_child = CHUNK_KEY.load(Relaxed) != NO_KEY;
    let mut is_on = create_log().is_some();
    if is_on && !is_forked_child {
        is_on = create_chunk_key();
    }
    STATE.store(if is_on { ON } else { OFF }, Release);

    // `pthread_atfork` may call `malloc`, so it comes after the store. While the state was still
    // `STARTING`, that call would wait for ever in the loop above.
    if is_on && !is_forked_child {
        // SAFETY: the handler is a function of this library, which is never unloaded.
        unsafe { libc::pthread_atfork(None, None, Some(reset_in_forked_child)) };
    }
    is_on
}

/// Creates [`CHUNK_KEY`]. Returns whether it can be used without allocating.
fn create_chunk_key() -> bool {
    let mut key = 0;
    // SAFETY: writes only to `key`. The destructor is given an exiting thread's chunk.
    let error = unsafe { libc::pthread_key_create(&mut key, Some(unmap_chunk)) };
    CHUNK_KEY.store(key, Relaxed);
    error == 0 && key < KEYS_WITHOUT_MALLOC
}

/// Creates the log's file, and maps and writes its header. `None` if that fails.
fn create_log() -> Option<()> {
    let path = new_log_path()?;
    if let Some(records) = max_records() {
        MAX_LOG_BYTES.store(records.saturating_mul(size_of::<Record>() as u64), Relaxed);
    }
    let header_bytes = page_size() as u64;
    // SAFETY: the path ends in a zero, and the header fits in its page. `prctl` writes at most the
    // 16 bytes of `program`.
    unsafe {
        let header = map_file(&path, 0, header_bytes)?.cast::<LogHeader>();
        header.write(LogHeader {
            length: header_bytes.into(),
            has_failed: 0.into(),
            program: [0; 16],
            path,
        });
        libc::prctl(libc::PR_GET_NAME, &raw mut (*header).program);
        LOG_HEADER.store(header, Relaxed);
    }
    Some(())
}

/// The number of records after which recording ends, if `WEIR_SPOOL_RECORDS` gives one.
fn max_records() -> Option<u64> {
    // SAFETY: `getenv` returns null, or a string that ends in a zero.
    let text = unsafe { CStr::from_ptr(libc::getenv(c"WEIR_SPOOL_RECORDS".as_ptr()).as_ref()?) };
    text.to_str().ok()?.parse().ok()
}

/// `$WEIR_SPOOL/TIME-PID`, padded with at least one zero. The time has a fixed width, so that names
/// sort in the order in which the logs began. `None` if the variable is unset or too long.
fn new_log_path() -> Option<[u8; PATH_CAPACITY]> {
    let folder = log_folder()?;
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes only to `now`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };

    let mut path = [0; PATH_CAPACITY];
    let mut unwritten = &mut path[..PATH_CAPACITY - 1];
    unwritten.write_all(folder).ok()?;
    write!(unwritten, "/{:012}{:09}-{}", now.tv_sec, now.tv_nsec, std::process::id()).ok()?;
    Some(path)
}

/// The folder for the log, from `WEIR_SPOOL`. But a forked child takes the folder from its parent's
/// log, since a server may have cleared its environment by then, as nginx does for its workers.
fn log_folder() -> Option<&'static [u8]> {
    // SAFETY: the pointer is null, or a mapping that is never removed.
    if let Some(parents_log) = unsafe { LOG_HEADER.load(Relaxed).as_ref() } {
        let last_slash = parents_log.path.iter().rposition(|&byte| byte == b'/')?;
        return Some(&parents_log.path[..last_slash]);
    }
    // SAFETY: `getenv` returns null, or a string that ends in a zero.
    let folder = unsafe { CStr::from_ptr(libc::getenv(c"WEIR_SPOOL".as_ptr()).as_ref()?) };
    Some(folder.to_bytes())
}

/// Gives the calling thread a new chunk in place of `old`. If the log or the disk is full, it
/// stops recording and returns null.
///
/// # Safety
///
/// Recording has started, and `old` is null or the calling thread's chunk.
unsafe fn replace_chunk(old: *mut ChunkHeader, base_sequence: u64) -> *mut ChunkHeader {
    // SAFETY: the log's header is mapped once recording has started, and its path ends in a zero.
    // The new mapping is at least a page long, and so holds a chunk's header.
    unsafe {
        let log = &*LOG_HEADER.load(Relaxed);
        let length = match old.as_ref() {
            Some(old) => (2 * old.length).min(MAX_CHUNK_BYTES),
            None => page_size() as u64,
        };
        unmap_chunk(old.cast());

        let offset = log.length.fetch_add(length, Relaxed);
        let mapping = if offset < MAX_LOG_BYTES.load(Relaxed) {
            map_file(&log.path, offset, length).unwrap_or(null_mut())
        } else {
            null_mut()
        };
        libc::pthread_setspecific(CHUNK_KEY.load(Relaxed), mapping);
        if mapping.is_null() {
            log.has_failed.store(1, Relaxed);
            STATE.store(OFF, Relaxed);
            return null_mut();
        }

        let record_bytes = length - size_of::<ChunkHeader>() as u64;
        let chunk = mapping.cast::<ChunkHeader>();
        chunk.write(ChunkHeader {
            magic: CHUNK_MAGIC,
            length,
            thread_id: libc::syscall(libc::SYS_gettid) as u64,
            base_sequence,
            record_count: 0.into(),
            record_capacity: record_bytes / size_of::<Record>() as u64,
        });
        chunk
    }
}

/// Unmaps a chunk. Its records stay in the file.
///
/// # Safety
///
/// `chunk` is null, or a chunk that this process does not use again.
unsafe extern "C" fn unmap_chunk(chunk: *mut c_void) {
    if chunk.is_null() {
        return;
    }
    // SAFETY: a chunk is a mapping of the length that its header gives.
    unsafe {
        let length = (*chunk.cast::<ChunkHeader>()).length;
        libc::munmap(chunk, length as usize);
    }
}

/// Lets go of the parent's log after a `fork`. The child creates its own when it first allocates.
unsafe extern "C" fn reset_in_forked_child() {
    let key = CHUNK_KEY.load(Relaxed);
    // SAFETY: the key is valid, and the chunk is the parent's to write.
    unsafe {
        unmap_chunk(libc::pthread_getspecific(key));
        libc::pthread_setspecific(key, null_mut());
    }
    STATE.store(UNSTARTED, Relaxed);
}
