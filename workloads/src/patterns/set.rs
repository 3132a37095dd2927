//! Sets of patterns. They are types, so that each pattern is compiled for each heap.

use std::any::Any;
use std::marker::PhantomData;

use super::Recipe;
use super::custom::Custom;
use crate::engine::{Engine, Stage};
use crate::job::Shape;
use crate::{Failure, Heap, Job, Pattern, PatternInfo};

/// A prepared pattern of any type.
pub(super) type Plan = Box<dyn Any>;

/// The patterns that a program knows: [`Builtin`], or that [`With`] more.
pub trait PatternSet: Dispatch + 'static {
    /// Every pattern, in the order of a listing.
    fn list() -> Vec<PatternInfo>;

    /// The pattern of this name. Of two with one name, the later one counts.
    fn find(name: &str) -> Option<PatternInfo> {
        Self::list().into_iter().rfind(|info| info.name == name)
    }
}

/// Finds a pattern's code. It cannot be named outside this crate, which seals [`PatternSet`].
pub trait Dispatch {
    fn shape(name: &str, job: &Job) -> Option<Shape>;
    fn prepare(name: &str, job: &Job) -> Option<Result<Plan, Failure>>;
    fn start<H: Heap>(plan: Plan, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure>;
}

/// weir's own patterns.
#[derive(Debug, Clone, Copy, Default)]
pub struct Builtin;

/// The patterns of `S`, and `P`.
pub struct With<S, P>(PhantomData<fn() -> (S, P)>);

pub(super) fn shape_of<R: Recipe>(name: &str, job: &Job) -> Option<Shape> {
    (R::info().name == name).then(|| {
        let mut shape = job.shape.clone();
        R::reshape(job, &mut shape);
        shape
    })
}

pub(super) fn plan_of<R: Recipe>(name: &str, job: &Job) -> Option<Result<Plan, Failure>> {
    (R::info().name == name).then(|| Ok(Box::new(R::prepare(job)?) as Plan))
}

impl<S: PatternSet, P: Pattern> PatternSet for With<S, P> {
    fn list() -> Vec<PatternInfo> {
        let mut list = S::list();
        list.push(P::info());
        list
    }
}

impl<S: PatternSet, P: Pattern> Dispatch for With<S, P> {
    fn shape(name: &str, job: &Job) -> Option<Shape> {
        shape_of::<Custom<P>>(name, job).or_else(|| S::shape(name, job))
    }

    fn prepare(name: &str, job: &Job) -> Option<Result<Plan, Failure>> {
        plan_of::<Custom<P>>(name, job).or_else(|| S::prepare(name, job))
    }

    fn start<H: Heap>(plan: Plan, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
        match plan.downcast::<Custom<P>>() {
            Ok(recipe) => recipe.start(stage),
            Err(plan) => S::start(plan, stage),
        }
    }
}

macro_rules! builtin_patterns {
    ($($recipe:ty),+ $(,)?) => {
        impl PatternSet for Builtin {
            fn list() -> Vec<PatternInfo> {
                vec![$(<$recipe>::info()),+]
            }
        }

        impl set::Dispatch for Builtin {
            fn shape(name: &str, job: &Job) -> Option<Shape> {
                None$(.or_else(|| set::shape_of::<$recipe>(name, job)))+
            }

            fn prepare(name: &str, job: &Job) -> Option<Result<set::Plan, Failure>> {
                None$(.or_else(|| set::plan_of::<$recipe>(name, job)))+
            }

            fn start<H: Heap>(plan: set::Plan, stage: Stage<H>) -> Result<Box<dyn Engine>, Failure> {
                $(let plan = match plan.downcast::<$recipe>() {
                    Ok(recipe) => return recipe.start(stage),
                    Err(plan) => plan,
                };)+
                unreachable!("a plan of type {:?} came from another set", (*plan).type_id())
            }
        }
    };
}
pub(super) use builtin_patterns;
