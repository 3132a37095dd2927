//! Tests the counters against known answers: made-up readings, a known number of page faults, and a
//! loop of a known number of instructions.

use std::process::Command;
use std::{io, thread};

use perf_event::CountAndTime;

use super::callgrind::Totals;
use super::hardware::{Estimate, estimate};
use super::meaning::Design;
use super::*;

/// What one performance monitoring unit reports for one thread.
fn reading(count: u64, time_enabled: u64, time_running: u64) -> CountAndTime {
    CountAndTime { count, time_enabled, time_running }
}

#[test]
fn multiplexed_counts_are_scaled_and_marked() {
    let whole = estimate(&[vec![reading(500, 100, 100)]]);
    assert_eq!(whole, Some(Estimate { count: 500, multiplexed: false }));
    let quarter = estimate(&[vec![reading(500, 100, 25)]]);
    assert_eq!(quarter, Some(Estimate { count: 2000, multiplexed: true }));
}

#[test]
fn an_event_that_never_ran_is_missing() {
    assert_eq!(estimate(&[vec![reading(0, 100, 0)]]), None);
    assert_eq!(estimate(&[vec![reading(0, 0, 0)]]), None);
    assert_eq!(estimate(&[]), None);
}

#[test]
fn hybrid_units_are_added_and_not_scaled_singly() {
    // One thread ran on both kinds of core, and the other on one.
    let moved = vec![reading(700, 100, 70), reading(100, 100, 30)];
    let stayed = vec![reading(50, 10, 10), reading(0, 10, 0)];
    assert_eq!(estimate(&[moved, stayed]), Some(Estimate { count: 850, multiplexed: false }));
}

#[test]
fn a_partial_unit_for_an_ordinary_user_counts_what_it_can() {
    let probe = |event, kernel| match (event, kernel) {
        (_, true) => Err(io::Error::from_raw_os_error(libc::EACCES)),
        (Event::Instructions | Event::Cycles, _) => Ok(1_000_000),
        _ => Err(io::Error::from_raw_os_error(libc::ENOENT)),
    };
    let setup = Setup::hardware(Event::DEFAULT, Design::Intel, probe).unwrap();
    let expected = [Event::Instructions, Event::Cycles, Event::PageFaults, Event::ContextSwitches];
    assert_eq!(setup.events, expected);
    assert!(!setup.includes_kernel);
    assert!(setup.note.contains("lacks cache_misses, branch_misses, dtlb_misses"));
    let error = Setup::hardware(&[Event::DtlbMisses], Design::Intel, probe).unwrap_err();
    assert!(error.cause.contains("cannot count dtlb_misses"));
}

#[test]
fn a_counter_that_opens_and_counts_nothing_is_left_out_and_named() {
    let probe = |event, _| Ok(if event == Event::CacheMisses { 0 } else { 1_000_000 });
    let setup = Setup::hardware(Event::DEFAULT, Design::Intel, probe).unwrap();
    assert_eq!(setup.events.len(), Event::DEFAULT.len() - 1);
    assert!(setup.note.ends_with("do not count known work: cache_misses"), "{}", setup.note);
    let counts = serde_json::to_value(Meter::open(&setup).finish().counts).unwrap();
    assert_eq!(counts.get("cache_misses"), Some(&serde_json::Value::Null));

    let events = [Event::Instructions, Event::Cycles];
    let error = Setup::hardware(&events, Design::Intel, |_, _| Ok(12)).unwrap_err();
    assert!(error.cause.ends_with("known work: instructions, cycles"), "{error}");
}

#[test]
fn a_setup_says_what_its_events_mean() {
    let setup = Setup::hardware(Event::DEFAULT, Design::AmdZen, |_, _| Ok(1_000_000)).unwrap();
    assert!(setup.note.contains("cache_misses are L2 cache misses"), "{}", setup.note);
    assert!(setup.meanings.keys().eq(Event::DEFAULT));
    let legend = setup.legend(&[Event::Cycles, Event::BranchMisses]);
    assert_eq!(legend.unwrap(), "Here branch_misses are mispredicted branches.");
    let stored = serde_json::to_value(&setup).unwrap();
    assert_eq!(stored["meanings"]["dtlb_misses"], "loads and stores that miss the L2 data TLB");
}

#[test]
fn no_unit_is_an_error_with_a_remedy() {
    let probe = |_, _| Err(io::Error::from_raw_os_error(libc::ENOENT));
    let error = Setup::hardware(Event::DEFAULT, Design::Intel, probe).unwrap_err();
    assert!(error.cause.contains("no performance unit"));
    assert!(error.remedy.contains("--counters simulated"));
}

