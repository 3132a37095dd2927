//! What differs between processors. Each module has the same items, so no `cfg` is needed elsewhere.
//!
//! | Item | Job |
//! |---|---|
//! | `NAME` | The name of the module in use: `x86-64`, `aarch64` or `portable` |
//! | `CacheLine` | An empty type whose alignment keeps two threads' data apart |
//! | `ADDRESS_BITS` | How many bits an address has, unless a program asks the kernel for more |
//! | `HAS_FAST_LOG2` | Whether a logarithm and a shift by a variable cost less than a table look-up |
//! | `opaque` | Returns its argument, and may hide its origin to stop a harmful optimization |
//! | `prefetch` | Starts to fetch a line that is about to be written |
//! | `zero` | Clears a small block |
//! | `count_leading` | How many words at the start of a bit table have one value |
//! | `full_barrier` | Orders earlier stores before later loads |
//! | `call_on_stack` | Calls a function on another stack. `portable` stays on the present one |
//! | `static_tls` | Reads and writes thread-local words by assembly. `portable` lacks it |

/// The name of the thread-local words that `static_tls` reads. It has the crate's version in it,
/// so that two versions can be linked into one program.
#[cfg(all(
    feature = "static-tls",
    not(feature = "portable"),
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
macro_rules! thread_words_symbol {
    () => {
        concat!(
            "weir_thread_",
            env!("CARGO_PKG_VERSION_MAJOR"),
            "_",
            env!("CARGO_PKG_VERSION_MINOR")
        )
    };
}

cfg_select! {
    all(target_arch = "x86_64", not(feature = "portable")) => {
        mod x86_64;
        pub(crate) use x86_64::*;
    }
    all(target_arch = "aarch64", not(feature = "portable")) => {
        mod aarch64;
        pub(crate) use aarch64::*;
    }
    _ => {
        mod portable;
        pub(crate) use portable::*;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_on_another_stack_has_its_variables_there() {
        extern "C" fn note_address(address: &mut usize) {
            let local = 0u8;
            *address = core::ptr::from_ref(core::hint::black_box(&local)).addr();
        }
        let mut stack = vec![0u128; 4096];
        let bounds = stack.as_mut_ptr_range();
        let mut address = 0;
        // SAFETY: the stack is unused, has 64 KiB, and is aligned as a `u128` is.
        unsafe { call_on_stack(bounds.end.expose_provenance(), note_address, &mut address) };
        let is_on_that_stack = (bounds.start.addr()..bounds.end.addr()).contains(&address);
        assert!(address != 0 && is_on_that_stack == (NAME != "portable"));
    }

    #[test]
    fn zero_clears_the_block_and_no_more() {
        for size in (8..=512).step_by(8) {
            let mut words = [u64::MAX; 66];
            // SAFETY: the block lies within the array.
            unsafe { zero(words.as_mut_ptr().add(1).cast(), size) };
            let cleared = |index| (1..=size / 8).contains(&index);
            assert!(words.iter().enumerate().all(|(index, &word)| (word == 0) == cleared(index)));
        }
    }
}
