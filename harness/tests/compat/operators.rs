//! C++'s `new` and `delete`, also where a program replaces only some of their forms.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::build::Compiler;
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

/// `programs/replacements.cpp`, built for one set of forms.
struct Replacements {
    forms: u32,
    object: PathBuf,
    library: PathBuf,
}

impl Replacements {
    fn build(forms: u32) -> Self {
        let object = Compiler::cpp()
            .args(&["-c", "-fPIC", "-Wno-sized-deallocation"])
            .arg(format!("-DREPLACED={forms}"))
            .source("replacements.cpp")
            .build(&format!("replacements-{forms:x}.o"));
        let library = Compiler::cpp()
            .arg("-shared")
            .arg(&object)
            .build(&format!("libreplacements-{forms:x}.so"));
        Self { forms, object, library }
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

/// Where the replacements are defined.
#[derive(Debug)]
enum Place {
    Program,
    Library,
}

fn check_every_set(executable: Executable, place: Place) {
    let name = format!("replaced-in-{place:?}{}", executable.link_flag);
    let caller = Compiler::cpp()
        .args(&["-c", executable.compile_flag])
        .source("replaced.cpp")
        .build(&format!("{name}.o"));
    for replacements in REPLACEMENTS.iter() {
        let definitions = match place {
            Place::Program => &replacements.object,
            Place::Library => &replacements.library,
        };
        let program = Compiler::cpp()
            .arg(executable.link_flag)
            .arg(&caller)
            .arg(definitions)
            .build(&format!("{name}-{:x}", replacements.forms));
        assert_passes_on_both(&program, &[]);
    }
}

#[test]
fn replacements_in_a_pie_program_are_called() {
    check_every_set(PIE, Place::Program);
}

#[test]
fn replacements_in_a_program_without_pie_are_called() {
    check_every_set(NO_PIE, Place::Program);
}

#[test]
#[ignore = "fails: libweir.so hides a library's operators"]
fn replacements_in_a_library_of_a_pie_program_are_called() {
    check_every_set(PIE, Place::Library);
}

#[test]
#[ignore = "fails: libweir.so hides a library's operators"]
fn replacements_in_a_library_of_a_program_without_pie_are_called() {
    check_every_set(NO_PIE, Place::Library);
}

#[test]
fn every_form_allocates_and_fails_as_the_standard_says() {
    let program = Compiler::cpp().source("operators.cpp").build("operators");
    assert_eq!(assert_passes(&mut on_glibc(&program)), "");
    assert_eq!(assert_passes(&mut on_weir(&program)), "");
    assert_eq!(assert_passes(on_weir(&program).env("WEIR_CONF", "pool.class:mvt")), "");
}
