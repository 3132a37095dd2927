//! `weir_point`: an allocation point of any class, with the slow paths of the header's inline
//! functions, allocation in one step, and frames.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::NonNull;

use weir_alloc::classes::{Ams, Mbr, Mfs, Msc, Mvff, Mvt};
use weir_alloc::collect::{Rank, RankBuffer};
use weir_alloc::pool::Frame;
use weir_alloc::raw::InlineHead;
use weir_alloc::{AllocationPoint, Error};

use super::failure::{Failure, or_null, or_report};
use super::format::CFormat;
use super::handle::{self, Dependent};
use super::pool::{AnyPool, NOT_MANUAL, NULL_POOL, PoolHandle, unaligned};

const NULL_POINT: Failure = Failure::Invalid("the point is NULL");
const NO_FRAMES: Failure = Failure::Invalid("only the class mbr has frames");

/// It has cache lines of its own, so that threads do not slow each other down.
#[repr(C, align(128))]
pub(super) struct PointHandle {
    /// It comes first, since C reads its start as `struct weir_point`.
    head: InlineHead,
    /// A collector on another thread may be reading `head`, so the handle is never borrowed mutably.
    class: UnsafeCell<ManuallyDrop<AnyPoint>>,
    _dependent: Dependent,
}

/// A point of any class. `repr(u8)` gives it a plain discriminant, so finding the class is one
/// load.
#[repr(u8)]
#[expect(clippy::large_enum_variant, reason = "there is one for each point, and it is on the heap")]
pub(super) enum AnyPoint {
    Msc(AllocationPoint<'static, Msc>),
    Mfs(AllocationPoint<'static, Mfs>),
    Mvff(AllocationPoint<'static, Mvff>),
    Mvt(AllocationPoint<'static, Mvt>),
    Mbr(AllocationPoint<'static, Mbr>),
    Ams(AllocationPoint<'static, Ams<CFormat>>),
}

/// Evaluates an expression on the point, whatever its class; or a second one if that is `ams`.
macro_rules! with_point {
    ($any:expr, $point:ident => $manual:expr, $ams:pat => $collected:expr) => {
        match $any {
            AnyPoint::Msc($point) => $manual,
            AnyPoint::Mfs($point) => $manual,
            AnyPoint::Mvff($point) => $manual,
            AnyPoint::Mvt($point) => $manual,
            AnyPoint::Mbr($point) => $manual,
            AnyPoint::Ams($ams) => $collected,
        }
    };
    ($any:expr, $point:ident => $work:expr) => {
        with_point!($any, $point => $work, $point => $work)
    };
}

impl PointHandle {
    pub fn create(pool: &'static PoolHandle, point: AnyPoint) -> Result<NonNull<Self>, Error> {
        // The memory is taken first, since a handle that is dropped does not drop its point.
        let place = handle::create(MaybeUninit::<Self>::uninit())?.cast::<Self>();
        // SAFETY: the memory is new. The head and the point stay there until that is dropped.
        unsafe {
            place.write(Self {
                head: InlineHead::unused(),
                class: UnsafeCell::new(ManuallyDrop::new(point)),
                _dependent: pool.points_and_roots.add(),
            });
            let handle = place.as_ref();
            with_point!(handle.class(), point => point.move_into(&handle.head));
        }
        Ok(place)
    }

    /// # Safety
    /// No other thread is using the point, and the result is its only borrow.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "the caller vouches for it")]
    unsafe fn class(&self) -> &mut AnyPoint {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.class.get() }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_point_create(pool: Option<&'static PoolHandle>) -> *mut PointHandle {
    or_null(|| {
        let handle = pool.ok_or(NULL_POOL)?;
        let point = match &handle.class {
            AnyPool::Msc(pool) => AnyPoint::Msc(pool.allocation_point()?),
            AnyPool::Mfs(pool) => AnyPoint::Mfs(pool.allocation_point()?),
            AnyPool::Mvff(pool) => AnyPoint::Mvff(pool.allocation_point()?),
            AnyPool::Mvt(pool, _) => AnyPoint::Mvt(pool.allocation_point()?),
            AnyPool::Mbr(pool, _) => AnyPoint::Mbr(pool.allocation_point()?),
            AnyPool::Ams(pool, _) => {
                // SAFETY: the header passes the guarantees on to the program.
                AnyPoint::Ams(unsafe { pool.object_point(RankBuffer(Rank::Exact)) }?)
            }
        };
        Ok(PointHandle::create(handle, point)?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_point_destroy(point: Option<NonNull<PointHandle>>) {
    let Some(place) = point else { return };
    // SAFETY: the caller gives up the handle. The point uses the head, and so is dropped first.
    unsafe {
        let handle = place.as_ref();
        with_point!(handle.class(), point => point.cancel_for_header(&handle.head));
        std::ptr::drop_in_place(handle.class());
        handle::destroy(place);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_reserve_slow_(handle: &PointHandle, size: usize) -> *mut u8 {
    or_null(|| {
        let layout = unaligned(size)?;
        // SAFETY: the point is this thread's and has moved into this head. C reserves in no other
        // way, and cannot detach it.
        let block = unsafe {
            with_point!(handle.class(), point => point.reserve_for_header(&handle.head, layout))
        };
        Ok(block?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_commit_slow_(handle: &PointHandle, block: *mut u8, size: usize) -> c_int {
    // SAFETY: the point is this thread's, and the block is the one that it has reserved.
    let has_succeeded = unsafe {
        with_point!(handle.class(), point => point.commit_for_header(&handle.head, block.addr(), size))
    };
    has_succeeded.into()
}

/// The layout of a request, in which an alignment of 0 means the pool's own.
#[inline(always)]
fn aligned(size: usize, alignment: usize) -> Result<Layout, Failure<'static>> {
    let alignment = alignment.max(1);
    Layout::from_size_align(size, alignment).map_err(|_| {
        if alignment.is_power_of_two() {
            Error::System.into()
        } else {
            Failure::Invalid("the alignment is not a power of two")
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_point_alloc(
    point: Option<&PointHandle>,
    size: usize,
    alignment: usize,
) -> *mut u8 {
    or_null(|| {
        let handle = point.ok_or(NULL_POINT)?;
        let layout = aligned(size, alignment)?;
        // SAFETY: the point is this thread's.
        let any = unsafe { handle.class() };
        with_point!(any, point => Ok(point.alloc(layout)?), _ => Err(NOT_MANUAL))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_point_free(
    point: Option<&PointHandle>,
    block: Option<NonNull<u8>>,
    size: usize,
    alignment: usize,
) {
    let Some(block) = block else { return };
    // SAFETY: the point is this thread's, and the caller gives up a block of its pool.
    or_report("weir_point_free", || unsafe {
        let handle = point.ok_or(NULL_POINT)?;
        let layout = aligned(size, alignment)
            .map_err(|_| Failure::Invalid("no block has that size and alignment"))?;
        with_point!(handle.class(), point => point.free(block, layout), _ => return Err(NOT_MANUAL));
        Ok(())
    });
}

/// `weir_frame`: room for a [`Frame`], which C only keeps and hands back.
#[repr(C)]
struct FrameValue([MaybeUninit<usize>; 2]);

const _: () = assert!(size_of::<Frame>() <= size_of::<FrameValue>());
const _: () = assert!(align_of::<Frame>() <= align_of::<FrameValue>());

/// The point, if its class has frames.
///
/// # Safety
/// As for [`PointHandle::class`].
#[expect(clippy::mut_from_ref, reason = "the caller vouches for it")]
unsafe fn with_frames(
    point: Option<&PointHandle>,
) -> Result<&mut AllocationPoint<'static, Mbr>, Failure<'static>> {
    // SAFETY: the caller's promise.
    match unsafe { point.ok_or(NULL_POINT)?.class() } {
        AnyPoint::Mbr(point) => Ok(point),
        _ => Err(NO_FRAMES),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_frame_push(point: Option<&PointHandle>) -> FrameValue {
    let mut value = FrameValue([MaybeUninit::zeroed(); 2]);
    // SAFETY: the point is this thread's, and the value has room for a frame.
    or_report("weir_frame_push", || unsafe {
        let frame = with_frames(point)?.push_frame();
        (&raw mut value).cast::<Frame>().write(frame);
        Ok(())
    });
    value
}

#[unsafe(no_mangle)]
unsafe extern "C" fn weir_frame_pop(point: Option<&PointHandle>, value: FrameValue) {
    // SAFETY: the point is this thread's, the frame is from it, and the caller gives up its blocks.
    or_report("weir_frame_pop", || unsafe {
        let point = with_frames(point)?;
        point.pop_frame((&raw const value).cast::<Frame>().read());
        Ok(())
    });
}
