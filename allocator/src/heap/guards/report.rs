//! The report of a fault in a guarded block. All of it may run in a signal handler.

use core::fmt;

use super::slots::{Event, Slot};
use crate::os::{self, warn};
use crate::range::Range;
use crate::sync::Lock;
use crate::unwind::{Object, Stack};

#[derive(Clone, Copy)]
pub(super) enum Fault {
    OutOfBounds,
    /// A write beside the block, within its pages, which its free has found.
    EarlierWrite,
    UseAfterFree,
    DoubleFree,
    InvalidPointer,
}

/// The address of the latest fault that was reported. While one thread writes a report, the lock
/// keeps another with a fault from ending the process.
static LATEST: Lock<usize> = Lock::new(0);

/// In the child of a `fork`, frees the lock from a thread that was writing a report, and is not there.
pub(in crate::heap) fn forget_report_in_child() {
    if LATEST.is_held() {
        // SAFETY: the child has one thread, which is forking and not writing a report.
        unsafe { LATEST.reset_in_child() };
        *LATEST.lock() = 0;
    }
}

/// Reports a fault in a call of the allocator, and aborts. The call's stack starts at the caller of
/// the function that has `local`.
#[cold]
#[inline(never)]
pub(super) fn stop_at_call(fault: Fault, address: usize, slot: Slot, local: &u8) -> ! {
    let turn = LATEST.lock();
    write(fault, address, slot, &Event::now(local));
    drop(turn);
    std::process::abort()
}

/// Reports a touch of a closed page, unless that has just been done: the signal can come to weir
/// again, through a handler of the program's.
///
/// # Safety
/// `context` is the third argument of a signal handler that is running on this thread.
#[inline(never)]
pub(super) unsafe fn report_touch(address: usize, slot: Slot, context: *const libc::ucontext_t) {
    let mut latest = LATEST.lock();
    if *latest == address {
        return;
    }
    *latest = address;
    let mut touch = Event { thread_id: os::thread_id(), stack: Stack::EMPTY };
    // SAFETY: the caller's promise.
    unsafe { touch.stack.capture_at(context) };
    let fault = if slot.is_live() { Fault::OutOfBounds } else { Fault::UseAfterFree };
    write(fault, address, slot, &touch);
}

#[inline(never)]
fn write(fault: Fault, address: usize, slot: Slot, found: &Event) {
    let block = slot.block();
    let name = match fault {
        Fault::OutOfBounds | Fault::EarlierWrite if address < block.base => "underrun",
        Fault::OutOfBounds | Fault::EarlierWrite => "overrun",
        Fault::UseAfterFree => "use after free",
        Fault::DoubleFree => "double free",
        Fault::InvalidPointer => "invalid pointer",
    };
    warn(format_args!("{name} at {address:#x}, {}", place(address, block)));
    match fault {
        Fault::EarlierWrite => write_event("found when the block was freed", found),
        _ => write_event("caused", found),
    }
    write_event("allocated", &slot.allocation());
    if let Some(free) = slot.free() {
        write_event("freed", &free);
    }
}

fn place(address: usize, block: Range) -> impl fmt::Display {
    let offset = address.wrapping_sub(block.base).cast_signed();
    let size = block.size();
    fmt::from_fn(move |out| write!(out, "offset {offset} in a block of {size} bytes"))
}

fn write_event(what: &str, event: &Event) {
    warn(format_args!("{what} by thread {}:", event.thread_id));
    for (number, &address) in event.stack.frames().iter().enumerate() {
        write_frame(number, address);
    }
}

/// Writes the file that has the code, and the address within it that `addr2line` takes.
fn write_frame(number: usize, address: usize) {
    let Some(object) = Object::at(address) else {
        return warn(format_args!("  #{number} {address:#x}"));
    };
    let write_with = |path: &[u8]| {
        let path = path.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        warn(format_args!("  #{number} {path}+{:#x}", address.wrapping_sub(object.bias)));
    };
    // The loader's name for the file may be relative, or be that of a script.
    let mut is_written = false;
    os::with_path_at(address, |path| {
        write_with(path);
        is_written = true;
    });
    if !is_written {
        write_with(object.name());
    }
}
