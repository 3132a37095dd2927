//! Tests the checks on small libraries and programs that `cc` builds, each with one planted fault.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::cache::Cache;
use super::environment::is_allocator_setting;
use super::search::Known;
use super::*;

/// C source that defines a `malloc`, which passes its calls on to glibc's.
const MALLOC: &str = "void *__libc_malloc(unsigned long);\n\
    void *malloc(unsigned long n) { return __libc_malloc(n); }\n";
/// A C program that takes the address of `malloc`, and leaves a file behind if it ever runs.
const MAIN: &str = "#include <stdio.h>\n#include <stdlib.h>\n\
    int main(void) { void *(*volatile f)(size_t) = malloc; free(f(1));\n\
    return !fopen(__FILE__ \".ran\", \"w\"); }\n";
/// The flags that make `cc` build a shared library.
const SHARED: &[&str] = &["-shared", "-fPIC"];
/// Where an ELF header names the architecture.
const E_MACHINE_OFFSET: usize = 18;
const NO_VARIABLES: [(&str, &str); 0] = [];

/// A temporary folder, in which libraries and programs are made and looked for.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>, mode: u32) -> PathBuf {
        let path = self.path().join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        path
    }

    fn compile(&self, name: &str, source: &str, flags: &[&str]) -> PathBuf {
        let source = self.write(&format!("{name}.c"), source, 0o644);
        let path = self.path().join(name);
        let status = Command::new("cc").arg(source).args(flags).arg("-o").arg(&path).status();
        assert!(status.unwrap().success());
        path
    }

    fn library(&self, name: &str) -> Result<Library, LoadError> {
        Library::find(name, self.path())
    }

    fn program(&self, words: &[&str]) -> Result<Program, LoadError> {
        Program::find(words, self.path())
    }
}

/// Asserts that `result` is an error whose message contains `cause`.
#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, LoadError>, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn unfit_libraries_are_refused_with_the_cause() {
    let folder = Folder::new();
    let good = folder.compile("good.so", MALLOC, SHARED);
    assert_eq!(folder.library("good.so").unwrap().path(), good.canonicalize().unwrap());

    let mut bytes = fs::read(&good).unwrap();
    folder.write("cut.so", &bytes[..bytes.len() / 2], 0o644);
    bytes[E_MACHINE_OFFSET] = elf::abi::EM_S390 as u8;
    folder.write("foreign.so", bytes, 0o644);
    folder.write("text.so", "INPUT(libjemalloc.so.2) is a linker script", 0o644);
    folder.compile("user.so", MAIN, SHARED);
    folder.compile("program", &format!("{MAIN}{MALLOC}"), &["-pie", "-fPIE"]);
    assert_refused(folder.library("cut.so"), "not a whole ELF file");
    assert_refused(folder.library("foreign.so"), "another architecture");
    assert_refused(folder.library("text.so"), "not an ELF file");
    assert_refused(folder.library("user.so"), "exports no `malloc`");
    assert_refused(folder.library("./program"), "not a shared library");
    assert_refused(folder.library("./gone.so"), "No such file");
    assert_refused(folder.library("libgone.so.9"), "cannot find the library");
    assert_refused(folder.library("./"), "not a file");
}

#[test]
fn a_library_is_found_where_the_loader_looks() {
    assert!(Folder::new().library("libc.so.6").unwrap().path().is_absolute());
    let absent = Known { name: "absent", remedy: "install libabsent1", files: &["libabsent.so"] };
    assert_refused(Library::known(&absent), "install libabsent1");
}

#[test]
fn programs_that_ignore_preloads_are_refused() {
    let folder = Folder::new();
    let plain = folder.compile("plain", MAIN, &[]);
    let static_program =
        folder.compile("static", "void _start(void) {}", &["-static", "-nostdlib"]);
    folder.compile("own", &format!("{MAIN}{MALLOC}"), &[]);
    folder.write("setuid", fs::read(&plain).unwrap(), 0o4755);
    folder.write("script", format!("#! {} -x\n", static_program.display()), 0o755);
    folder.write("env-script", "#!/usr/bin/env -S A=1 ./static\n", 0o755);
    folder.write("shell-script", "#!/usr/bin/env sh\n", 0o755);
    folder.write("circle", "#!./circle\n", 0o755);

    folder.program(&["./plain"]).unwrap();
    folder.program(&["./shell-script"]).unwrap();
    for words in [&["./static"][..], &["./script"], &["./env-script"], &["env", "PATH=.", "static"]]
    {
        assert_refused(folder.program(words), "statically linked");
    }
    assert_refused(folder.program(&["./setuid"]), "setuid");
    assert_refused(folder.program(&["./own"]), "malloc of its own");
    assert_refused(folder.program(&["env", "-i", "./plain"]), "LD_PRELOAD");
    assert_refused(folder.program(&["./circle"]), "chain of interpreters");
    assert_refused(folder.program(&["./plain.c"]), "not an executable");
    assert_refused(folder.program(&["no-such-program"]), "cannot find the program");
}

