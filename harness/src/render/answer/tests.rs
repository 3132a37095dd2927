//! Tests of the answer, on made-up results whose true ratios are known.

use serde_json::{Value, json};

use super::*;
use crate::model::metric::Better;
use crate::model::result::{LOCK_STATS_MARK, Scaling, Trial};
use crate::stats::simulation::noise;

/// The machine's speed in each trial. It drifts badly, which must cancel in every comparison.
const DRIFT: [f64; 5] = [1.0, 3.0, 0.7, 1.9, 1.2];

/// A case whose trials take these times, before the drift.
fn uneven_case(workload: &str, allocator: &str, times: &[f64]) -> Case {
    let trial = |(time, drift): (&f64, f64)| Trial {
        wall_ns: (time * drift * 1e7) as u64,
        ops: Some(1_000_000),
        peak_rss_bytes: Some(8 << 20),
        ..Trial::default()
    };
    Case {
        workload: workload.into(),
        allocator: allocator.into(),
        baseline: "base".into(),
        threads: Some(1),
        trials: times.iter().zip(DRIFT).map(trial).collect(),
        ..Case::default()
    }
}

fn case(workload: &str, allocator: &str, time: f64) -> Case {
    uneven_case(workload, allocator, &[time; DRIFT.len()])
}

fn with_trials(mut case: Case, change: impl Fn(&mut Trial)) -> Case {
    case.trials.iter_mut().for_each(change);
    case
}

/// A result with these cases. Its suite lists only `weirs`, the allocators that are weir.
fn results(weirs: Value, mut cases: Vec<Case>) -> Results {
    cases.chunk_by_mut(Case::has_same_benchmark).for_each(Case::compare_all);
    let is_same_workload =
        |left: &Case, right: &Case| left.suite_workload() == right.suite_workload();
    cases.chunk_by_mut(is_same_workload).for_each(Case::compare_scaling);
    let stored: Results =
        serde_json::from_str(include_str!("../../../tests/stored/result-1.json")).unwrap();
    Results { suite: json!({"allocators": weirs}), cases, run: Default::default(), ..stored }
}

fn answer(cases: Vec<Case>) -> Vec<String> {
    sentences(&results(json!([]), cases))
}

fn brief(results: &Results) -> String {
    document(results, Extent::Brief).to_text()
}

#[test]
fn it_says_who_wins_by_how_much_and_where_it_loses() {
    let lean = |case| with_trials(case, |trial| trial.peak_rss_bytes = Some(4 << 20));
    let cases = vec![
        lean(case("x", "base", 8.0)),
        case("x", "near", 8.0),
        case("x", "best", 1.0),
        lean(case("y", "base", 8.0)),
        case("y", "near", 2.0),
        case("y", "best", 4.0),
    ];
    assert_eq!(
        answer(cases),
        [
            "best is the fastest over 2 workloads: it takes 0.50 (0.50–0.50) of near's time, and \
             0.25 (0.25–0.25) of base's.",
            "best loses on y, with 2.00 (2.00–2.00) of near's time.",
            "Peak memory: base is best, with 0.50 (0.50–0.50) of best's.",
        ]
    );
}

#[test]
fn beating_the_baseline_by_more_does_not_make_a_winner() {
    let rival = uneven_case("x", "b", &[0.4, 0.6, 0.5, 0.45, 0.65]);
    let text = &answer(vec![case("x", "base", 1.0), case("x", "a", 0.5), rival])[0];
    assert!(text.starts_with("No allocator is clearly the fastest: a takes 0.98 ("), "{text}");
    assert!(text.ends_with("It beats base, with 0.50 (0.50–0.50) of base's time."), "{text}");
}

#[test]
fn a_lead_in_memory_names_the_rivals_that_it_does_not_beat() {
    let sized = |allocator, time, mib: u64| {
        with_trials(case("x", allocator, time), |trial| trial.peak_rss_bytes = Some(mib << 20))
    };
    let lines = answer(vec![sized("base", 2.0, 100), sized("a", 1.0, 200), sized("b", 2.0, 101)]);
    assert_eq!(
        lines[1],
        "Peak memory: base has 0.50 (0.50–0.50) of a's, but no clear lead over b."
    );
}

#[test]
fn neither_a_tiny_lead_nor_one_trial_makes_a_winner() {
    let tiny = &answer(vec![case("x", "base", 1.0), case("x", "a", 0.99)])[0];
    assert!(tiny.starts_with("No allocator") && tiny.ends_with("the same within 3%."), "{tiny}");
    let once = &answer(vec![uneven_case("x", "base", &[9.0]), uneven_case("x", "a", &[1.0])])[0];
    assert!(once.starts_with("No allocator") && once.ends_with("gives no interval."), "{once}");
}

