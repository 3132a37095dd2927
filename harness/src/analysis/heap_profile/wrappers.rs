//! Finds the call site in a stack: the innermost frame that is neither in the allocator nor in a
//! wrapper. Otherwise all of a C++ program's memory would belong to `operator new`, and all of a
//! Rust program's to `Vec`.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;
use std::sync::LazyLock;

use regex::Regex;

use crate::model::heap_profile::{Frame, HeapProfile};

/// The whole names of the functions by which a program enters the allocator. Whatever they call is
/// the allocator too. Profiles pass this on to pprof, so it must be valid in Go as well.
const ALLOCATOR_ENTRIES: &str = concat!(
    r"(__libc_)?(malloc|calloc|realloc|reallocarray|memalign|valloc|pvalloc)",
    r"|posix_memalign|aligned_alloc|operator new.*",
    r"|(__rustc::)?__(rust|rg|rdl)_(alloc|alloc_zeroed|realloc)",
    r"|<?alloc::(alloc|raw_vec)::.*|<?weir_alloc::.*",
    // The C library's modules, whose exported functions may have left the stack by a tail call.
    r"|<?weir::(c|cpp|pools)::.*",
);

/// The starts of the names of functions that allocate for their callers.
const WRAPPER_NAMES: &str = concat!(
    // The standard libraries of Rust and C++.
    r"^[<&]*(mut |dyn )?(alloc|core|std|hashbrown|__gnu_cxx)::",
    // Rust's methods of primitive types, as in `<u8 as alloc::vec::SpecFromElem>::from_elem`.
    r"|^<[^:]* as (alloc|core|std)::|^<(str|\[.*\])>::",
    // The C library, and the wrappers of GNU programs, GLib and OpenSSL.
    r"|^_*(GI_+)?(strn?dup|wcsdup|v?asprintf(_chk|_internal)?|getline|getdelim)$",
    r"|^(x|g_|g_try_|CRYPTO_)(malloc0?|calloc|realloc|zalloc|strn?dup|memdup)(_n)?$",
);

/// The source files of those standard libraries, and of what is inlined from `Weir`. In reduced debug
/// information, an inlined function has only a bare name such as `push`.
const WRAPPER_FILES: &str = concat!(
    r"^/rustc/|^/rust/deps/|/rustlib/src/rust/|/include/(.*/)?c\+\+/",
    r"|(^|/)(weir-alloc-[^/]*|allocator)/src/heap/(mod|fast|counted|checked)\.rs$",
);

static ENTRY_REGEX: LazyLock<Regex> =
    LazyLock::new(|| compile(&format!("^({ALLOCATOR_ENTRIES})$")));
static NAME_REGEX: LazyLock<Regex> = LazyLock::new(|| compile(WRAPPER_NAMES));
static FILE_REGEX: LazyLock<Regex> = LazyLock::new(|| compile(WRAPPER_FILES));

fn compile(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    AllocatorEntry,
    Wrapper,
    Program,
}

/// Tells the allocator and its wrappers from the program.
pub(crate) struct Wrappers {
    /// Those of the user's own wrappers.
    more_names: Vec<Regex>,
    /// The frames seen so far. Most are in many stacks.
    roles: HashMap<Rc<Frame>, Role>,
}

impl Wrappers {
    /// The usual wrappers, and the functions in whose names one of `more_names` is found.
    pub fn new(more_names: &[Regex]) -> Self {
        Self { more_names: more_names.to_vec(), roles: HashMap::new() }
    }

    /// Removes the allocator's own frames from the inner end of a stack, unless it has no others.
    pub(super) fn remove_allocator(&mut self, frames: &mut Vec<Rc<Frame>>) {
        let outermost = frames.iter().rposition(|frame| self.role(frame) == Role::AllocatorEntry);
        if let Some(entry) = outermost {
            let first_kept = (entry + 1).min(frames.len() - 1);
            frames.drain(..first_kept);
        }
    }

    /// The innermost frame of the program's own, or else the innermost of all.
    pub(super) fn call_site<'a>(&mut self, frames: &'a [Rc<Frame>]) -> Option<&'a Rc<Frame>> {
        frames.get(self.site_index(frames))
    }

    fn site_index(&mut self, frames: &[Rc<Frame>]) -> usize {
        frames.iter().position(|frame| self.role(frame) == Role::Program).unwrap_or(0)
    }

    /// Sets the profile's `drop_frames`, so that pprof counts memory for the same sites as weir.
    ///
    /// pprof hides a function with all that it calls. So each stack names the outermost of its
    /// wrappers, but never one that leads to a call site in any stack, as an iterator can.
    pub fn hide_from_pprof(&mut self, profile: &mut HeapProfile) {
        let mut callers = HashSet::new();
        let mut wrapper_chains = Vec::new();
        let stacks = profile.all_stacks();
        for frames in &stacks {
            let mut outside_allocator = frames.clone();
            self.remove_allocator(&mut outside_allocator);
            let start = frames.len() - outside_allocator.len();
            let site = start + self.site_index(&outside_allocator);
            callers.extend(frames[site..].iter().map(|frame| name_in_pprof(frame)));
            wrapper_chains.push(&frames[start..site]);
        }
        let mut hidden = BTreeSet::new();
        for chain in wrapper_chains {
            let mut names = chain.iter().rev().map(|frame| name_in_pprof(frame));
            hidden.extend(names.find(|name| !callers.contains(name)));
        }
        let mut patterns = vec![ALLOCATOR_ENTRIES.to_owned()];
        patterns.extend(hidden.into_iter().map(regex::escape));
        profile.message.drop_frames = profile.message.add_text(&patterns.join("|"));
    }

    fn role(&mut self, frame: &Rc<Frame>) -> Role {
        if let Some(&role) = self.roles.get(frame) {
            return role;
        }
        let has_wrapper_name = NAME_REGEX.is_match(&frame.function)
            || self.more_names.iter().any(|name| name.is_match(&frame.function));
        let role = if ENTRY_REGEX.is_match(&frame.function) {
            Role::AllocatorEntry
        } else if has_wrapper_name || FILE_REGEX.is_match(&frame.file) {
            Role::Wrapper
        } else {
            Role::Program
        };
        self.roles.insert(frame.clone(), role);
        role
    }
}

/// The part of a function's name that pprof matches with `drop_frames`: what comes before the
/// bracket that it takes for the start of the parameters.
fn name_in_pprof(frame: &Frame) -> &str {
    let name = &*frame.function;
    let starts_parameters = |&index: &usize| {
        let (before, after) = name.split_at(index);
        let is_operator = before.ends_with("operator") && after.starts_with("()");
        !is_operator && !after.starts_with("(anonymous namespace)")
    };
    let end = name.match_indices('(').map(|(index, _)| index).find(starts_parameters);
    &name[..end.unwrap_or(name.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_inlined_from_weir_is_known_by_its_file() {
        for file in ["/deps/weir-alloc-0.2.0/src/heap/fast.rs", "/weir/allocator/src/heap/mod.rs"] {
            assert!(FILE_REGEX.is_match(file), "{file}");
        }
        for file in ["/app/src/heap/mod.rs", "/app/my_allocator/src/heap/mod.rs"] {
            assert!(!FILE_REGEX.is_match(file), "{file}");
        }
    }
}
