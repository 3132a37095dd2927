//! Tests the choice of CPUs on made-up machines, which are numbered as real ones are.

use super::{CpuList, best_first};
use crate::system::made_up::MadeUpMachine;

/// Writes one file of each CPU in `list`.
fn set(machine: &MadeUpMachine, list: &str, file: &str, text: impl std::fmt::Display) {
    for cpu in list.parse::<CpuList>().unwrap().0 {
        machine.write(&format!("sys/devices/system/cpu/cpu{cpu}/{file}"), &text);
    }
}

/// Makes each of `groups` a set of CPUs that share whatever `file` lists.
fn group(machine: &MadeUpMachine, file: &str, groups: &[&str]) {
    for list in groups {
        set(machine, list, file, list);
    }
}

fn order(machine: &MadeUpMachine, allowed: &str) -> Vec<usize> {
    best_first(machine.root(), &allowed.parse::<CpuList>().unwrap().0)
}

const CORE: &str = "topology/thread_siblings_list";
const FREQUENCY: &str = "cpufreq/cpuinfo_max_freq";

#[test]
fn hybrid_intel_gives_performance_cores_first() {
    let machine = MadeUpMachine::new();
    group(&machine, CORE, &["0-1", "2-3", "4", "5", "6", "7"]);
    set(&machine, "0-7", "cpu_capacity", 1024);
    machine.write("sys/devices/cpu_core/cpus", "0-3").write("sys/devices/cpu_atom/cpus", "4-7");
    assert_eq!(order(&machine, "0-7"), [3, 1, 7, 6, 5, 4, 2, 0]);
}

#[test]
fn two_threads_of_one_core_come_only_after_every_core() {
    let neighbours = MadeUpMachine::new();
    group(&neighbours, CORE, &["0-1", "2-3", "4-5"]);
    assert_eq!(order(&neighbours, "0-5"), [5, 3, 1, 4, 2, 0]);
    // A sibling that the process may not use takes no place.
    assert_eq!(order(&neighbours, "0-2,4"), [4, 2, 1, 0]);

    let apart = MadeUpMachine::new();
    group(&apart, CORE, &["0,2", "1,3"]);
    assert_eq!(order(&apart, "0-3"), [3, 2, 1, 0]);
}

#[test]
fn arm_cores_go_by_capacity_wherever_the_big_ones_are() {
    let machine = MadeUpMachine::new();
    set(&machine, "0", "cpu_capacity", 1024);
    set(&machine, "1-2", "cpu_capacity", 400);
    set(&machine, "3-4", "cpu_capacity", 870);
    assert_eq!(order(&machine, "0-4"), [0, 4, 3, 2, 1]);
}

#[test]
fn a_much_lower_clock_is_another_kind_and_a_favoured_core_is_not() {
    let machine = MadeUpMachine::new();
    set(&machine, "0", FREQUENCY, 5_100_000);
    set(&machine, "1", FREQUENCY, 4_900_000);
    set(&machine, "2-3", FREQUENCY, 3_300_000);
    assert_eq!(order(&machine, "0-3"), [1, 0, 3, 2]);
}

#[test]
fn packages_and_caches_stay_together_when_their_numbers_alternate() {
    let machine = MadeUpMachine::new();
    group(&machine, "topology/core_siblings_list", &["0,2,4,6", "1,3,5,7"]);
    set(&machine, "0-7", "cache/index0/level", 1);
    set(&machine, "0-7", "cache/index3/level", 3);
    set(&machine, "0-7", "cache/uevent", "");
    group(&machine, "cache/index3/shared_cpu_list", &["0,4", "2,6", "1,5", "3,7"]);
    assert_eq!(order(&machine, "0-7"), [7, 3, 5, 1, 6, 2, 4, 0]);
}

#[test]
fn with_no_topology_the_highest_numbers_come_first() {
    assert_eq!(order(&MadeUpMachine::new(), "0-2,5"), [5, 2, 1, 0]);
}

#[test]
fn a_list_keeps_its_order_and_a_bad_one_is_refused() {
    let list: CpuList = "7, 0-2,5".parse().unwrap();
    assert_eq!(list.0, [7, 0, 1, 2, 5]);
    assert_eq!(list.to_string(), "7,0-2,5");
    for text in ["", "a", "1,", "-1", "3-1", "0-2,1", "0-99999999999"] {
        assert!(text.parse::<CpuList>().is_err(), "{text}");
    }
}
