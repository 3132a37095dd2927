//! What `weir lib --install` writes is all that a C or C++ program needs, in each way of linking.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::build::{Compiler, INSTALLED, LIBWEIR, RUST_LIBRARIES, in_crate, output_path, run_tool};
use crate::run::{assert_passes, on_glibc, run};

const STRICT: &[&str] =
    &["-pedantic-errors", "-Wconversion", "-Wshadow", "-Wcast-qual", "-Wcast-align", "-Wundef"];

/// Builds one of the examples with the library that leaves `malloc` alone, and returns its output.
fn run_example(compiler: Compiler, name: &str) -> String {
    let source = in_crate("../allocator/malloc/examples").join(name);
    let compiler = compiler.args(STRICT).arg("-O2").arg(source).link_to_weir("libweir_pools.a");
    assert_passes(&mut on_glibc(compiler.build(&format!("example_{}", name.replace('.', "_")))))
}

#[test]
fn the_c_examples_run() {
    let expected = "out last in first\nweir the over\n2 requests, 7 words\n\
                    16 MiB: the commit limit is reached\n";
    assert_eq!(run_example(Compiler::c().arg("-std=c99"), "requests.c"), expected);
    let expected = "the last list adds up to 500500\n";
    assert_eq!(run_example(Compiler::c().arg("-std=c11"), "collected.c"), expected);
}

#[test]
fn the_cpp_example_runs() {
    let expected = "feeds 2\nmill 1\npool 2\nriver 1\nthe 4\n16 MiB: the commit limit is reached\n";
    assert_eq!(run_example(Compiler::cpp().arg("-Wold-style-cast"), "word_count.cpp"), expected);
}

/// Whether `weir.h` compiles by itself with these options.
fn header_compiles(compiler: &str, options: &[&str]) -> bool {
    let mut command = Command::new(compiler);
    command.args(["-fsyntax-only", "-Wall", "-Wextra", "-Werror"]).args(STRICT).args(options);
    run(command.arg(INSTALLED.join("include/weir.h"))).exit_code() == Some(0)
}

#[test]
fn the_header_suits_old_standards_and_refuses_another_layout() {
    assert!(header_compiles("cc", &["-std=c89"]));
    assert!(header_compiles("c++", &["-std=c++98"]));
    // With 32-bit words the structure is not the library's. Freestanding, it needs no 32-bit libc.
    if cfg!(target_arch = "x86_64") {
        assert!(header_compiles("cc", &["-m64", "-ffreestanding"]));
        assert!(!header_compiles("cc", &["-m32", "-ffreestanding"]));
    }
}

/// The names that a library defines for others. `nm` needs `--dynamic` for a shared one.
fn exported(library: &Path, nm_options: &[&str]) -> BTreeSet<String> {
    let mut nm = Command::new("nm");
    nm.args(["--defined-only", "--extern-only"]).args(nm_options).arg(library);
    let listing = run_tool(&mut nm);
    listing.lines().filter_map(|line| line.split(' ').nth(2)).map(String::from).collect()
}

#[test]
fn each_library_exports_what_it_should_and_no_more() {
    let header = fs::read_to_string(INSTALLED.join("include/weir.h")).unwrap();
    let declarations = header.lines().filter(|line| {
        line.starts_with(char::is_alphabetic)
            && !line.starts_with("static")
            && !line.starts_with("typedef")
    });
    let declared: BTreeSet<String> = declarations
        .filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next())
        .map(String::from)
        .collect();
    assert!(declared.contains("weir_pool_create"));
    assert_eq!(exported(&INSTALLED.join("lib/libweir_pools.a"), &[]), declared);

    let mut shared = exported(&LIBWEIR, &["--dynamic"]);
    assert!(shared.is_superset(&declared));
    shared.retain(|name| !name.starts_with("_Z"));
    assert_eq!(exported(&INSTALLED.join("lib/libweir.a"), &[]), shared);
}