#[test]
fn what_was_not_read_is_stored_as_null() {
    let reading = Meter::open(&Setup::choose(Mode::Off, &[]).unwrap()).finish();
    let stored = serde_json::to_value(&reading.counts).unwrap();
    for event in Event::DEFAULT {
        assert_eq!(stored.get(event.name()), Some(&serde_json::Value::Null));
    }
}

#[test]
fn event_names_agree_everywhere() {
    for &event in Event::ALL {
        assert_eq!(serde_json::to_value(event).unwrap(), event.name());
        assert_eq!(event.name().to_uppercase().replace('_', "-").parse(), Ok(event));
    }
    assert!("cache".parse::<Event>().unwrap_err().contains("cache_misses"));
}

/// Callgrind's output with two dumps: a timed slice, and the rest of the program.
const DUMPS: &str = "part: 1\ndesc: Trigger: Client Request: weir-slice\n\
    events: Ir ILmr DLmr DLmw Bcm Bim\nfn=(1) f\n0 9\ntotals: 100 1 2 3 4\n\
    part: 2\ndesc: Trigger: Program termination\nevents: Ir ILmr DLmr DLmw Bcm Bim\ntotals: 7\n";

#[test]
fn only_labelled_dumps_count_for_a_worker() {
    let read = |text: &str, scope| {
        let mut totals = Totals::default();
        totals.add(text.as_bytes(), scope).map(|()| totals)
    };
    let slices = read(DUMPS, Scope::Slices).unwrap();
    let events = [Event::Instructions, Event::CacheMisses, Event::BranchMisses, Event::Cycles];
    assert_eq!(events.map(|event| slices.get(event)), [Some(100), Some(6), Some(4), None]);
    assert_eq!(slices.get(Event::Branches), None);
    assert_eq!(read(DUMPS, Scope::Command).unwrap().get(Event::Instructions), Some(107));
    assert!(read(&DUMPS[..DUMPS.find("totals").unwrap()], Scope::Slices).is_err());
}

/// Set in a process that [`rerun_alone`] started.
const ALONE: &str = "WEIR_TEST_ALONE";

fn is_alone() -> bool {
    std::env::var_os(ALONE).is_some()
}

/// Runs this binary's test `name` alone in a new process, and asserts that it passes. A meter counts
/// its whole process, so other tests would disturb it. `launch` makes the command for the binary.
fn rerun_alone(name: &str, launch: impl FnOnce(std::path::PathBuf) -> Command) {
    let (_crate, module) = module_path!().split_once("::").unwrap();
    let mut command = launch(std::env::current_exe().unwrap());
    command.args(["--exact", "--include-ignored", &format!("{module}::{name}")]).env(ALONE, "1");
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{output:?}");
}

/// Causes one page fault for each of `pages`.
fn fault_in(pages: usize) {
    for _ in 0..pages {
        // SAFETY: writes one byte of a fresh mapping, and unmaps it.
        unsafe {
            let access = libc::PROT_WRITE;
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            let page = libc::mmap(std::ptr::null_mut(), 1, access, flags, -1, 0);
            assert_ne!(page, libc::MAP_FAILED);
            page.cast::<u8>().write_volatile(1);
            libc::munmap(page, 1);
        }
    }
}

#[test]
fn page_faults_cover_short_threads_and_the_slices_alone() {
    if !is_alone() {
        rerun_alone("page_faults_cover_short_threads_and_the_slices_alone", Command::new);
        return;
    }
    let mut meter = Meter::open(&Setup::choose(Mode::Auto, &[Event::PageFaults]).unwrap());
    for _ in 0..2 {
        fault_in(1000);
        meter.start();
        thread::spawn(|| fault_in(1000)).join().unwrap();
        meter.stop();
    }
    let counts = meter.finish().counts;
    assert!((2000..2200).contains(&counts.get(Event::PageFaults).unwrap()), "{counts:?}");
    assert_eq!(counts.get(Event::ContextSwitches), None);
}

#[test]
fn a_child_meter_leaves_out_the_caller() {
    if !is_alone() {
        rerun_alone("a_child_meter_leaves_out_the_caller", Command::new);
        return;
    }
    let meter = ChildMeter::open(&Setup::choose(Mode::Auto, &[]).unwrap());
    fault_in(5000);
    assert!(Command::new("true").status().unwrap().success());
    assert!((1..5000).contains(&meter.finish().counts.get(Event::PageFaults).unwrap()));
}

