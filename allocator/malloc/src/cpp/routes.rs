//! Where a call of each form goes: to the heap, or to a replacement that the program has.
//!
//! A *form* is one overload of `new` or `delete`. Its *callee* is the simpler form that the
//! standard has it call, as `new[]` calls `new`. An *object* is the executable or a shared library.
//!
//! The first call of any form works out all the routes. A constructor would be too late, since other
//! libraries' constructors run before this one's. Threads that race store the same values.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use super::forms::Form;
use super::objects::{self, Object};

/// Where a call goes.
pub(super) enum Route {
    Heap,
    /// The address of another definition of the same form, which takes the same arguments.
    SameForm(usize),
    /// The address of the replacement of a [`Form::callee`].
    Callee(usize),
}

/// A bit for each form that is known to use the heap.
static HEAP_FORMS: AtomicU32 = AtomicU32::new(0);
/// For each form, the address in its route of this kind, or 0.
static SAME_FORM: [AtomicUsize; Form::ALL.len()] = [const { AtomicUsize::new(0) }; _];
static CALLEE: [AtomicUsize; Form::ALL.len()] = [const { AtomicUsize::new(0) }; _];
static IS_RESOLVED: AtomicBool = AtomicBool::new(false);

/// The test on the fast path. It is false until [`route`] has been called.
#[inline(always)]
pub(super) fn is_known_to_use_heap(form: Form) -> bool {
    HEAP_FORMS.load(Relaxed) & (1 << form as u32) != 0
}

#[inline]
pub(super) fn route(form: Form) -> Route {
    if !IS_RESOLVED.load(Acquire) {
        resolve_all();
    }
    let same_form = SAME_FORM[form as usize].load(Relaxed);
    if same_form != 0 {
        return Route::SameForm(same_form);
    }
    match CALLEE[form as usize].load(Relaxed) {
        0 => Route::Heap,
        callee => Route::Callee(callee),
    }
}

/// The C++ runtime's own definition of a form. A C program may have loaded it late, for a plug-in.
pub(super) fn runtime_definition(form: Form) -> Option<usize> {
    objects::find_map(
        |object| if is_runtime(object) { object.function(form.symbol()) } else { None },
    )
}

/// Whether it is the C++ runtime, by its file name. A library with a copy of the runtime linked
/// into it does not count, since its operators may be replacements. If they are not, it does no
/// harm to take them for such: they call `malloc`.
fn is_runtime(object: &Object) -> bool {
    let name = object.file_name();
    name.starts_with(b"libstdc++") || name.starts_with(b"libc++")
}

/// The program's definitions of one form.
#[derive(Default)]
struct Replacements {
    /// The one that the loader finds before this library's, as it does the executable's.
    earlier: Option<usize>,
    /// The one that the loader would find next, and that this library's therefore hides.
    hidden: Option<usize>,
}

fn find_replacements(form: Form) -> Replacements {
    let mut found = Replacements::default();
    let mut is_past_this_library = false;
    // `Some(())` ends the search, and `None` goes on to the next object. Objects that were loaded
    // after the program started come last, and do not count, since they may be unloaded.
    objects::find_map(|object| {
        if !object.is_initial() {
            return Some(());
        }
        if object.is_this_library() {
            is_past_this_library = true;
            return None;
        }
        let definition = object.function(form.symbol())?;
        if !is_past_this_library {
            found.earlier.get_or_insert(definition);
            return None;
        }
        // weir takes the place of another allocator's operators, as it does of its `malloc`.
        let is_allocator = object.function("malloc").is_some();
        if !is_runtime(object) && !is_allocator {
            found.hidden = Some(definition);
        }
        Some(())
    });
    found
}

/// The route of one form. An `earlier` replacement of the form itself is ignored: the loader sends
/// calls there first, so one that arrives here has already got past it.
fn choose_route(form: Form, replacements: &[Replacements]) -> Route {
    if let Some(hidden) = replacements[form as usize].hidden {
        return Route::SameForm(hidden);
    }
    let mut callees = std::iter::successors(form.callee(), |callee| callee.callee());
    let replaced_callee = callees.find_map(|callee| {
        let found = &replacements[callee as usize];
        found.earlier.or(found.hidden)
    });
    let Some(callee) = replaced_callee else { return Route::Heap };
    // The replacement may throw, and only the runtime can catch that.
    if form.is_nothrow_new()
        && let Some(definition) = runtime_definition(form)
    {
        return Route::SameForm(definition);
    }
    Route::Callee(callee)
}

#[cold]
#[inline(never)]
fn resolve_all() {
    let replacements = Form::ALL.map(find_replacements);
    let mut heap_forms = 0;
    for form in Form::ALL {
        match choose_route(form, &replacements) {
            Route::Heap => heap_forms |= 1 << form as u32,
            Route::SameForm(address) => SAME_FORM[form as usize].store(address, Relaxed),
            Route::Callee(address) => CALLEE[form as usize].store(address, Relaxed),
        }
    }
    HEAP_FORMS.store(heap_forms, Relaxed);
    IS_RESOLVED.store(true, Release);
}
