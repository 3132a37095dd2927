//! The answer that any result has: which allocator is the fastest, where it loses, and which is
//! the best in each other measure.

use super::common_baseline;
use super::words::{list, share_of_rivals};
use crate::analysis::standings::{Comparison, Lead, Standings};
use crate::model::result::{Criterion, Measure, Results};
use crate::render::programs;
use crate::stats::Verdict;

pub(super) fn sentences(results: &Results) -> Vec<String> {
    let times = Standings::of(results, Measure::Time);
    let Some(lead) = times.lead(&times.allocators()) else {
        return vec!["No case has figures to compare.".into()];
    };
    let baseline = common_baseline(results).unwrap_or_default();
    let mut lines = vec![fastest(&lead, baseline)];
    if lead.benchmark_count > 1 {
        lines.extend(losses(&times, lead.leader));
    }
    for criterion in further_criteria(results) {
        let standings = Standings::new(results, criterion);
        let further_lead = standings.lead(&standings.allocators());
        let title = programs::title(criterion.measure);
        lines.extend(further_lead.and_then(|it| best_in(title, &it, &[lead.leader, baseline])));
    }
    if !lead.unranked.is_empty() {
        lines.push(format!("Not ranked, for lack of some workloads: {}.", list(&lead.unranked)));
    }
    lines
}

/// What the cases are judged by beside time. A metric with no better direction has no winner.
fn further_criteria(results: &Results) -> Vec<Criterion<'_>> {
    let mut criteria = Vec::new();
    for criterion in results.cases.iter().flat_map(|case| case.criteria()) {
        let has_winner = criterion.better.is_some() && criterion.measure != Measure::Time;
        if has_winner && !criteria.contains(&criterion) {
            criteria.push(criterion);
        }
    }
    criteria
}

/// Who is the fastest and by how much, or why that cannot be said.
fn fastest(lead: &Lead, baseline: &str) -> String {
    let leader = lead.leader;
    let Some(&nearest) = lead.comparisons.first() else {
        let what =
            if lead.unranked.is_empty() { "has figures" } else { "ran all of its workloads" };
        return format!("Only {leader} {what}, so there is no ranking.");
    };
    let scope = match lead.benchmark_count {
        1 => String::new(),
        count => format!(" over {count} workloads"),
    };
    let undecided = lead.undecided();
    let Some(&open) = undecided.first() else {
        let mut text =
            format!("{leader} is the fastest{scope}: it takes {} time", share_of_rivals(nearest));
        if let Some(to_baseline) = lead.against(baseline).filter(|it| it.rival != nearest.rival) {
            text += &format!(", and {}", share_of_rivals(to_baseline));
        }
        return text + ".";
    };

    let mut text = format!(
        "No allocator is clearly the fastest{scope}: {leader} takes {} time, {}.",
        share_of_rivals(open),
        why_undecided(open)
    );
    let beaten = || lead.comparisons.iter().filter(|it| it.verdict == Verdict::Faster);
    if let Some(&shown) = beaten().find(|it| it.rival == baseline).or(beaten().next()) {
        let names: Vec<_> = beaten().map(|comparison| comparison.rival).collect();
        text += &format!(" It beats {}, with {} time.", list(&names), share_of_rivals(shown));
    }
    text
}

fn why_undecided(comparison: Comparison) -> &'static str {
    if comparison.ratio.low.is_none() {
        "but one trial gives no interval"
    } else if comparison.verdict == Verdict::Same {
        "which is the same within 3%"
    } else {
        "and more trials may tell them apart"
    }
}

/// The workloads on which the leader is clearly slower than another. `None` if it has no rival.
fn losses(times: &Standings, leader: &str) -> Option<String> {
    if times.allocators().len() < 2 {
        return None;
    }
    let losses = times.losses(leader);
    let Some((worst, others)) = losses.split_first() else {
        return Some(format!(
            "No other allocator is clearly faster than {leader} on any workload."
        ));
    };
    let mut text = format!(
        "{leader} loses on {}, with {} time",
        worst.benchmark,
        share_of_rivals(worst.comparison)
    );
    if !others.is_empty() {
        let names: Vec<_> = others.iter().map(|loss| &loss.benchmark).collect();
        text += &format!(", and by less on {}", list(&names));
    }
    Some(text + ".")
}

/// Who leads in another measure. The figure is against the first of `rivals` that is not the leader
/// itself, or else against the nearest.
fn best_in(title: &str, lead: &Lead, rivals: &[&str]) -> Option<String> {
    let preferred = rivals.iter().find_map(|rival| lead.against(rival));
    let shown = preferred.or(lead.comparisons.first().copied())?;
    let share = share_of_rivals(shown);
    let leader = lead.leader;
    let rivals_left: Vec<_> = lead.undecided().iter().map(|comparison| comparison.rival).collect();
    Some(if rivals_left.is_empty() {
        format!("{title}: {leader} is best, with {share}.")
    } else if shown.verdict == Verdict::Faster {
        format!("{title}: {leader} has {share}, but no clear lead over {}.", list(&rivals_left))
    } else {
        format!("{title}: no clear winner; {leader} has {share}.")
    })
}
