use regex::Regex;

use super::*;
use crate::model::heap_profile::made_up::profile;

/// Each site's function and blocks, in the last breakdown.
fn sites(findings: &Findings) -> Vec<(&str, i64)> {
    let sites = &findings.breakdowns.last().unwrap().sites;
    sites.iter().map(|site| (&*site.frame.function, site.amount.objects)).collect()
}

#[test]
fn the_site_is_the_innermost_frame_of_the_programs_own() {
    let mut wrappers = Wrappers::new(&[Regex::new("^pool_get$").unwrap()]);
    for (stack, site) in [
        ("main;load;malloc;inner_of_the_allocator", "load"),
        ("main;load;xstrdup;__GI___strdup", "load"),
        ("main;load;pool_get;malloc", "load"),
        ("main;my_malloc_test", "my_malloc_test"),
        ("main;load;std::vector<Row>::push_back;operator new[]", "load"),
        ("std::thread::_Invoker::run;work;operator new", "work"),
        (
            "std::rt::lang_start;app::load;<alloc::vec::Vec<u8>>::push;__rust_alloc;alloc",
            "app::load",
        ),
        ("app::load;<u8 as alloc::vec::SpecFromElem>::from_elem", "app::load"),
        (
            "app::load;<app::Row as core::clone::Clone>::clone",
            "<app::Row as core::clone::Clone>::clone",
        ),
        ("std::a;std::b;malloc", "std::b"),
        ("malloc;inner_of_the_allocator", "malloc"),
    ] {
        assert_eq!(sites(&Findings::of(&profile(&[(stack, 1)]), &mut wrappers)), [(site, 1)]);
    }
}

#[test]
fn a_site_has_the_sum_of_its_stacks_and_the_largest_is_first() {
    let stacks = [("main;a", 3), ("main;x;b", 2), ("main;y;b;malloc", 2), ("main;freed", 0)];
    let findings = Findings::of(&profile(&stacks), &mut Wrappers::new(&[]));
    assert_eq!(sites(&findings), [("b", 4), ("a", 3)]);
    let totals: Vec<_> =
        findings.breakdowns.iter().map(|it| (it.subject, it.total.bytes)).collect();
    assert_eq!(totals, [(Subject::Peak, 1400), (Subject::InUse, 700)]);
}

#[test]
fn a_difference_is_ordered_by_growth_and_not_by_size() {
    let earlier = profile(&[("steady", 900), ("large", 500), ("gone", 7), ("leak", 1)]);
    let later = profile(&[("new", 2), ("leak", 6), ("large", 501), ("steady", 900)]);
    let findings = Findings::of_growth(&earlier, &later, &mut Wrappers::new(&[]));
    assert_eq!(sites(&findings), [("leak", 5), ("new", 2), ("large", 1), ("gone", -7)]);
    assert_eq!(findings.breakdowns[0].total, Amount { bytes: 100, objects: 1 });
}

#[test]
fn pprof_is_told_to_hide_no_wrapper_that_leads_to_a_call_site() {
    let mut profile = profile(&[
        ("main;load;std::collect;std::grow<void (*)()>;std::allocate;malloc", 1),
        ("main;std::collect;parse;strdup;malloc", 1),
    ]);
    Wrappers::new(&[]).hide_from_pprof(&mut profile);
    let pattern = profile.message.text(profile.message.drop_frames);
    assert!(pattern.ends_with(".*|std::grow<void |strdup"), "{pattern}");
}
