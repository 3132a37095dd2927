//! C++'s `operator new` and `operator delete`, under their mangled names.
//!
//! A program may replace any of the twenty forms, and the standard says which other form each of
//! the rest then calls. For example, `new[]` calls `new`, and a sized `delete` calls the plain one.
//! So only four forms here use the heap. The others call the form that the loader has chosen, which
//! is the program's if it has one.
//!
//! Rust can neither throw nor catch a C++ exception. Where one is needed, the call goes on to the
//! C++ library's own operator, which runs the new-handler and tries `malloc` again.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use weir_alloc::raw;

use crate::c::{MIN_ALIGN, allocate_from, release};

/// A form of `new`. It takes a size and then at most two more words, and ignores spare ones.
type New = unsafe extern "C-unwind" fn(usize, usize, usize) -> *mut u8;
/// A form of `delete`. It takes a block and an alignment, which the plain forms ignore.
type Delete = unsafe extern "C" fn(*mut u8, usize);

/// The forms that other forms call, as the loader has resolved their names.
#[repr(C)]
struct Operators {
    new: New,
    new_array: New,
    aligned_new: New,
    aligned_new_array: New,
    delete: Delete,
    delete_array: Delete,
    aligned_delete: Delete,
    aligned_delete_array: Delete,
}

// This is assembly because the compiler would take each name to mean this library's own function.
std::arch::global_asm!(
    ".pushsection .data.rel.ro.weir_operators,\"aw\"",
    ".balign 8",
    ".globl weir_resolved_operators",
    ".hidden weir_resolved_operators",
    "weir_resolved_operators:",
    ".quad _Znwm, _Znam, _ZnwmSt11align_val_t, _ZnamSt11align_val_t",
    ".quad _ZdlPv, _ZdaPv, _ZdlPvSt11align_val_t, _ZdaPvSt11align_val_t",
    ".popsection",
);

unsafe extern "C" {
    #[link_name = "weir_resolved_operators"]
    safe static RESOLVED: Operators;
    /// The linker defines this at the start of the library.
    safe static __ehdr_start: u8;
}

/// Whether an operator is this library's own. Its code lies between its start and its data.
#[inline(always)]
fn is_own(operator: New) -> bool {
    let library = (&raw const __ehdr_start).addr()..(&raw const RESOLVED).addr();
    library.contains(&(operator as usize))
}

/// Calls the C++ library's operator of this name, which ends in a zero.
#[cold]
fn call_library(name: &'static str, size: usize, second: usize, third: usize) -> Option<*mut u8> {
    let name = CStr::from_bytes_with_nul(name.as_bytes()).ok()?;
    // SAFETY: the names end in zeros, and nothing is loaded. A symbol of this name is an operator,
    // and these are its caller's arguments.
    unsafe {
        let mut symbol = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        // A C program may have loaded the C++ library privately, for a plug-in.
        for file in [c"libstdc++.so.6", c"libc++abi.so.1", c"libc++.so.1"] {
            if !symbol.is_null() {
                break;
            }
            let library = libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            if !library.is_null() {
                symbol = libc::dlsym(library, name.as_ptr());
            }
        }
        let operator = std::mem::transmute::<*mut c_void, Option<New>>(symbol)?;
        Some(operator(size, second, third))
    }
}

/// Allocates a block, or has the C++ library's operator of this name handle the refusal.
#[cold]
#[inline(never)]
fn allocate_or_throw(name: &'static str, size: usize, align: usize) -> *mut u8 {
    let block = allocate_from(raw::alloc, size, align);
    if !block.is_null() {
        return block;
    }
    call_library(name, size, align, 0).unwrap_or_else(|| std::process::abort())
}

/// `operator new(size_t)`
#[unsafe(no_mangle)]
extern "C-unwind" fn _Znwm(size: usize) -> *mut u8 {
    raw::malloc_from_cache(size).unwrap_or_else(|| allocate_or_throw("_Znwm\0", size, MIN_ALIGN))
}

/// `operator new(size_t, align_val_t)`
#[unsafe(no_mangle)]
extern "C-unwind" fn _ZnwmSt11align_val_t(size: usize, align: usize) -> *mut u8 {
    allocate_or_throw("_ZnwmSt11align_val_t\0", size, align)
}

/// `operator new[](size_t)`
#[unsafe(no_mangle)]
extern "C-unwind" fn _Znam(size: usize) -> *mut u8 {
    // SAFETY: any size is valid.
    unsafe { (RESOLVED.new)(size, 0, 0) }
}

/// `operator new[](size_t, align_val_t)`
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn _ZnamSt11align_val_t(size: usize, align: usize) -> *mut u8 {
    // SAFETY: the two contracts are the same.
    unsafe { (RESOLVED.aligned_new)(size, align, 0) }
}

/// Defines the `nothrow` forms of `new`. Each stands for a call of the first form that it lists, and
/// that one for a call of the next. If any of those is the program's, it may throw, and so only the
/// C++ library can make the call.
macro_rules! nothrow_forms {
    ($($name:ident($second:ident): aligned to $align:expr, through $($form:ident),+;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(size: usize, $second: usize, third: usize) -> *mut u8 {
            let is_default = $(is_own(RESOLVED.$form))&&+;
            let block = if is_default { allocate_from(raw::alloc, size, $align) } else { null_mut() };
            if !block.is_null() {
                return block;
            }
            let from_library = call_library(concat!(stringify!($name), "\0"), size, $second, third);
            match from_library {
                Some(block) => block,
                None if is_default => null_mut(),
                // SAFETY: these are the caller's arguments. With no C++ library, nothing throws.
                None => unsafe { [$(RESOLVED.$form),+][0](size, $second, 0) },
            }
        }
    )*};
}

nothrow_forms! {
    _ZnwmRKSt9nothrow_t(tag): aligned to MIN_ALIGN, through new;
    _ZnamRKSt9nothrow_t(tag): aligned to MIN_ALIGN, through new_array, new;
    _ZnwmSt11align_val_tRKSt9nothrow_t(align): aligned to align, through aligned_new;
    _ZnamSt11align_val_tRKSt9nothrow_t(align):
        aligned to align, through aligned_new_array, aligned_new;
}

// `operator delete(void *)` and `operator delete(void *, align_val_t)`.
export! {
    _ZdlPv, _ZdlPvSt11align_val_t = release(block: *mut u8);
}

/// Defines forms of `delete` that call another form, and pass on only the block and its alignment.
macro_rules! forwarding_forms {
    ($($name:ident($($parameter:ident),*) calls $form:ident($align:expr);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(block: *mut u8 $(, $parameter: usize)*) {
            // SAFETY: the two contracts are the same.
            unsafe { (RESOLVED.$form)(block, $align) }
        }
    )*};
}

// In these names, `dl` is `delete` and `da` is `delete[]`.
forwarding_forms! {
    _ZdaPv() calls delete(0);
    _ZdlPvm(_size) calls delete(0);
    _ZdaPvm(_size) calls delete_array(0);
    _ZdlPvRKSt9nothrow_t(_tag) calls delete(0);
    _ZdaPvRKSt9nothrow_t(_tag) calls delete_array(0);
    _ZdaPvSt11align_val_t(align) calls aligned_delete(align);
    _ZdlPvmSt11align_val_t(_size, align) calls aligned_delete(align);
    _ZdaPvmSt11align_val_t(_size, align) calls aligned_delete_array(align);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(align, _tag) calls aligned_delete(align);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(align, _tag) calls aligned_delete_array(align);
}
