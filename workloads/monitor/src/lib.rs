//! The library that weir preloads in front of an allocator, in a command's one untimed run.
//!
//! It counts each allocation and passes the call on to the next library. It also writes down which
//! library that is. Frees do not pass through it. Each function has the contract of the C or C++
//! function of the same name.

mod report;

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

type Block = *mut c_void;

/// The function that the program would have called without this library.
struct Next {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Next {
    const fn named(name: &'static CStr) -> Self {
        Self { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    /// The function's address, or null if no later library has it.
    fn address(&self) -> *mut c_void {
        let known = self.address.load(Relaxed);
        if !known.is_null() {
            return known;
        }
        // SAFETY: the name ends in a zero.
        let found = unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) };
        self.address.store(found, Relaxed);
        found
    }
}

/// Defines a function of the C library that counts the call and passes it on.
macro_rules! counted {
    ($name:ident, $symbol:literal, ($($argument:ident: $type:ty),*) -> $result:ty) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            static NEXT: Next = Next::named($symbol);
            type Signature = unsafe extern "C" fn($($type),*) -> $result;
            report::count_call();
            // SAFETY: the C library has this function, so the address is not null. It has this
            // signature, and the caller's arguments are fit for it.
            unsafe { std::mem::transmute::<*mut c_void, Signature>(NEXT.address())($($argument),*) }
        }
    };
}

counted!(malloc, c"malloc", (size: usize) -> Block);
counted!(calloc, c"calloc", (count: usize, size: usize) -> Block);
counted!(realloc, c"realloc", (old: Block, size: usize) -> Block);
counted!(memalign, c"memalign", (align: usize, size: usize) -> Block);
counted!(aligned_alloc, c"aligned_alloc", (align: usize, size: usize) -> Block);
counted!(posix_memalign, c"posix_memalign", (out: *mut Block, align: usize, size: usize) -> c_int);

/// C++'s `operator new`, which most allocators serve without a call of `malloc`.
#[unsafe(export_name = "_Znwm")]
extern "C-unwind" fn operator_new(size: usize) -> Block {
    static NEXT: Next = Next::named(c"_Znwm");
    pass_on_new(&NEXT, size)
}

/// C++'s `operator new[]`.
#[unsafe(export_name = "_Znam")]
extern "C-unwind" fn operator_new_array(size: usize) -> Block {
    static NEXT: Next = Next::named(c"_Znam");
    pass_on_new(&NEXT, size)
}

/// Calls the next library's `operator new`, and sees that the allocation is counted once.
fn pass_on_new(next: &Next, size: usize) -> Block {
    type Signature = extern "C-unwind" fn(usize) -> Block;
    if next.address().is_null() {
        // A plug-in can load the C++ library privately, where `dlsym` does not look. There is then
        // no `new` to pass the call to, so use a substitute.
        next.address.store(new_from_malloc as *mut c_void, Relaxed);
    }
    // SAFETY: the address is that of an `operator new` that takes only a size.
    let function = unsafe { std::mem::transmute::<*mut c_void, Signature>(next.address()) };
    let calls_before = report::calls_on_this_processor();
    let block = function(size);
    // The C++ library's own `new` calls `malloc`, which has then counted this allocation.
    if report::calls_on_this_processor() == calls_before {
        report::count_call();
    }
    block
}

/// Does what the C++ library's `operator new` does, but aborts where that would throw.
extern "C-unwind" fn new_from_malloc(size: usize) -> Block {
    // SAFETY: `malloc` takes any size.
    let block = unsafe { malloc(size.max(1)) };
    if block.is_null() {
        std::process::abort();
    }
    block
}
