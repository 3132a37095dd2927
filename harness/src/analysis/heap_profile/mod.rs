//! Says who holds the memory in a heap profile, and what grew between two.
//!
//! A [`Symbolizer`] puts names to a profile's addresses. [`Wrappers`] tells the functions that only
//! pass a request on from the *call site* that made it. A [`Breakdown`] sums the memory by site.

mod symbolizer;
#[cfg(test)]
mod tests;
mod wrappers;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde::Serialize;

pub(crate) use symbolizer::Symbolizer;
pub(crate) use wrappers::Wrappers;

use crate::model::heap_profile::{Amount, Frame, HeapProfile, Measure, Stack};

/// What a [`Breakdown`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Subject {
    /// The memory in use at the peak.
    Peak,
    /// The memory in use when a stored or requested profile was written.
    InUse,
    /// The memory in use when a command's process exited.
    Exit,
    /// The memory in use in one profile, less that in an earlier one.
    Growth,
}

/// A line of the program, and the memory that it allocated.
#[derive(Debug, Serialize)]
pub(crate) struct Site {
    #[serde(flatten)]
    pub frame: Frame,
    #[serde(flatten)]
    pub amount: Amount,
}

/// Some memory, by call site and by stack.
#[derive(Debug, Serialize)]
pub(crate) struct Breakdown {
    pub subject: Subject,
    #[serde(flatten)]
    pub total: Amount,
    /// Those with the most bytes are first. None has 0.
    pub sites: Vec<Site>,
    /// They end at the call into the allocator.
    #[serde(skip)]
    pub stacks: Vec<Stack>,
}

impl Breakdown {
    fn new(subject: Subject, mut stacks: Vec<Stack>, wrappers: &mut Wrappers) -> Self {
        let unknown = Rc::new(Frame { function: "(no stack)".into(), ..Frame::default() });
        let mut amounts = BTreeMap::<Rc<Frame>, Amount>::new();
        for stack in &mut stacks {
            wrappers.remove_allocator(&mut stack.frames);
            let site = wrappers.call_site(&stack.frames).unwrap_or(&unknown);
            *amounts.entry(site.clone()).or_default() += stack.amount;
        }
        let mut sites: Vec<_> = amounts
            .into_iter()
            .filter(|(_, amount)| amount.bytes != 0)
            .map(|(frame, amount)| Site { frame: Rc::unwrap_or_clone(frame), amount })
            .collect();
        sites.sort_by_key(|site| Reverse(site.amount.bytes));
        let total = stacks.iter().map(|stack| stack.amount).sum();
        Self { subject, total, sites, stacks }
    }
}

/// What one profile shows, or the difference of two.
#[derive(Debug, Serialize)]
pub(crate) struct Findings {
    /// The path of the program.
    pub program: String,
    /// The mean bytes between samples. Of two profiles, the larger.
    pub sample_every: Option<i64>,
    /// What the profiles' writers had to say.
    pub comments: Vec<String>,
    pub breakdowns: Vec<Breakdown>,
}

impl Findings {
    /// Who held the memory at the peak, and when the profile was written.
    pub fn of(profile: &HeapProfile, wrappers: &mut Wrappers) -> Self {
        let mut breakdowns = Vec::new();
        for measure in profile.measures() {
            let subject = match measure {
                Measure::Peak => Subject::Peak,
                Measure::InUse => Subject::InUse,
            };
            breakdowns.push(Breakdown::new(subject, profile.stacks(measure), wrappers));
        }
        Self {
            program: profile.program(),
            sample_every: profile.sample_every(),
            comments: profile.comments(),
            breakdowns,
        }
    }

    /// The same, for a profile that is known to have been written at exit.
    pub fn at_exit(profile: &HeapProfile, wrappers: &mut Wrappers) -> Self {
        let mut findings = Self::of(profile, wrappers);
        for breakdown in &mut findings.breakdowns {
            if breakdown.subject == Subject::InUse {
                breakdown.subject = Subject::Exit;
            }
        }
        findings
    }

    /// What grew from one profile to the other. Sites are matched by function, file and line.
    pub fn of_growth(earlier: &HeapProfile, later: &HeapProfile, wrappers: &mut Wrappers) -> Self {
        let mut stacks = later.stacks(Measure::InUse);
        for stack in earlier.stacks(Measure::InUse) {
            stacks.push(Stack { amount: -stack.amount, ..stack });
        }
        let mut comments = [earlier.comments(), later.comments()].concat();
        comments.sort();
        comments.dedup();
        Self {
            program: later.program(),
            sample_every: earlier.sample_every().max(later.sample_every()),
            comments,
            breakdowns: vec![Breakdown::new(Subject::Growth, stacks, wrappers)],
        }
    }
}
