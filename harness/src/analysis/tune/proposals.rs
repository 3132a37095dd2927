//! Proposes the next candidate: a tree-structured Parzen estimator for each axis.

use rand::SeedableRng;
use rand::rngs::StdRng;
use tpe::{TpeOptimizerBuilder, histogram_estimator, parzen_estimator};

use crate::model::suite::{AllocatorSpec, Axis, Domain};

/// The share of the candidates so far that count as good.
const GOOD_SHARE: f64 = 0.15;

pub(super) fn random(axes: &[Axis], rng: &mut fastrand::Rng) -> Vec<f64> {
    axes.iter().map(|axis| rng.f64() * axis.span()).collect()
}

/// A random point that keeps most of the start's choices. Of points with every choice changed,
/// nearly all would be losers.
pub(super) fn scatter(axes: &[Axis], start: &AllocatorSpec, rng: &mut fastrand::Rng) -> Vec<f64> {
    let own = |axis: &Axis| {
        let (Domain::Choices(values), param) =
            (&axis.domain, Axis::declarations(&axis.key).next()?)
        else {
            return None;
        };
        values
            .iter()
            .position(|text| param.parse(text) == Ok(start.config.get(param)))
            .map(|at| at as f64 + 0.5)
    };
    random(axes, rng)
        .into_iter()
        .zip(axes)
        .map(|(drawn, axis)| own(axis).filter(|_| rng.bool()).unwrap_or(drawn))
        .collect()
}

/// A small step from a good candidate, on one axis. The estimators find the region, but are slow
/// to close in.
pub(super) fn step(axes: &[Axis], from: &[Option<f64>], rng: &mut fastrand::Rng) -> Vec<f64> {
    let (drawn, axis) = (random(axes, rng), rng.usize(..axes.len()));
    let mut places: Vec<_> = drawn
        .iter()
        .enumerate()
        .map(|(at, &drawn)| from.get(at).copied().flatten().unwrap_or(drawn))
        .collect();
    let is_choice = matches!(axes[axis].domain, Domain::Choices(_));
    places[axis] = if is_choice {
        drawn[axis]
    } else {
        (places[axis] + 0.3 * (drawn[axis] - 0.5)).clamp(0.0, 1.0 - f64::EPSILON)
    };
    places
}

/// `seen` has each candidate's places and its score. A lower score is better.
pub(super) fn propose(
    axes: &[Axis],
    seen: &[(&[Option<f64>], f64)],
    rng: &mut fastrand::Rng,
) -> Vec<f64> {
    let ask = |(index, axis): (usize, &Axis)| {
        let estimator = if matches!(axis.domain, Domain::Choices(_)) {
            histogram_estimator()
        } else {
            parzen_estimator()
        };
        // Few draws, so that a choice which only looks best so far does not shut the others out.
        let draws = if matches!(axis.domain, Domain::Choices(_)) { 3 } else { 12 };
        let mut optimizer = TpeOptimizerBuilder::new()
            .gamma(GOOD_SHARE)
            .candidates(draws)
            .build(estimator, tpe::range(0.0, axis.span()).ok()?)
            .ok()?;
        for (places, score) in seen {
            optimizer
                .tell(places.get(index).copied().flatten().unwrap_or(f64::NAN), *score)
                .ok()?;
        }
        optimizer.ask(&mut StdRng::seed_from_u64(rng.u64(..))).ok()
    };
    let places: Vec<_> = axes.iter().enumerate().map(ask).collect();
    places
        .into_iter()
        .zip(random(axes, rng))
        .map(|(place, otherwise)| place.unwrap_or(otherwise))
        .collect()
}
