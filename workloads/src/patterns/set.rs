//! Sets of patterns, and finding a pattern's code by its name.
//!
//! A set is a type, and not a list of trait objects, because starting a pattern is generic over the
//! heap. The compiler then builds each pattern's timed loop once for each heap, with the
//! allocator's calls inlined.

use std::any::Any;
use std::marker::PhantomData;

use super::PreparedPattern;
use super::custom::{Custom, Pattern};
use crate::engine::{Context, Executor};
use crate::error::Failure;
use crate::heap::Heap;
use crate::job::{Job, Shape};
use crate::spec::PatternInfo;

/// A prepared pattern whose type is hidden until it is started.
pub(super) type AnyPattern = Box<dyn Any>;

/// The patterns that a program knows: [`Builtin`], or [`With<Builtin, P>`](With), which adds `P`.
pub trait PatternSet: Dispatch + 'static {
    /// Every pattern, in the order of a listing.
    fn list() -> Vec<PatternInfo>;

    /// The pattern of this name. Of two with one name, the later one counts, so that a user's
    /// pattern can replace a built-in one.
    fn find(name: &str) -> Option<PatternInfo> {
        Self::list().into_iter().rfind(|info| info.name == name)
    }
}

/// Forwards a call to the right pattern of a set. It cannot be named outside this crate, which
/// seals [`PatternSet`].
pub trait Dispatch {
    /// The job's shape under the pattern of this name. `None` if the set has no such pattern.
    fn shape(name: &str, job: &Job) -> Option<Shape>;

    /// Prepares the pattern of this name. `None` if the set has no such pattern.
    fn prepare(name: &str, job: &Job) -> Option<Result<AnyPattern, Failure>>;

    /// Starts a pattern that this set's `prepare` returned.
    fn start<H: Heap>(
        pattern: AnyPattern,
        context: Context<H>,
    ) -> Result<Box<dyn Executor>, Failure>;
}

/// weir's own patterns.
#[derive(Debug, Clone, Copy, Default)]
pub struct Builtin;

/// The patterns of `S`, and `P`.
pub struct With<S, P>(PhantomData<fn() -> (S, P)>);

/// The job's shape under the pattern `P`, if `name` is that pattern's.
pub(super) fn shape_if_named<P: PreparedPattern>(name: &str, job: &Job) -> Option<Shape> {
    if P::info().name != name {
        return None;
    }
    let mut shape = job.shape.clone();
    P::adjust_shape(job, &mut shape);
    Some(shape)
}

/// Prepares the pattern `P`, if `name` is that pattern's.
pub(super) fn prepare_if_named<P: PreparedPattern>(
    name: &str,
    job: &Job,
) -> Option<Result<AnyPattern, Failure>> {
    if P::info().name != name {
        return None;
    }
    Some(P::prepare(job).map(|pattern| Box::new(pattern) as AnyPattern))
}

impl<S: PatternSet, P: Pattern> PatternSet for With<S, P> {
    fn list() -> Vec<PatternInfo> {
        let mut list = S::list();
        list.push(P::info());
        list
    }
}

// `P` is tried first, so that it can replace a pattern of `S`.
impl<S: PatternSet, P: Pattern> Dispatch for With<S, P> {
    fn shape(name: &str, job: &Job) -> Option<Shape> {
        shape_if_named::<Custom<P>>(name, job).or_else(|| S::shape(name, job))
    }

    fn prepare(name: &str, job: &Job) -> Option<Result<AnyPattern, Failure>> {
        prepare_if_named::<Custom<P>>(name, job).or_else(|| S::prepare(name, job))
    }

    fn start<H: Heap>(
        pattern: AnyPattern,
        context: Context<H>,
    ) -> Result<Box<dyn Executor>, Failure> {
        match pattern.downcast::<Custom<P>>() {
            Ok(custom) => custom.start(context),
            Err(other) => S::start(other, context),
        }
    }
}

/// Implements [`PatternSet`] for [`Builtin`], from a list of the patterns' types. Each method of
/// [`Dispatch`] tries the types in turn.
macro_rules! builtin_patterns {
    ($($pattern_type:ty),+ $(,)?) => {
        impl PatternSet for Builtin {
            fn list() -> Vec<PatternInfo> {
                vec![$(<$pattern_type>::info()),+]
            }
        }

        impl set::Dispatch for Builtin {
            fn shape(name: &str, job: &Job) -> Option<Shape> {
                $(
                    if let Some(shape) = set::shape_if_named::<$pattern_type>(name, job) {
                        return Some(shape);
                    }
                )+
                None
            }

            fn prepare(name: &str, job: &Job) -> Option<Result<set::AnyPattern, Failure>> {
                $(
                    if let Some(prepared) = set::prepare_if_named::<$pattern_type>(name, job) {
                        return Some(prepared);
                    }
                )+
                None
            }

            fn start<H: Heap>(
                pattern: set::AnyPattern,
                context: Context<H>,
            ) -> Result<Box<dyn Executor>, Failure> {
                $(
                    let pattern = match pattern.downcast::<$pattern_type>() {
                        Ok(found) => return found.start(context),
                        Err(other) => other,
                    };
                )+
                unreachable!("a pattern of type {:?} came from another set", (*pattern).type_id())
            }
        }
    };
}
pub(super) use builtin_patterns;
