//! `weir replay` on the stored log that has a collected pool. The example `event_log` wrote it.

use crate::*;

const LOG: &str = "events-1-collected.log";

fn with_log() -> Folder {
    let folder = Folder::new();
    folder.shell(&format!("cp $CRATE/tests/stored/{LOG} .")).exits(0);
    folder
}

/// What a replay says of the collected pool.
fn collected_pool(folder: &Folder, arguments: &str) -> Value {
    let replay = folder.weir(&format!("replay {arguments} --format json")).exits(0).json();
    let pools = replay["pools"].as_array().unwrap();
    pools.iter().find(|pool| pool["class"] == "ams").unwrap().clone()
}

#[test]
fn a_log_of_a_collected_pool_is_repeated_exactly() {
    let folder = with_log();
    let pool = collected_pool(&folder, LOG);
    assert_eq!(pool["replayed"], pool["logged"]);

    let collections = &pool["collections"];
    assert_eq!(collections["replayed"], collections["logged"]);
    let text = folder.read(LOG);
    let count = text.matches(" pool_collected ").count();
    assert!(count > text.matches(" pool_collect ").count(), "some began by themselves");
    assert_eq!(collections["replayed"]["count"], count);
    assert!(collections["replayed"]["failed_commits"].as_u64() >= Some(2));
    assert!(folder.weir(&format!("replay {LOG}")).exits(0).out.contains("failed commits"));
}

#[test]
fn other_parameters_change_when_a_replay_collects() {
    let folder = with_log();
    let asked_for = folder.read(LOG).matches(" pool_collect ").count();
    let seldom = collected_pool(&folder, &format!("{LOG} --set pool.min_volume:1G"));
    assert_eq!(seldom["collections"]["replayed"]["count"], asked_for);

    let often = collected_pool(&folder, &format!("{LOG} --set pool.min_volume:1,pool.growth:0"));
    let count = |side: &str| often["collections"][side]["count"].as_u64();
    assert!(count("replayed") > count("logged"));
}

#[test]
fn a_log_that_hides_what_was_reclaimed_ends_otherwise() {
    let folder = with_log();
    folder.shell(&format!("grep -v pool_reclaimed {LOG} >leaky.log")).exits(0);
    let pool = collected_pool(&folder, "leaky.log");
    let kept = |side: &str| pool["collections"][side]["kept_bytes"].as_u64();
    assert!(kept("replayed") > kept("logged"));
}

#[test]
fn a_collected_pool_from_a_weir_that_logged_no_collections_is_refused() {
    let folder = with_log();
    folder.shell(&format!("grep -v point_rank {LOG} >old.log")).exits(0);
    assert!(folder.weir("replay old.log").exits(2).errors.contains("did not log collections"));
}

#[test]
fn the_log_is_also_a_trace() {
    let suite = format!("allocators: [system]\nworkloads: [{{name: w, trace: {LOG}}}]");
    assert_eq!(texts(&with_log().run(&suite, "--trials 1", 0), "status"), ["ok"]);
}
