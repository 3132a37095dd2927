//! Each function of `libweir.so` does what glibc's manual and the man pages say, and `weir.h` works.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::build::{Compiler, LIBWEIR, c_program, in_crate, run_tool};
use crate::run::{
    SHORT_PURGE_DELAY, assert_passes, assert_passes_on_both, cases, on_glibc, on_weir,
};

static CONFORMANCE: LazyLock<PathBuf> = LazyLock::new(|| c_program("conformance"));
static STATISTICS: LazyLock<PathBuf> = LazyLock::new(|| c_program("statistics"));

/// Fitted size classes, and bins that stay closed.
const FITTED: &str = "size_classes:208+1040+4368+40000,max_cached_block:8k,spare_ratio:0";

/// Also runs the case on a pool class that gives each block a header, and with [`FITTED`]. Those are
/// other paths.
fn check_allocation(case: &str) {
    assert_passes_on_both(&CONFORMANCE, &[case]);
    assert_passes(on_weir(&*CONFORMANCE).arg(case).env("WEIR_CONF", "pool.class:mvt"));
    assert_passes(on_weir(&*CONFORMANCE).arg(case).env("WEIR_CONF", FITTED));
}

fn check_statistics(case: &str) {
    assert_passes_on_both(&STATISTICS, &[case]);
}

cases! { check_allocation:
    every_size_is_aligned_and_usable,
    tiny_blocks_are_aligned_to_16,
    usable_bytes_belong_to_one_block,
    size_zero_gives_unique_blocks,
    null_is_no_block,
    calloc_clears_used_memory,
    realloc_keeps_contents,
    realloc_keeps_all_usable_bytes,
    realloc_to_the_same_size_does_not_move,
    realloc_of_an_aligned_block_to_the_same_size_keeps_it,
    realloc_frees_what_it_gives_up,
    every_alignment_is_met,
    posix_memalign_rejects_bad_alignments,
    memalign_rounds_alignments_up,
    valloc_and_pvalloc_give_pages,
    impossible_sizes_are_refused,
    products_that_overflow_are_refused,
    limits_give_enomem,
    posix_memalign_sets_errno_when_out_of_memory,
    a_full_heap_can_shrink_and_recover,
    success_leaves_errno_alone,
    free_preserves_errno_when_the_kernel_refuses,
    libc_aliases_share_the_heap,
    old_names_of_free_work,
    sized_frees_work,
    one_library_defines_every_function,
    blocks_from_the_c_library_can_be_freed,
    threads_fork_and_dlopen_work_together,
}

cases! { check_statistics:
    mallinfo2_follows_live_bytes,
    mallinfo2_follows_realloc,
    mallinfo2_counts_other_threads,
    mallinfo_is_mallinfo2_in_ints,
    malloc_info_has_the_outline_of_glibc,
    malloc_info_rejects_options,
    reports_hold_no_lock_while_they_write,
    malloc_stats_has_the_outline_of_glibc,
    malloc_trim_releases_free_pages,
    malloc_trim_says_when_nothing_is_left,
    mallopt_accepts_what_glibc_accepts,
    m_perturb_fills_blocks,
    m_perturb_reaches_running_threads,
}

/// This is weir's own promise. glibc may move a block that has a mapping to itself.
#[test]
fn realloc_to_the_usable_size_does_not_move() {
    let case = "realloc_to_the_usable_size_does_not_move";
    for class in ["msc", "mvt", "mvff", "mfs"] {
        let settings = format!("pool.class:{class}");
        let output = assert_passes(on_weir(&*CONFORMANCE).arg(case).env("WEIR_CONF", settings));
        assert_eq!(output, "");
    }
}

#[test]
fn m_trim_threshold_keeps_memory() {
    let case = "m_trim_threshold_keeps_memory";
    assert_passes(on_glibc(&*STATISTICS).arg(case));
    assert_passes(on_weir(&*STATISTICS).arg(case).env("WEIR_CONF", SHORT_PURGE_DELAY));
}

#[test]
fn ordinary_use_prints_nothing() {
    for case in ["every_size_is_aligned_and_usable", "impossible_sizes_are_refused"] {
        for settings in ["", "pool.class:mvt"] {
            let output = assert_passes(on_weir(&*CONFORMANCE).arg(case).env("WEIR_CONF", settings));
            assert_eq!(output, "");
        }
    }
}

#[test]
fn weir_lib_puts_the_library_in_the_cache_folder() {
    let cache = tempfile::tempdir().unwrap();
    let mut weir = Command::new(env!("CARGO_BIN_EXE_weir"));
    let printed = run_tool(weir.arg("lib").env("XDG_CACHE_HOME", cache.path()));
    let library = Path::new(printed.trim_end());
    assert!(library.starts_with(cache.path().canonicalize().unwrap()));
    assert!(library.is_file());
}

/// The program is linked to the library, so nothing is preloaded.
#[test]
fn the_header_gives_c_the_reservoir() {
    let compiler = Compiler::c().arg("-I").arg(in_crate("embedded/include"));
    let program = compiler.source("reservoir.c").arg(&*LIBWEIR).build("reservoir");
    assert_passes(on_glibc(program).env("WEIR_CONF", "commit_limit:16M"));
}
