//! Taking call stacks, from the tables that compilers write for exceptions. No frame pointer is needed.
//!
//! Nothing here takes a lock or allocates, so a stack can be taken inside the loader, around a
//! `fork` and in a signal handler. libgcc's unwinder cannot promise that: it may call
//! `dl_iterate_phdr`, which takes a lock of the loader, and it has a mutex for registered frames.
//!
//! | File | Job |
//! |---|---|
//! | `reader` | The numbers of DWARF |
//! | `registers` | What differs between processors |
//! | `object`, `finder` | A loaded program or library; which one has an address |
//! | `entry` | Finding a function's entry in an object's `.eh_frame` |
//! | `caller` | Whose code has called the allocator |
//! | `memo` | Remembering what `rules` has worked out |
//! | `rules` | Running that entry, which leads to the caller's registers |

mod caller;
mod entry;
mod finder;
mod memo;
mod object;
mod reader;
mod registers;
mod rules;

pub(crate) use caller::{Caller, caller, prepare_caller};
pub(crate) use finder::use_loader;
pub(crate) use object::Object;

use crate::range::pointer;
use caller::IS_LIBWEIR;
use entry::Entry;
use memo::Key;
use registers::Registers;

/// The most frames of a stack. A deeper one loses its outermost frames.
pub(crate) const MAX_FRAMES: usize = 64;

/// The most frames that a walk visits, counting the allocator's own, which it does not record.
const MAX_STEPS: usize = 2 * MAX_FRAMES;

/// A call stack, innermost frame first. Each address lies in a call instruction, or is that of an
/// instruction which a signal interrupted. It ends early at code that has no unwind table.
#[derive(Clone, Copy)]
pub(crate) struct Stack {
    addresses: [usize; MAX_FRAMES],
    length: usize,
}

impl Stack {
    pub const EMPTY: Self = Self { addresses: [0; _], length: 0 };

    pub fn frames(&self) -> &[usize] {
        &self.addresses[..self.length]
    }

    /// Takes the calling thread's stack, from the caller of the function that has the variable
    /// `local`. In `libweir.so`, it starts at the first frame outside that library.
    #[inline(never)]
    pub fn capture(&mut self, local: &u8) {
        let Some(registers) = Registers::here() else {
            self.length = 0;
            return;
        };
        let boundary = core::ptr::from_ref(local).addr();
        // The stack grows down, so a frame whose stack pointer is at or below `local` is the
        // allocator's.
        let own_library =
            Object::at(registers.pc).filter(|object| IS_LIBWEIR && !object.is_executable());
        self.walk(registers, &|frame| {
            frame.sp() <= boundary || own_library.is_some_and(|own| own.range.has(frame.pc))
        });
    }

    /// Takes the stack of the code that a signal interrupted.
    ///
    /// # Safety
    /// `context` is the third argument of a signal handler that is running on this thread.
    pub unsafe fn capture_at(&mut self, context: *const libc::ucontext_t) {
        // SAFETY: the caller's promise.
        match unsafe { Registers::of_context(context) } {
            Some(registers) => self.walk(registers, &|_| false),
            None => self.length = 0,
        }
    }

    /// Records the frames from the first one that is not left out.
    fn walk(&mut self, mut registers: Registers, is_left_out: &dyn Fn(&Registers) -> bool) {
        self.length = 0;
        let mut object: Option<Object> = None;
        let mut build = None;
        for _ in 0..MAX_STEPS {
            let address = registers.instruction();
            if self.length > 0 || !is_left_out(&registers) {
                self.addresses[self.length] = address;
                self.length += 1;
            }
            if !object.is_some_and(|object| object.range.has(address)) {
                object = Object::at(address);
                build = object.as_ref().and_then(Object::build);
            }
            let Some(object) = &object else { return };
            let key = build.map(|build| Key::new(build, address.wrapping_sub(object.bias)));
            if self.length == MAX_FRAMES || step(object, key, &mut registers).is_none() {
                return;
            }
        }
    }
}

/// Changes a frame's registers to its caller's. With a `key`, the rules are cached in `memo`.
/// `None` at the outermost frame that can be found.
fn step(object: &Object, key: Option<Key>, registers: &mut Registers) -> Option<()> {
    // SAFETY: the frame is on this thread's stack, and its code is in the object.
    if let Some(interrupted) = unsafe { registers.before_signal(object) } {
        *registers = interrupted;
        return Some(());
    }
    // SAFETY: as for an exception, tables that can be read are trusted to describe their code. So
    // their rules lead to words of this thread's stack.
    let load = |address| unsafe { load_from_stack(address) };
    if let Some(plain) = key.and_then(Key::recall) {
        return rules::unwind_plainly(&plain, registers, load);
    }
    let entry = Entry::find(object, object.unwind_index?, registers.instruction())?;
    let row = rules::row_at(&entry, registers.instruction())?;
    if let Some(key) = key
        && let Some(plain) = row.as_plain(&entry)
    {
        key.remember(plain);
    }
    rules::unwind(&entry, &row, registers, load)
}

/// Reads a word of the stack. It refuses an address that is near 0 or unaligned, such as one that
/// was computed from an undefined register, which is set to 0.
///
/// # Safety
/// A plausible address is readable.
unsafe fn load_from_stack(address: usize) -> Option<usize> {
    const LOWEST: usize = 4096;
    let is_plausible = address as isize >= LOWEST as isize && address.is_multiple_of(8);
    // SAFETY: the caller's promise.
    is_plausible.then(|| unsafe { pointer::<usize>(address).read_volatile() })
}

#[cfg(test)]
mod mutation_tests;
#[cfg(test)]
mod tests;