#[test]
fn among_equal_allocators_a_winner_is_named_no_more_often_than_the_intervals_miss() {
    const EXPERIMENTS: usize = 100;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut winners = 0;
    for _ in 0..EXPERIMENTS {
        let cases = ["base", "a", "b"]
            .map(|name| uneven_case("x", name, &DRIFT.map(|_| noise(&mut rng, 0.1).exp())));
        winners += usize::from(!answer(cases.into())[0].starts_with("No allocator"));
    }
    assert!(winners <= EXPERIMENTS / 20, "{winners}");
}

#[test]
fn allocators_that_ran_in_different_groups_are_compared_through_the_baseline() {
    // The machine was four times slower in the second group, in which `late` took half of the
    // baseline's time.
    let late = with_trials(case("x", "late", 2.0), |it| it.baseline_wall_ns = Some(2 * it.wall_ns));
    let text = &answer(vec![case("x", "base", 1.0), case("x", "early", 0.8), late])[0];
    assert!(text.starts_with("late is the fastest: it takes 0.6"), "{text}");
    assert!(text.ends_with("and 0.50 (0.50–0.50) of base's."), "{text}");
}

#[test]
fn an_allocator_that_crashed_somewhere_cannot_win() {
    let crashed = Case { status: Status::Crashed, ..uneven_case("y", "rash", &[]) };
    let lines = answer(vec![
        case("x", "base", 4.0),
        case("x", "rash", 1.0),
        case("x", "safe", 2.0),
        case("y", "base", 4.0),
        crashed,
        case("y", "safe", 2.0),
    ]);
    assert_eq!(lines[0], "Failed, and left out: y under rash.");
    assert!(lines[1].starts_with("safe is the fastest over 2 workloads"), "{lines:?}");
    assert!(lines.last().unwrap().ends_with("for lack of some workloads: rash."), "{lines:?}");
}

#[test]
fn an_allocator_whose_locks_were_timed_is_not_ranked() {
    let timed = Case { version: Some(LOCK_STATS_MARK.into()), ..case("x", "timed", 0.1) };
    let lines = answer(vec![case("x", "base", 1.0), timed]);
    assert_eq!(lines[0], "Only base has figures, so there is no ranking.");
    assert_eq!(answer(Vec::new()), ["No case has figures to compare."]);
}

#[test]
fn a_metric_is_won_in_the_direction_that_the_user_gave() {
    let last_line = |better| {
        let with_rate = |allocator, rate| Case {
            user_metrics: [("rate".to_owned(), better)].into(),
            ..with_trials(case("x", allocator, 1.0), |trial| trial.note("rate", rate))
        };
        answer(vec![with_rate("base", 100.0), with_rate("a", 200.0)]).pop().unwrap()
    };
    assert_eq!(
        last_line(Some(Better::Higher)),
        "rate: a is best, with 2.00 (2.00–2.00) of base's."
    );
    assert_eq!(last_line(Some(Better::Lower)), "rate: base is best, with 0.50 (0.50–0.50) of a's.");
    assert!(!last_line(None).contains("rate"));
}

#[test]
fn each_workload_gets_its_pool_whatever_the_pools_are_called() {
    let weirs = json!([
        {"name": "usual", "use": "weir"},
        {"name": "fixed", "use": "weir", "pool": {"class": "mfs"}},
    ]);
    let cases = vec![
        case("x", "base", 0.1),
        case("x", "usual", 2.0),
        case("x", "fixed", 1.0),
        case("y", "usual", 1.0),
        case("y", "fixed", 1.01),
        case("z", "usual", 1.0),
    ];
    assert_eq!(
        sentences(&results(weirs, cases))[1..4],
        [
            "  x: fixed, with 0.50 (0.50–0.50) of usual's time.",
            "  y: no clear winner among usual and fixed.",
            "  z: only usual ran it.",
        ]
    );
}

#[test]
fn a_buffer_is_judged_only_against_a_pool_that_is_otherwise_the_same() {
    let weirs = json!([
        {"name": "other", "use": "weir", "buffered": "false", "huge_pages": "never"},
        {"name": "on", "use": "weir"},
        {"name": "off", "use": "weir", "buffered": "false"},
    ]);
    let cases = vec![case("x", "other", 9.0), case("x", "on", 1.0), case("x", "off", 4.0)];
    let lines = sentences(&results(weirs, cases));
    assert_eq!(lines[1], "  on: faster, 0.25 (0.25–0.25) of the time and 1.00 of the peak.");
}

