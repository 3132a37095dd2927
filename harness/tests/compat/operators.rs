//! C++'s `new` and `delete`, also where a program replaces only some of their forms.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::build::{Compiler, c_program, output_path, source};
use crate::run::{assert_passes, assert_passes_on_both, on_glibc, on_weir};

// Sets of forms, in the bits of `programs/forms.h`.
const FORM_COUNT: u32 = 20;
const ALL_FORMS: u32 = (1 << FORM_COUNT) - 1;
const NEW_AND_DELETE: u32 = 1 << 0 | 1 << 4;
const ARRAY_NEW_AND_DELETE: u32 = 1 << 1 | 1 << 5;
/// Shifts a plain form to its aligned one.
const TO_ALIGNED: u32 = FORM_COUNT / 2;

/// Of the million sets: each form alone, those that programs often replace, and a few at random.
fn sets_of_forms() -> Vec<u32> {
    let mut sets = vec![
        0,
        NEW_AND_DELETE,
        NEW_AND_DELETE | ARRAY_NEW_AND_DELETE,
        NEW_AND_DELETE | NEW_AND_DELETE << TO_ALIGNED,
        ALL_FORMS,
    ];
    sets.extend((0..FORM_COUNT).map(|form| 1 << form));
    let mut random = fastrand::Rng::with_seed(1);
    sets.extend((0..4).map(|_| random.u32(..=ALL_FORMS)));
    sets
}

/// Builds a file, unless it is newer than these tests and their programs. There are some hundred,
/// and the tests of the `checked` build need the same ones.
fn build_once(compiler: Compiler, name: &str) -> PathBuf {
    let modified = |path: &Path| path.metadata().and_then(|metadata| metadata.modified()).ok();
    let mut inputs = vec![std::env::current_exe().unwrap()];
    inputs.extend(source("").read_dir().unwrap().map(|entry| entry.unwrap().path()));
    let output = output_path(name);
    let is_current = inputs.iter().all(|input| modified(input) < modified(&output));
    if is_current { output } else { compiler.build(name) }
}

/// The name that programs ask for, whichever set of forms the library has.
const LIBRARY_NAME: &str = "libreplacements.so";

/// `programs/replacements.cpp`, built for one set of forms.
struct Replacements {
    forms: u32,
    object: PathBuf,
    /// It is alone in its folder.
    library: PathBuf,
}

impl Replacements {
    fn build(forms: u32) -> Self {
        let compiler = Compiler::cpp()
            .args(&["-c", "-fPIC", "-Wno-sized-deallocation"])
            .arg(format!("-DREPLACED={forms}"))
            .source("replacements.cpp");
        let object = build_once(compiler, &format!("replacements-{forms:x}.o"));

        // Each kind of symbol hash table gets about half of the sets.
        let is_even = forms.checked_ilog2().is_none_or(|highest| highest.is_multiple_of(2));
        let hash_style = if is_even { "gnu" } else { "sysv" };
        let linker = Compiler::cpp()
            .arg("-shared")
            .arg(format!("-Wl,-soname={LIBRARY_NAME},--hash-style={hash_style}"))
            .arg(&object);
        let folder = format!("replacements-{forms:x}");
        std::fs::create_dir_all(output_path(&folder)).unwrap();
        let library = build_once(linker, &format!("{folder}/{LIBRARY_NAME}"));
        Self { forms, object, library }
    }

    fn of(forms: u32) -> &'static Self {
        REPLACEMENTS.iter().find(|replacements| replacements.forms == forms).unwrap()
    }

    /// Runs a program with this build of the library, on glibc and then on weir.
    fn assert_passes_with(&self, program: &Path, arguments: &[&str]) {
        let folder = self.library.parent().unwrap();
        for mut command in [on_glibc(program), on_weir(program)] {
            assert_passes(command.args(arguments).env("LD_LIBRARY_PATH", folder));
        }
    }
}