#[test]
#[ignore = "needs valgrind"]
fn callgrind_counts_a_known_loop_on_all_threads_and_in_the_slices_alone() {
    let setup = Setup::choose(Mode::Simulated, &[]).unwrap();
    let simulation = Simulation::new(&setup, Scope::Slices).unwrap();
    let name = "callgrind_counts_a_known_loop_on_all_threads_and_in_the_slices_alone";
    if !is_alone() {
        rerun_alone(name, |test| simulation.command(test));
        let counts = simulation.finish().unwrap();
        let instructions = counts.get(Event::Instructions).unwrap();
        // Two slices, each of three threads that run 2 million instructions.
        assert!((12_000_000..12_120_000).contains(&instructions), "{instructions}");
        assert_eq!(counts.get(Event::Cycles), None);
        return;
    }
    let mut meter = Meter::open(&setup);
    for _ in 0..2 {
        known_work::run_loop(2_000_000);
        meter.start();
        let threads = [(); 3].map(|()| thread::spawn(|| known_work::run_loop(2_000_000)));
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        meter.stop();
    }
}

#[test]
#[ignore = "needs valgrind"]
fn callgrind_counts_a_command_once_however_often_it_forks() {
    let setup = Setup::choose(Mode::Simulated, &[]).unwrap();
    let count = |script: &str| {
        let simulation = Simulation::new(&setup, Scope::Command).unwrap();
        assert!(simulation.command("sh").args(["-c", script]).status().unwrap().success());
        simulation.finish().unwrap().get(Event::Instructions).unwrap() as f64
    };
    let work = "i=0; while [ $i -lt 2000 ]; do i=$((i+1)); done";
    let alone = count(work);
    let ratio_with_forks = count(&format!("{work}; (:); (:); :")) / alone;
    assert!((0.97..1.03).contains(&ratio_with_forks), "{ratio_with_forks}");
    let ratio_with_child = count(&format!("{work}; sh -c '{work}'; :")) / alone;
    assert!((1.9..2.1).contains(&ratio_with_child), "{ratio_with_child}");
}

#[test]
#[ignore = "needs valgrind"]
fn callgrind_counts_each_program_of_a_chain_of_execs_once() {
    let setup = Setup::choose(Mode::Simulated, &[]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("chain");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/c/chain.c");
    assert!(Command::new("cc").args([source, "-o"]).arg(&program).status().unwrap().success());
    let count = |steps: &[&str]| {
        let simulation = Simulation::new(&setup, Scope::Command).unwrap();
        assert!(simulation.command(&program).args(steps).status().unwrap().success());
        simulation.finish().unwrap().get(Event::Instructions).unwrap() as f64
    };
    let one = count(&[]);
    let programs = count(&["exec", "exec", "fexec", "vfork", "spawn", "fork"]) / one;
    assert!((6.9..7.1).contains(&programs), "{programs}");
}

/// The simulator is the oracle here: it has no event that opens and counts nothing.
#[test]
#[ignore = "needs valgrind"]
fn the_known_work_causes_its_events() {
    let events = [Event::Instructions, Event::BranchMisses, Event::L1dMisses, Event::L1iMisses];
    let setup = Setup::choose(Mode::Simulated, Event::ALL).unwrap();
    if is_alone() {
        let mut meter = Meter::open(&setup);
        meter.start();
        events.into_iter().for_each(known_work::cause);
        meter.stop();
        return;
    }
    let simulation = Simulation::new(&setup, Scope::Slices).unwrap();
    rerun_alone("the_known_work_causes_its_events", |test| simulation.command(test));
    let counts = simulation.finish().unwrap();
    for (event, least) in events.into_iter().zip([1_000_000, 3000, 512, 2048]) {
        assert!(counts.get(event).unwrap() >= least, "{event}: {counts:?}");
    }
}

#[test]
#[ignore = "needs a performance unit with no cache events, as ci/aarch64 has"]
fn a_real_unit_counts_a_known_loop_and_lacks_what_it_lacks() {
    let setup = Setup::choose(Mode::Hardware, &[]).unwrap();
    for threads in [1, 4] {
        let mut meter = Meter::open(&setup);
        for _ in 0..2 {
            known_work::run_loop(10_000_000);
            meter.start();
            let others: Vec<_> = (1..threads)
                .map(|_| thread::spawn(move || known_work::run_loop(20_000_000 / threads)))
                .collect();
            known_work::run_loop(20_000_000 / threads);
            others.into_iter().for_each(|thread| thread.join().unwrap());
            meter.stop();
        }
        let counts = meter.finish().counts;
        println!("40000000 instructions on {threads} threads: {counts:?}");
        assert!(counts.get(Event::Instructions).unwrap().abs_diff(40_000_000) < 400_000);
        assert!(counts.get(Event::Cycles).is_some() && counts.get(Event::CacheMisses).is_none());
    }
}