/// Each library that it needs makes every program that preloads it start later.
#[test]
fn the_shared_library_needs_only_the_c_library_and_the_unwinder() {
    let listing = run_tool(Command::new("readelf").arg("--dynamic").arg(&*LIBWEIR));
    let needed: Vec<_> = listing.lines().filter(|line| line.contains("(NEEDED)")).collect();
    let is_allowed = |line: &&str| {
        // glibc had its threads and its loader's interface in libraries of their own before 2.34.
        let allowed = ["[libc.", "[ld-", "[libgcc_s.", "[libpthread.", "[libdl."];
        allowed.iter().any(|name| line.contains(name))
    };
    assert!(!needed.is_empty() && needed.iter().all(is_allowed), "{listing}");
}

fn whose_malloc(program: PathBuf) -> String {
    assert_passes(on_glibc(program).env("LD_LIBRARY_PATH", INSTALLED.join("lib")))
}

#[test]
fn only_the_pools_library_leaves_malloc_alone() {
    let build = |library: &str, options: &[&str]| {
        let compiler = Compiler::c().args(options).source("whose_malloc.c").link_to_weir(library);
        compiler.build(&format!("whose_malloc_{library}{}", options.concat()))
    };
    assert_eq!(whose_malloc(build("libweir.so", &[])), "weir\n");
    assert_eq!(whose_malloc(build("libweir.a", &[])), "weir\n");
    assert_eq!(whose_malloc(build("libweir.a", &["-static"])), "weir\n");
    assert_eq!(whose_malloc(build("libweir_pools.a", &[])), "other\n");
    assert_eq!(whose_malloc(build("libweir_pools.a", &["-static"])), "other\n");
}

#[test]
fn the_static_malloc_serves_threads_fork_and_the_c_library() {
    // The program learns that it is on weir by looking for one of its names.
    let compiler = Compiler::c().arg("-rdynamic").source("conformance.c").link_to_weir("libweir.a");
    let program = compiler.build("conformance_static");
    for case in ["threads_fork_and_dlopen_work_together", "blocks_from_the_c_library_can_be_freed"]
    {
        assert_passes(on_glibc(&program).arg(case));
    }
}

/// Both have a copy of Rust's standard library.
#[test]
fn a_static_library_links_beside_another_one_in_rust() {
    let compiler = Compiler::c().source("whose_malloc.c").link_to_weir("libweir_pools.a");
    let compiler = compiler.arg("-Wl,--undefined=rust_malloc").arg(&RUST_LIBRARIES.static_on_weir);
    assert_eq!(whose_malloc(compiler.arg("-lm").build("whose_malloc_beside_rust")), "other\n");
}

#[test]
#[ignore = "needs pkg-config"]
fn pkg_config_knows_each_library_in_a_folder_that_has_moved() {
    let scratch = tempfile::tempdir().unwrap();
    let first = scratch.path().join("first");
    run_tool(Command::new(env!("CARGO_BIN_EXE_weir")).args(["lib", "--install"]).arg(&first));
    let moved = scratch.path().join("second folder");
    fs::rename(first, &moved).unwrap();

    for (package, owner) in
        [("weir", "weir\n"), ("weir-static", "weir\n"), ("weir-pools", "other\n")]
    {
        let mut pkg_config = Command::new("pkg-config");
        pkg_config.args(["--cflags", "--libs", package]);
        let flags = run_tool(pkg_config.env("PKG_CONFIG_PATH", moved.join("lib/pkgconfig")));
        let flags = shell_words::split(&flags).unwrap();
        let compiler = flags.iter().fold(Compiler::c().source("whose_malloc.c"), Compiler::arg);
        assert_eq!(whose_malloc(compiler.build(&format!("by_pkg_config_{package}"))), owner);
    }
}

#[test]
fn a_folder_that_cannot_be_made_is_named() {
    let file = output_path("not_a_folder");
    fs::write(&file, "kept").unwrap();
    let outcome =
        run(Command::new(env!("CARGO_BIN_EXE_weir")).args(["lib", "--install"]).arg(&file));
    assert_eq!(outcome.exit_code(), Some(2));
    assert!(outcome.output.contains("cannot create") && outcome.output.contains("not_a_folder"));
    assert_eq!(fs::read_to_string(file).unwrap(), "kept");
}
