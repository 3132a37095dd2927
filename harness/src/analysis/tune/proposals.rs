//! The ways to draw the next candidate of a search. `explore` chooses among them.
//!
//! Each returns a *place* for every axis: a number from 0 up to [`Axis::span`], which
//! [`Axis::value_at`] turns into the parameter's value.

use rand::SeedableRng;
use rand::rngs::StdRng;
use tpe::{TpeOptimizerBuilder, histogram_estimator, parzen_estimator};

use crate::model::suite::{AllocatorSpec, Axis, Domain};

/// The share of the candidates so far that count as good.
const GOOD_SHARE: f64 = 0.15;

// An estimator proposes the most promising of this many draws. An axis that is a list of choices
// gets few, so that a value which only looks best so far does not shut the others out.
const DRAWS_FOR_CHOICE: usize = 3;
const DRAWS_FOR_RANGE: usize = 12;
/// The width of the window within which a small step lands, as a share of the axis.
const STEP_WINDOW: f64 = 0.3;

/// A candidate that has been measured.
pub(super) struct Observation<'a> {
    /// `None` on an axis that had no effect.
    pub places: &'a [Option<f64>],
    /// Lower is better.
    pub score: f64,
}

/// A uniformly random place on each axis.
pub(super) fn random(axes: &[Axis], rng: &mut fastrand::Rng) -> Vec<f64> {
    axes.iter().map(|axis| rng.f64() * axis.span()).collect()
}

/// A place on one axis, which is at an end of a range half of the time. Most parameters trade time
/// for memory steadily, so an end is the likeliest to show an effect in a trial or two.
pub(super) fn bold(axis: &Axis, rng: &mut fastrand::Rng) -> f64 {
    let is_range = matches!(axis.domain, Domain::Range { .. });
    if is_range && rng.bool() { rng.f64().round() } else { rng.f64() * axis.span() }
}

/// Random places, but each choice keeps the value that it has in `start`, the untuned allocator,
/// half of the time. Of points with every choice changed, nearly all would be losers.
pub(super) fn near_start(
    axes: &[Axis],
    start: &AllocatorSpec,
    rng: &mut fastrand::Rng,
) -> Vec<f64> {
    let mut places = random(axes, rng);
    for (place, axis) in places.iter_mut().zip(axes) {
        let Some(start_place) = place_of_choice(axis, start) else { continue };
        if rng.bool() {
            *place = start_place;
        }
    }
    places
}

/// Where `spec` is on an axis, if the axis is a choice among values of one of weir's parameters.
fn place_of_choice(axis: &Axis, spec: &AllocatorSpec) -> Option<f64> {
    let Domain::Choices(values) = &axis.domain else { return None };
    let param = Axis::declarations(&axis.key).next()?;
    let index = values.iter().position(|text| param.parse(text) == Ok(spec.config.get(param)))?;
    // A choice has the places from its index up to the next, and this is their middle.
    Some(index as f64 + 0.5)
}

/// A good candidate's places, changed on one axis. The estimators find the right region, but are
/// slow to close in on its best point.
pub(super) fn small_step(axes: &[Axis], from: &[Option<f64>], rng: &mut fastrand::Rng) -> Vec<f64> {
    let drawn = random(axes, rng);
    let changed = rng.usize(..axes.len());
    let mut places: Vec<_> = (0..axes.len())
        .map(|index| from.get(index).copied().flatten().unwrap_or(drawn[index]))
        .collect();
    places[changed] = match axes[changed].domain {
        Domain::Choices(_) => drawn[changed],
        Domain::Range { .. } => {
            let step = STEP_WINDOW * (drawn[changed] - 0.5);
            (places[changed] + step).clamp(0.0, 1.0 - f64::EPSILON)
        }
    };
    places
}

/// Places near which good candidates have been commoner than bad ones, as a tree-structured Parzen
/// estimator (TPE) judges for each axis alone. An axis whose estimator fails gets a random place.
pub(super) fn estimated(
    axes: &[Axis],
    observations: &[Observation],
    rng: &mut fastrand::Rng,
) -> Vec<f64> {
    let mut estimates = Vec::new();
    for (index, axis) in axes.iter().enumerate() {
        estimates.push(estimate(axis, index, observations, rng));
    }
    let fallbacks = random(axes, rng);
    estimates
        .into_iter()
        .zip(fallbacks)
        .map(|(place, fallback)| place.unwrap_or(fallback))
        .collect()
}

/// A promising place on one axis, which is the `index`th.
fn estimate(
    axis: &Axis,
    index: usize,
    observations: &[Observation],
    rng: &mut fastrand::Rng,
) -> Option<f64> {
    let (estimator, draws) = match axis.domain {
        Domain::Choices(_) => (histogram_estimator(), DRAWS_FOR_CHOICE),
        Domain::Range { .. } => (parzen_estimator(), DRAWS_FOR_RANGE),
    };
    let range = tpe::range(0.0, axis.span()).ok()?;
    let mut optimizer = TpeOptimizerBuilder::new()
        .gamma(GOOD_SHARE)
        .candidates(draws)
        .build(estimator, range)
        .ok()?;
    for observation in observations {
        // The optimizer takes NaN for a parameter that was not in use.
        let place = observation.places.get(index).copied().flatten().unwrap_or(f64::NAN);
        optimizer.tell(place, observation.score).ok()?;
    }
    optimizer.ask(&mut StdRng::seed_from_u64(rng.u64(..))).ok()
}
