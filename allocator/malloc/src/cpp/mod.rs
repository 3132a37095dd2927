//! C++'s `operator new` and `operator delete`, under their mangled names.
//!
//! A *form* is one overload of either: for an object or an array, and aligned, sized or `nothrow`.
//! A program may replace any of the twenty forms, in its executable or in a shared library, and the
//! standard says which other form each of the rest then calls. So each form here tests one bit, which
//! says that no replacement concerns it, and then takes the heap's fast path.
//!
//! Rust can neither throw nor catch a C++ exception. Where one is needed, the call goes on to the
//! C++ runtime's own operator, which runs the new-handler and tries `malloc` again.

mod forms;
mod objects;
mod routes;

use std::ptr::{null_mut, with_exposed_provenance};

use weir_alloc::raw;

use crate::c::{MIN_ALIGN, allocate_from, release};
use forms::Form;
use routes::Route;

/// Any form of `new`. It takes a size and then at most two more words, and ignores spare ones.
type New = unsafe extern "C-unwind" fn(usize, usize, usize) -> *mut u8;
/// Any form of `delete`, in the same way.
type Delete = unsafe extern "C" fn(*mut u8, usize, usize);

/// # Safety
/// The address is that of a form of `new` which takes these arguments.
unsafe fn call_new(address: usize, size: usize, second: usize, third: usize) -> *mut u8 {
    let code = with_exposed_provenance::<()>(address);
    // SAFETY: the caller's promise.
    unsafe { std::mem::transmute::<*const (), New>(code)(size, second, third) }
}

/// # Safety
/// The address is that of a form of `delete` which takes these arguments.
unsafe fn call_delete(address: usize, block: *mut u8, second: usize, third: usize) {
    let code = with_exposed_provenance::<()>(address);
    // SAFETY: the caller's promise.
    unsafe { std::mem::transmute::<*const (), Delete>(code)(block, second, third) }
}

/// All of `new` beyond the fast path. The operator's own arguments come first, so that they stay in
/// their registers.
///
/// # Safety
/// The first three arguments are those of a call of this form, which asks for this alignment.
#[cold]
#[inline(never)]
unsafe extern "C-unwind" fn new_slowly(
    size: usize,
    second: usize,
    third: usize,
    align: usize,
    form: Form,
) -> *mut u8 {
    // SAFETY: the caller's promise; and a route says which arguments its function takes.
    unsafe {
        match routes::route(form) {
            Route::SameForm(address) => return call_new(address, size, second, third),
            // The simpler form that this one calls takes the size, and at most the alignment.
            Route::Callee(address) => return call_new(address, size, align, 0),
            Route::Heap => {}
        }
        let block = allocate_from(raw::malloc, size, align);
        if !block.is_null() {
            return block;
        }
        match routes::runtime_definition(form) {
            Some(address) => call_new(address, size, second, third),
            None if form.is_nothrow_new() => null_mut(),
            None => std::process::abort(),
        }
    }
}

/// All of `delete` beyond the fast path.
///
/// # Safety
/// As for [`new_slowly`].
#[cold]
#[inline(never)]
unsafe extern "C" fn delete_slowly(
    block: *mut u8,
    second: usize,
    third: usize,
    align: usize,
    form: Form,
) {
    // SAFETY: the caller's promise; and a route says which arguments its function takes.
    unsafe {
        match routes::route(form) {
            Route::SameForm(address) => call_delete(address, block, second, third),
            Route::Callee(address) => call_delete(address, block, align, 0),
            Route::Heap => release(block),
        }
    }
}

/// Gives the value, or the default if there is none.
macro_rules! or_default {
    ($default:expr) => {
        $default
    };
    ($default:expr, $value:expr) => {
        $value
    };
}

/// Exports forms of `new`. Each row names the parameters after the size, and then the alignment.
macro_rules! export_new {
    ($($form:ident = $name:ident($($second:ident $(, $third:ident)?)?), $align:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(
            size: usize $(, $second: usize $(, $third: usize)?)?
        ) -> *mut u8 {
            let align: usize = $align;
            if routes::is_known_to_use_heap(Form::$form)
                && align <= MIN_ALIGN
                && let Some(block) = raw::malloc_from_cache(size)
            {
                return block;
            }
            let second = or_default!(0 $(, $second)?);
            let third = or_default!(0 $($(, $third)?)?);
            // SAFETY: these are the caller's arguments.
            unsafe { new_slowly(size, second, third, align, Form::$form) }
        }
    )*};
}

/// Exports forms of `delete`. Each row names the parameters after the block, and then the alignment.
macro_rules! export_delete {
    ($($form:ident = $name:ident($($second:ident $(, $third:ident)?)?), $align:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(block: *mut u8 $(, $second: usize $(, $third: usize)?)?) {
            if routes::is_known_to_use_heap(Form::$form) {
                // SAFETY: the two contracts are the same.
                return unsafe { release(block) };
            }
            let second = or_default!(0 $(, $second)?);
            let third = or_default!(0 $($(, $third)?)?);
            // SAFETY: these are the caller's arguments.
            unsafe { delete_slowly(block, second, third, $align, Form::$form) }
        }
    )*};
}

// A parameter named `tag` is the reference to `std::nothrow`, which only selects the overload.
export_new! {
    New = _Znwm(), MIN_ALIGN;
    NewArray = _Znam(), MIN_ALIGN;
    NewNothrow = _ZnwmRKSt9nothrow_t(tag), MIN_ALIGN;
    NewArrayNothrow = _ZnamRKSt9nothrow_t(tag), MIN_ALIGN;
    AlignedNew = _ZnwmSt11align_val_t(align), align;
    AlignedNewArray = _ZnamSt11align_val_t(align), align;
    AlignedNewNothrow = _ZnwmSt11align_val_tRKSt9nothrow_t(align, tag), align;
    AlignedNewArrayNothrow = _ZnamSt11align_val_tRKSt9nothrow_t(align, tag), align;
}

export_delete! {
    Delete = _ZdlPv(), MIN_ALIGN;
    DeleteArray = _ZdaPv(), MIN_ALIGN;
    DeleteSized = _ZdlPvm(size), MIN_ALIGN;
    DeleteArraySized = _ZdaPvm(size), MIN_ALIGN;
    DeleteNothrow = _ZdlPvRKSt9nothrow_t(tag), MIN_ALIGN;
    DeleteArrayNothrow = _ZdaPvRKSt9nothrow_t(tag), MIN_ALIGN;
    AlignedDelete = _ZdlPvSt11align_val_t(align), align;
    AlignedDeleteArray = _ZdaPvSt11align_val_t(align), align;
    AlignedDeleteSized = _ZdlPvmSt11align_val_t(size, align), align;
    AlignedDeleteArraySized = _ZdaPvmSt11align_val_t(size, align), align;
    AlignedDeleteNothrow = _ZdlPvSt11align_val_tRKSt9nothrow_t(align, tag), align;
    AlignedDeleteArrayNothrow = _ZdaPvSt11align_val_tRKSt9nothrow_t(align, tag), align;
}
