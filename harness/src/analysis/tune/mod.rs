//! Searches an allocator's parameters, and proves the gain or says that there is none.
//!
//! The *start* is the allocator as it is configured now. An *axis* is a parameter that may vary, a
//! *point* gives values to some parameters, and a *candidate* is a point with its measurements.
//! Every figure is a ratio to the start, which runs in each trial too. The *objective* is the
//! measure to improve, and a *bound* is the user's limit on the ratio of time or of memory. The
//! *inputs* are the benchmarks that are to share one setting, and there is usually just one. The
//! *finding* is all that one search has learnt so far: its candidates, the best point and the
//! verdict. It is what is printed, and what is saved for `--resume`.
//!
//! [`Tuner`] takes each `group` of inputs through these steps:
//!
//! 1. Check (`preflight`): the program runs, takes the allocator and repeats itself.
//! 2. Guess (`guessing`): its trace suggests points, which are screened on the trace's replay.
//! 3. Explore (`explore`): the guesses, and then other candidates, get a trial or two each.
//! 4. Select (`selection`): the best few run again, and one wins.
//! 5. Prune (`selection`): each of its parameters that makes no difference goes back to the start's
//!    value.
//! 6. Confirm (`confirmation`): what is left runs on fresh seeds. Only that figure is reported,
//!    since the best of many is partly luck.
//! 7. Rank (`ranking`): if several allocators were tuned, they race each other.
//!
//! Steps 3 to 6 are one `search`, and `schedule` shares the budget among them.

mod confirmation;
mod explore;
mod export;
mod group;
mod guesses;
mod guessing;
mod inputs;
mod objective;
mod preflight;
mod proposals;
mod ranking;
mod request;
mod reservoir;
mod schedule;
mod scoring;
mod search;
mod selection;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod trial;
mod tuner;
mod usage;
mod vetting;

pub(crate) use group::{Effort, Observer};
pub(crate) use inputs::plan;
pub(crate) use request::{Bound, Request, prepare};
pub(crate) use schedule::Budget;
pub(crate) use state::{Candidate, FORMAT, Finding, TuningState, TuningVerdict, describe};
pub(crate) use tuner::Tuner;