static REPLACEMENTS: LazyLock<Vec<Replacements>> =
    LazyLock::new(|| sets_of_forms().into_iter().map(Replacements::build).collect());

/// Whether the executable is position-independent.
struct Executable {
    compile_flag: &'static str,
    link_flag: &'static str,
}

const PIE: Executable = Executable { compile_flag: "-fPIE", link_flag: "-pie" };
const NO_PIE: Executable = Executable { compile_flag: "-fno-PIE", link_flag: "-no-pie" };

impl Executable {
    /// A linker for `programs/replaced.cpp` and the file that defines the replacements.
    fn linker(&self, caller: &Path, definitions: &Path) -> Compiler {
        Compiler::cpp().arg(self.link_flag).arg(caller).arg(definitions)
    }

    fn compile_caller(&self, name: &str) -> PathBuf {
        let compiler = Compiler::cpp().args(&["-c", self.compile_flag]).source("replaced.cpp");
        build_once(compiler, &format!("{name}.o"))
    }
}

fn check_every_set_in_the_program(executable: Executable) {
    let name = format!("replaced-in-program{}", executable.link_flag);
    let caller = executable.compile_caller(&name);
    for replacements in REPLACEMENTS.iter() {
        let linker = executable.linker(&caller, &replacements.object);
        let program = build_once(linker, &format!("{name}-{:x}", replacements.forms));
        assert_passes_on_both(&program, &[]);
    }
}

fn check_every_set_in_a_library(executable: Executable) {
    let name = format!("replaced-in-library{}", executable.link_flag);
    let caller = executable.compile_caller(&name);
    let program = build_once(executable.linker(&caller, &Replacements::of(0).library), &name);
    for replacements in REPLACEMENTS.iter() {
        replacements.assert_passes_with(&program, &[]);
    }
}

#[test]
fn replacements_in_a_pie_program_are_called() {
    check_every_set_in_the_program(PIE);
}

#[test]
fn replacements_in_a_program_without_pie_are_called() {
    check_every_set_in_the_program(NO_PIE);
}

#[test]
fn replacements_in_a_library_of_a_pie_program_are_called() {
    check_every_set_in_a_library(PIE);
}

#[test]
fn replacements_in_a_library_of_a_program_without_pie_are_called() {
    check_every_set_in_a_library(NO_PIE);
}

#[test]
fn every_form_allocates_and_fails_as_the_standard_says() {
    let program = Compiler::cpp().source("operators.cpp").build("operators");
    assert_eq!(assert_passes(&mut on_glibc(&program)), "");
    assert_eq!(assert_passes(&mut on_weir(&program)), "");
    assert_eq!(assert_passes(on_weir(&program).env("WEIR_CONF", "pool.class:mvt")), "");
}

#[test]
fn the_first_call_finds_replacements_wherever_it_is_made() {
    let replacements = Replacements::of(NEW_AND_DELETE);
    let compiler = Compiler::cpp().args(&["-shared", "-fPIC"]).source("first_new.cpp");
    let caller = build_once(compiler, "libfirst_new.so");
    let linker = Compiler::cpp().arg("-Wl,--no-as-needed").arg(caller).arg(&replacements.library);
    let program = build_once(linker, "first_new");
    for case in ["constructor", "dlerror", "threads"] {
        replacements.assert_passes_with(&program, &[case]);
    }
}

#[test]
fn the_operators_of_another_allocator_are_hidden() {
    let compiler = Compiler::cpp().args(&["-shared", "-fPIC"]).source("other_allocator.cpp");
    let allocator = build_once(compiler, "libother_allocator.so");
    let compiler = Compiler::cpp().source("operators.cpp").arg(allocator);
    let program = build_once(compiler, "operators-on-other-allocator");
    assert_passes(&mut on_weir(program));
}

#[test]
fn replacements_in_a_private_plug_in_do_not_serve_the_process() {
    let plug_in = &Replacements::of(NEW_AND_DELETE).library;
    assert_passes(on_weir(c_program("private_operators")).arg(plug_in));
}
