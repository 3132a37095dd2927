//! A first guess at weir's parameters for one program, computed from its trace. `weir inspect`
//! prints it, and the tuner starts its search from it.
//!
//! | Module | Job |
//! |---|---|
//! | `usage` | Follows the trace's blocks, and gathers the figures that the others need |
//! | `caches` | Counts how often thread caches of several sizes would miss |
//! | `size_classes` | Finds the size classes that waste least at the peak |
//! | `parameters` | Turns the figures into a value and a reason for each parameter |
//! | `pools` | Says which pool class would suit each range of sizes |
//!
//! A trace has no times, and does not show which pages the program touched. So this only chooses
//! what is worth measuring.

mod caches;
mod parameters;
mod pools;
mod size_classes;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;
use std::path::Path;

use weir_alloc::params::{
    BUFFER_SIZE, Bytes, CACHE_SIZE, HUGE_PAGES, HUGE_PAGES_LIMIT, MAX_CACHED_BLOCK, PURGE_DELAY,
    Param, SIZE_CLASSES, SPARE_RATIO,
};
use weir_workloads::trace::Summary;

use super::trace;
use crate::base::error::Result;
pub(crate) use parameters::Recommendation;
pub(crate) use pools::PoolChoice;
use usage::Usage;

/// What is to be made smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    Time,
    Memory,
}

/// The names of parameters with their values, as `WEIR_CONF` spells both.
type Settings = BTreeMap<String, String>;

/// What one trace suggests.
pub(crate) struct Advice {
    pub summary: Summary,
    /// One for each parameter that should leave its default, for either goal.
    pub parameters: Vec<Recommendation>,
    pub pools: Vec<PoolChoice>,
    /// The most bytes that the live blocks take, with their rounding.
    peak: u64,
}

/// Reads a trace once. The memory that this needs grows with the live blocks, and not with the
/// events. It takes no size profile, since the advice depends on the order of events.
pub(crate) fn from_trace(path: &Path) -> Result<Advice> {
    let mut usage = Usage::new();
    let summary = trace::read(path, &mut usage)?;
    Ok(Advice {
        summary,
        parameters: parameters::recommend(&usage),
        pools: pools::choose(&usage),
        peak: usage.peak,
    })
}

/// A copy of `settings` with one more, or with another value for that parameter.
fn with(settings: &Settings, param: &Param, value: impl ToString) -> Settings {
    let mut changed = settings.clone();
    changed.insert(param.name.to_owned(), value.to_string());
    changed
}

/// A copy of `settings` in which these parameters have their defaults.
fn without(settings: &Settings, params: &[&Param]) -> Settings {
    let mut changed = settings.clone();
    changed.retain(|name, _| params.iter().all(|param| param.name != name));
    changed
}

impl Advice {
    /// Every recommended value for a goal.
    pub fn best_guess(&self, goal: Goal) -> Settings {
        let setting = |advised: &Recommendation| {
            Some((advised.name.to_owned(), advised.value(goal)?.to_owned()))
        };
        self.parameters.iter().filter_map(setting).collect()
    }

    /// Different settings to try, the best guess first. The others allow for what a trace cannot
    /// show. Each changes at least one parameter.
    pub fn candidates(&self, goal: Goal) -> Vec<Settings> {
        let all = match goal {
            Goal::Time => self.candidates_for_time(),
            Goal::Memory => self.candidates_for_memory(),
        };
        let mut distinct = Vec::new();
        for settings in all {
            if !settings.is_empty() && !distinct.contains(&settings) {
                distinct.push(settings);
            }
        }
        distinct
    }

    /// Why a parameter is recommended, if it is.
    pub fn reason(&self, parameter: &str) -> Option<&str> {
        let advised = self.parameters.iter().find(|advised| advised.name == parameter)?;
        Some(&advised.reason)
    }

    fn candidates_for_memory(&self) -> Vec<Settings> {
        let best = self.best_guess(Goal::Memory);
        // Blocks that the program leaves partly untouched take less in small pages.
        let in_small_pages = with(&without(&best, &[&HUGE_PAGES_LIMIT]), &HUGE_PAGES, "never");
        let half_in_small_pages = if best.contains_key(HUGE_PAGES_LIMIT.name) {
            with(&best, &HUGE_PAGES_LIMIT, Bytes(parameters::whole_huge_pages(self.peak / 2)))
        } else {
            best.clone()
        };
        // These two leave out what may cost time.
        let with_default_caches = without(&best, &[&CACHE_SIZE, &MAX_CACHED_BLOCK]);
        let with_no_purging = without(&with_default_caches, &[&SPARE_RATIO]);
        // The process's peak may come from its own mappings, after the heap has shrunk.
        let purging_soon = with(&with(&best, &PURGE_DELAY, "10ms"), &SPARE_RATIO, "0");
        let with_least_caches = with(&with(&best, &CACHE_SIZE, "4KiB"), &MAX_CACHED_BLOCK, "1KiB");
        vec![
            best,
            in_small_pages,
            half_in_small_pages,
            with_default_caches,
            with_no_purging,
            purging_soon,
            with_least_caches,
            with(&Settings::new(), &HUGE_PAGES, "never"),
        ]
    }

    fn candidates_for_time(&self) -> Vec<Settings> {
        let best = self.best_guess(Goal::Time);
        // These two take less memory, and so may keep a bound on it.
        let with_default_pages = without(&best, &[&HUGE_PAGES]);
        let with_fitted_classes = match self.best_guess(Goal::Memory).get(SIZE_CLASSES.name) {
            Some(classes) => with(&best, &SIZE_CLASSES, classes),
            None => best.clone(),
        };
        let with_deep_caches =
            |settings| with(&with(settings, &CACHE_SIZE, "1MiB"), &BUFFER_SIZE, "256KiB");
        let deep_caches = with_deep_caches(&with_default_pages);
        let deep_caches_in_huge_pages = with(&deep_caches, &HUGE_PAGES, "always");
        let never_purging =
            with(&with(&with_default_pages, &PURGE_DELAY, "60s"), &SPARE_RATIO, "1");
        vec![
            best,
            with_default_pages,
            with_fitted_classes,
            with(&Settings::new(), &HUGE_PAGES, "always"),
            deep_caches,
            deep_caches_in_huge_pages,
            never_purging,
        ]
    }
}
