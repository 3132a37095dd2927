//! C++'s `new` and `delete`, under their mangled names.
//!
//! When memory is refused, the call goes on to the C++ library's own operator. That one runs the
//! new-handler, tries `malloc` again, and throws `bad_alloc` or catches it, as the form demands.

use std::ffi::{CStr, c_void};

use weir_alloc::raw;

use crate::c::{frees, layout};

/// Every form takes a size and then at most two more words.
type Operator = unsafe extern "C-unwind" fn(usize, usize, usize) -> *mut u8;

fn library_operator(name: &CStr) -> Option<Operator> {
    // SAFETY: the names end in zeros, nothing is loaded, and a symbol of this name is an operator.
    unsafe {
        // A C program may have loaded the C++ library privately, for a plug-in.
        let private = [c"libstdc++.so.6", c"libc++abi.so.1", c"libc++.so.1"]
            .into_iter()
            .map(|file| libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD))
            .filter(|handle| !handle.is_null());
        let mut symbols =
            [libc::RTLD_NEXT].into_iter().chain(private).map(|it| libc::dlsym(it, name.as_ptr()));
        symbols
            .find(|symbol| !symbol.is_null())
            .map(|symbol| std::mem::transmute::<*mut c_void, Operator>(symbol))
    }
}

#[cold]
#[inline(never)]
fn new_slowly(name: &'static str, words: [usize; 3], align: usize) -> *mut u8 {
    if let Some(block) = layout(words[0], align).map(raw::alloc).filter(|block| !block.is_null()) {
        return block;
    }
    match CStr::from_bytes_with_nul(name.as_bytes()).ok().and_then(library_operator) {
        // SAFETY: these are the caller's own arguments, and spare ones are ignored.
        Some(operator) => unsafe { operator(words[0], words[1], words[2]) },
        None if name.contains("nothrow") => std::ptr::null_mut(),
        None => std::process::abort(),
    }
}

macro_rules! news {
    ($($plain:ident),*; $($aligned:ident),*) => {
        $(#[unsafe(no_mangle)]
        extern "C-unwind" fn $plain(size: usize, tag: usize) -> *mut u8 {
            raw::malloc(size, || new_slowly(concat!(stringify!($plain), "\0"), [size, tag, 0], 1))
        })*
        $(#[unsafe(no_mangle)]
        extern "C-unwind" fn $aligned(size: usize, align: usize, tag: usize) -> *mut u8 {
            new_slowly(concat!(stringify!($aligned), "\0"), [size, align, tag], align)
        })*
    };
}

news! {
    _Znwm, _Znam, _ZnwmRKSt9nothrow_t, _ZnamRKSt9nothrow_t;
    _ZnwmSt11align_val_t, _ZnamSt11align_val_t,
    _ZnwmSt11align_val_tRKSt9nothrow_t, _ZnamSt11align_val_tRKSt9nothrow_t
}

frees! {
    _ZdlPv();
    _ZdaPv();
    _ZdlPvm(usize);
    _ZdaPvm(usize);
    _ZdlPvRKSt9nothrow_t(usize);
    _ZdaPvRKSt9nothrow_t(usize);
    _ZdlPvSt11align_val_t(usize);
    _ZdaPvSt11align_val_t(usize);
    _ZdlPvmSt11align_val_t(usize, usize);
    _ZdaPvmSt11align_val_t(usize, usize);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(usize, usize);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(usize, usize);
}
