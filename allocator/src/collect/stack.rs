//! Where the calling thread's stack is, so that it can be scanned as a root. Stacks grow down.

use crate::{Error, Range, os};

/// An address below all that the caller and its callers have on the stack.
#[inline(never)]
pub(super) fn stack_pointer() -> usize {
    let local = 0usize;
    core::hint::black_box(&raw const local).expose_provenance()
}

/// All the addresses that the calling thread's stack can take. The lower ones may not be mapped yet.
pub(crate) fn stack_bounds() -> Result<Range, Error> {
    let mut stack = reported_bounds()?;
    // The main thread's stack grows on demand. glibc reports how far it may grow, but musl reports
    // only the part that is mapped so far.
    let is_main_thread = os::thread_id().cast_unsigned() == std::process::id();
    if cfg!(target_env = "musl") && is_main_thread {
        stack.base = stack.base.min(stack.limit.saturating_sub(main_stack_size_limit()?));
    }
    Ok(stack)
}

/// The calling thread's stack, as the C library reports it.
fn reported_bounds() -> Result<Range, Error> {
    let mut lowest = core::ptr::null_mut();
    let mut size = 0;
    // SAFETY: each call writes only to what it is given, and all zeros is valid for the attributes.
    unsafe {
        let mut attributes = core::mem::zeroed();
        if libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) != 0 {
            return Err(Error::System);
        }
        libc::pthread_attr_getstack(&attributes, &mut lowest, &mut size);
        libc::pthread_attr_destroy(&mut attributes);
    }
    Ok(Range::at(lowest.expose_provenance(), size))
}

/// What `ulimit -s` sets, in bytes. It is `usize::MAX` if there is no limit.
fn main_stack_size_limit() -> Result<usize, Error> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call writes only to `limit`.
    if unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) } != 0 {
        return Err(Error::System);
    }
    Ok(limit.rlim_cur as usize)
}

/// The main thread's stack may grow after the thread is registered. This is a doctest because only
/// those run on a main thread.
///
/// ```
/// use weir_alloc::collect::{Format, Rank, RankBuffer, Stack};
/// use weir_alloc::{Arena, Pool, classes::Ams, params::Config};
///
/// struct SizeOnly;
///
/// // SAFETY: an object's first word is its size, and it has no references.
/// unsafe impl Format for SizeOnly {
///     unsafe fn skip(object: *mut u8) -> usize {
///         unsafe { object.cast::<usize>().read() }
///     }
///     unsafe fn scan(_: *mut u8, _: impl FnMut(*mut *mut u8)) {}
///     unsafe fn pad(start: *mut u8, size: usize) {
///         unsafe { start.cast::<usize>().write(size) }
///     }
/// }
///
/// #[inline(never)]
/// fn collect_under_a_large_frame(pool: &Pool<Ams<SizeOnly>>) {
///     let mut frame = [0u8; 1 << 20];
///     std::hint::black_box(&mut frame);
///     pool.collect();
///     std::hint::black_box(&mut frame);
/// }
///
/// let arena = Arena::new(&Config::new());
/// let pool = Pool::<Ams<SizeOnly>>::new(&arena, &Config::new())?;
/// let _thread = pool.register_thread(Stack::Scanned)?;
/// // SAFETY: the only thread is registered, and commits nothing.
/// let mut point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }?;
/// // A pool with no memory would skip the collection.
/// drop(point.reserve(std::alloc::Layout::new::<usize>())?);
/// collect_under_a_large_frame(&pool);
/// assert_eq!(pool.collections().count, 1);
/// # Ok::<(), weir_alloc::Error>(())
/// ```
#[cfg(doctest)]
struct MainStackMayGrow;