#[test]
fn the_loader_says_whose_malloc_a_program_gets_without_running_it() {
    let folder = Folder::new();
    let library = folder.compile("good.so", MALLOC, SHARED);
    let ignored = folder.write("ignored.so", "no library", 0o644);
    for (name, flags) in [("./pie", ["-pie", "-fPIE"]), ("./fixed", ["-no-pie", "-fno-PIE"])] {
        folder.compile(name, MAIN, &flags);
        let program = folder.program(&[name]).unwrap();
        program.verify_malloc(None, NO_VARIABLES).unwrap();
        program.verify_malloc(Some(&library), NO_VARIABLES).unwrap();
        assert_refused(program.verify_malloc(Some(&ignored), NO_VARIABLES), "cannot be preloaded");
        assert!(!folder.path().join(format!("{name}.c.ran")).exists());
    }

    folder.compile("linked", MAIN, &[library.to_str().unwrap()]);
    let linked = folder.program(&["./linked"]).unwrap();
    assert_refused(linked.verify_malloc(None, NO_VARIABLES), "good.so, not from the C library");
    fs::remove_file(&library).unwrap();
    assert_refused(linked.verify_malloc(None, NO_VARIABLES), "the loader finds no");
}

#[test]
fn a_process_knows_whose_malloc_it_has() {
    // The test runs itself again with a library preloaded, and this branch is that second run.
    if let Some(library) = std::env::var_os("WEIR_TEST_PRELOADED") {
        verify_own_malloc(Some(Path::new(&library))).unwrap();
        return assert_refused(verify_own_malloc(None), "not from the C library");
    }
    let folder = Folder::new();
    let library = folder.compile("good.so", MALLOC, SHARED);
    verify_own_malloc(None).unwrap();
    assert_refused(verify_own_malloc(Some(&library)), "libc.so");
    let output = Command::new(std::env::current_exe().unwrap())
        .arg("a_process_knows_whose_malloc_it_has")
        .envs([("LD_PRELOAD", &library), ("WEIR_TEST_PRELOADED", &library)])
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
}

#[test]
fn the_cache_keeps_versions_apart_and_mends_damage() {
    let folder = Folder::new();
    let cache = Cache::at(&folder.path().join("cache/weir")).unwrap();
    let old = cache.store("lib.so", b"old").unwrap();
    assert_ne!(cache.store("lib.so", b"new").unwrap(), old);
    fs::write(&old, b"damaged").unwrap();
    assert_eq!(cache.store("lib.so", b"old").unwrap(), old);
    assert_eq!(fs::read(&old).unwrap(), b"old");

    let target = folder.write("a b:c.so", "target", 0o644);
    assert_eq!(cache.link(&target).unwrap(), cache.link(&target).unwrap());
    assert_eq!(fs::read(cache.link(&target).unwrap()).unwrap(), b"target");
}

#[test]
fn the_cache_refuses_a_shared_folder() {
    let folder = Folder::new();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o777)).unwrap();
    assert_refused(Cache::at(folder.path()).map(drop), "open to other users");
    assert_refused(Cache::at(&folder.path().join("below")).map(drop), "open to other users");
}

#[test]
#[ignore = "needs root"]
fn the_cache_refuses_a_folder_of_another_user_and_those_below_it() {
    const OTHER_USER: u32 = 54321;
    let folder = Folder::new();
    let below = folder.path().join("cache/weir");
    Cache::at(&below).unwrap();
    std::os::unix::fs::chown(folder.path(), Some(OTHER_USER), None).unwrap();
    assert_refused(Cache::at(folder.path()).map(drop), "open to other users");
    assert_refused(Cache::at(&below).map(drop), "belongs to another user");
}

#[test]
fn allocator_settings_are_told_from_other_variables() {
    for name in ["LD_PRELOAD", "MALLOC_ARENA_MAX", "_RJEM_MALLOC_CONF", "mimalloc_verbose"] {
        assert!(is_allocator_setting(name), "{name}");
    }
    for name in ["PYTHONMALLOC", "LD_LIBRARY_PATH", "WEIR_TEST_DATA"] {
        assert!(!is_allocator_setting(name), "{name}");
    }
}

#[test]
#[ignore = "needs libjemalloc2, libmimalloc2.0 and libtcmalloc-minimal4"]
fn packaged_allocators_are_found_by_name_and_serve_a_program() {
    let folder = Folder::new();
    let shell = folder.program(&["sh"]).unwrap();
    for name in ["jemalloc", "mimalloc", "tcmalloc", "libtcmalloc_minimal.so.4"] {
        let preload = folder.library(name).unwrap().preload().unwrap();
        shell.verify_malloc(Some(&preload), NO_VARIABLES).unwrap();
    }
}
