//! glibc's functions that report on the heap or adjust it, with weir's own figures.
//!
//! weir has no counterpart of glibc's fast bins or of its separately mapped blocks, so those figures
//! are 0. All its memory is reported as one arena.

use std::ffi::c_int;

use weir_alloc::{Weir, raw};

export! {
    mallinfo2 = wide_figures() -> Figures<usize>;
    mallinfo, __libc_mallinfo = narrow_figures() -> Figures<c_int>;
    malloc_info = write_xml(options: c_int, stream: *mut libc::FILE) -> c_int;
    malloc_stats = print_summary();
    mallopt, __libc_mallopt = set_option(option: c_int, value: c_int) -> c_int;
    malloc_trim = trim(padding: usize) -> c_int;
}

/// `struct mallinfo2`, or with `c_int` the older `struct mallinfo`. The fields have glibc's names.
#[derive(Default)]
#[repr(C)]
struct Figures<T> {
    /// All the bytes of the heap, used or free.
    arena: T,
    /// The number of free chunks. All free memory counts as one.
    ordblks: T,
    smblks: T,
    hblks: T,
    hblkhd: T,
    usmblks: T,
    fsmblks: T,
    /// The bytes in use.
    uordblks: T,
    /// The free bytes.
    fordblks: T,
    /// The bytes that `malloc_trim` would give back.
    keepcost: T,
}

/// The heap's figures, in which the blocks that the `checked` build holds back count as free.
fn usage() -> raw::Usage {
    raw::empty_quarantine();
    raw::usage()
}

fn figures<T: Default>(convert: fn(usize) -> T) -> Figures<T> {
    let usage = usage();
    Figures {
        arena: convert(usage.in_use + usage.free),
        ordblks: convert(1),
        uordblks: convert(usage.in_use),
        fordblks: convert(usage.free),
        keepcost: convert(usage.spare),
        ..Figures::default()
    }
}

fn wide_figures() -> Figures<usize> {
    figures(|figure| figure)
}

/// Figures from 2 GiB wrap around, as glibc's do.
fn narrow_figures() -> Figures<c_int> {
    figures(|figure| figure as c_int)
}

/// Writes the elements that glibc writes. Like glibc, it returns the error code itself, and does
/// not set `errno`.
///
/// # Safety
/// The stream is open for writing.
unsafe fn write_xml(options: c_int, stream: *mut libc::FILE) -> c_int {
    if options != 0 {
        return libc::EINVAL;
    }
    let usage = usage();
    let held = usage.in_use + usage.free;
    let free_memory = c"<total type=\"fast\" count=\"0\" size=\"0\"/>
<total type=\"rest\" count=\"1\" size=\"%zu\"/>
";
    let system_memory = c"<system type=\"current\" size=\"%zu\"/>
<system type=\"max\" size=\"%zu\"/>
<aspace type=\"total\" size=\"%zu\"/>
<aspace type=\"mprotect\" size=\"%zu\"/>
";
    let peak = usage.peak.max(held);
    // SAFETY: the caller's promise; and each format has a `%zu` for each of its arguments.
    unsafe {
        let write_system_memory = || {
            libc::fprintf(stream, system_memory.as_ptr(), held, peak, usage.mapped, usage.mapped)
        };
        libc::fputs(c"<malloc version=\"1\">\n<heap nr=\"0\">\n".as_ptr(), stream);
        libc::fputs(c"<sizes>\n</sizes>\n".as_ptr(), stream);
        libc::fprintf(stream, free_memory.as_ptr(), usage.free);
        write_system_memory();
        libc::fputs(c"</heap>\n".as_ptr(), stream);
        // The totals over all heaps, of which there is one.
        libc::fprintf(stream, free_memory.as_ptr(), usage.free);
        libc::fputs(c"<total type=\"mmap\" count=\"0\" size=\"0\"/>\n".as_ptr(), stream);
        write_system_memory();
        libc::fputs(c"</malloc>\n".as_ptr(), stream);
    }
    0
}

/// Prints the lines that glibc prints, to the program's `stderr` stream. As in glibc, the thread
/// cannot be cancelled as it writes.
fn print_summary() {
    unsafe extern "C" {
        static stderr: *mut libc::FILE;
    }

    let usage = usage();
    let held = usage.in_use + usage.free;
    let sizes = c"%s:\nsystem bytes     = %10zu\nin use bytes     = %10zu\n";
    // SAFETY: the C library keeps the stream valid, and the arguments match the formats.
    raw::without_cancellation(|| unsafe {
        for heading in [c"Arena 0", c"Total (incl. mmap)"] {
            libc::fprintf(stderr, sizes.as_ptr(), heading.as_ptr(), held, usage.in_use);
        }
        let mapped_blocks = c"max mmap regions = %10d\nmax mmap bytes   = %10d\n";
        libc::fprintf(stderr, mapped_blocks.as_ptr(), 0, 0);
    });
}

/// Returns 1 for all that glibc accepts, and else 0. Most options tune parts of glibc that weir does
/// not have, and change nothing.
fn set_option(option: c_int, value: c_int) -> c_int {
    const M_MXFAST: c_int = 1;
    const M_TRIM_THRESHOLD: c_int = -1;
    const M_PERTURB: c_int = -6;
    /// The largest value that glibc takes for `M_MXFAST`.
    const MAX_MXFAST: c_int = 160;

    match option {
        M_MXFAST => return (0..=MAX_MXFAST).contains(&value).into(),
        // Real-time programs turn trimming off with -1, so that they get no later page faults.
        M_TRIM_THRESHOLD => raw::set_keeps_everything(value < 0),
        M_PERTURB => raw::set_perturb_byte(value as u8),
        _ => {}
    }
    1
}

/// The padding is ignored, since weir's heap has no top at which to keep it.
fn trim(_padding: usize) -> c_int {
    raw::empty_quarantine();
    Weir.trim().into()
}