/// The answer for reservoirs of 2 MiB, 64 KiB and 1 MiB, given their shares of survivors in the
/// last trial. In the other trials, every handler survives.
fn reservoir_answer(last_shares: [f64; 3]) -> Vec<String> {
    let sizes = ["2MiB", "64KiB", "1MiB"];
    let weirs = sizes.map(|size| json!({"name": size, "use": "weir", "reservoir": size}));
    let mut cases = Vec::new();
    for (size, share) in sizes.into_iter().zip(last_shares) {
        let mut case = with_trials(case("x", size, 1.0), |trial| trial.note("survived", 1.0));
        case.trials.last_mut().unwrap().note("survived", share);
        cases.push(Case { limited_by: Some("commit limit".into()), ..case });
    }
    sentences(&results(json!(weirs), cases))
}

#[test]
fn one_lost_handler_makes_a_reservoir_too_small() {
    assert!(reservoir_answer([1.0, 0.0, 1.0])[0].ends_with("survived is 1 MiB."));
    assert_eq!(
        reservoir_answer([1.0, 0.0, 0.99]),
        [
            "The smallest reservoir tried at which every handler survived is 2 MiB.",
            "A reservoir of 1 MiB is not enough: 99% survived on x.",
        ]
    );
    assert_eq!(reservoir_answer([0.5; 3])[0], "At no reservoir tried did every handler survive.");
}

#[test]
fn scaling_names_the_threads_that_lose_and_fits_on_any_number_of_cores() {
    let mut cases = Vec::new();
    for workload in ["small", "middle", "large", "huge", "crowd"] {
        for processes in [false, true] {
            for count in [1, 2, 4, 8, 16, 32, 64] {
                for allocator in ["base", "locked", "free"] {
                    let is_locked = allocator == "locked" && !processes;
                    let time = if is_locked { count as f64 } else { 1.0 };
                    let suffix = if processes { format!("[processes={count}]") } else { "".into() };
                    let scaling = Scaling {
                        workload: workload.into(),
                        processes: processes.then_some(count),
                        ..Scaling::default()
                    };
                    cases.push(Case {
                        threads: Some(if processes { 1 } else { count }),
                        scaling: Some(scaling),
                        ..uneven_case(&format!("{workload}{suffix}"), allocator, &[time; 2])
                    });
                }
            }
        }
    }
    let text = brief(&results(json!([]), cases));
    assert!(text.starts_with("base's threads are nowhere clearly slower than processes"), "{text}");
    assert!(text.contains("locked's threads take 64.0 (64.0–64.0) of the time of"), "{text}");
    assert!(text.lines().count() <= 40, "{text}");
}

#[test]
fn the_grid_marks_what_is_unsure_and_says_why_a_case_failed() {
    let mut cases = Vec::new();
    for workload in ["s", "t", "u", "v", "w", "x"] {
        cases.push(case(workload, "base", 1.0));
        cases.push(case(workload, "same", 1.01));
        cases.push(uneven_case(workload, "unsure", &[0.25, 2.0, 0.25, 2.0, 1.0]));
    }
    cases[16] = Case {
        status: Status::Timeout,
        error: Some("why".into()),
        ..uneven_case("x", "same", &[])
    };
    let text = brief(&results(json!([]), cases));
    let row = |start: &str| {
        let line = text.lines().find(|line| line.starts_with(start)).unwrap();
        line.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert_eq!(row("s "), "s 12 ns 1.01= 1.00= 0.76? 1.00=");
    assert_eq!(row("x  "), "x 12 ns failed 0.76? 1.00=");
    assert_eq!(row("geometric"), "geometric mean - - 0.76? 1.00=");
    assert!(text.contains("x under same: timeout: why"), "{text}");
}

#[test]
fn only_a_large_heap_has_its_warm_time_in_the_main_table() {
    let table = |peak_mib: u64| {
        let sized = |allocator, warm_ns| {
            with_trials(case("x", allocator, 1.0), |trial| {
                trial.peak_rss_bytes = Some(peak_mib << 20);
                trial.warm_ns = Some(warm_ns);
            })
        };
        brief(&results(json!([]), vec![sized("base", 400), sized("a", 100)]))
    };
    let is_warm_row = |line: &str| line.contains("warm") && line.contains("0.25 (0.25–0.25)");
    assert!(table(100).lines().any(is_warm_row));
    assert!(!table(10).contains("warm"));
}
