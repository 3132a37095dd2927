//! Proposes the next candidate: a tree-structured Parzen estimator for each axis.

use rand::SeedableRng;
use rand::rngs::StdRng;
use tpe::{TpeOptimizerBuilder, histogram_estimator, parzen_estimator};

use crate::suite::{Axis, Domain};

/// The share of the candidates so far that count as good.
const GOOD_SHARE: f64 = 0.15;

pub(super) fn random(axes: &[Axis], rng: &mut fastrand::Rng) -> Vec<f64> {
    axes.iter().map(|axis| rng.f64() * axis.span()).collect()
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
