//! Where call sites get their names from, when the program is stripped, moved or rebuilt.

use super::{HOLDERS_STATUS, show, sites, with_holders};
use crate::*;

/// Lets the allocator itself write `raw.pb.gz`, which has no symbols.
fn write_raw_profile(folder: &Folder) {
    let settings = "WEIR_CONF=sample_every:512KiB,profile_file:raw.pb.gz";
    folder.shell(&format!("{settings} LD_PRELOAD=$($WEIR lib) ./holders")).exits(HOLDERS_STATUS);
}

/// The largest site, as `FUNCTION:LINE`.
#[track_caller]
fn top_site(folder: &Folder, arguments: &str) -> String {
    let findings = show(folder, arguments);
    let site = &sites(&findings, "in_use")[0];
    format!("{}:{}", site["function"].as_str().unwrap(), site["line"])
}

const WITH_LINE: &str = "hold_large:23";

#[test]
fn a_stripped_program_has_offsets_until_its_debug_file_is_found() {
    let folder = with_holders();
    write_raw_profile(&folder);
    assert_eq!(top_site(&folder, "raw.pb.gz"), WITH_LINE);

    let keep_debug = "objcopy --only-keep-debug --compress-debug-sections holders kept.dbg";
    folder.shell(&format!("{keep_debug}; strip --strip-debug holders")).exits(0);
    assert_eq!(top_site(&folder, "raw.pb.gz"), "hold_large:0");
    folder.shell("strip holders").exits(0);
    assert!(top_site(&folder, "raw.pb.gz --out bare.pb.gz").starts_with("holders+0x"));

    let install = "id=$(readelf -n holders | sed -n 's/.*Build ID: //p'); \
                   install -D kept.dbg debug/.build-id/${id:0:2}/${id:2}.debug";
    folder.shell(install).exits(0);
    assert_eq!(top_site(&folder, "bare.pb.gz --debug-dir debug"), WITH_LINE);
    folder.shell("objcopy --add-gnu-debuglink=kept.dbg holders").exits(0);
    assert_eq!(top_site(&folder, "raw.pb.gz"), WITH_LINE);
}

#[test]
fn another_build_gives_no_names_and_a_written_profile_needs_none() {
    let folder = with_holders();
    write_raw_profile(&folder);
    folder.weir("profile raw.pb.gz --out named.pb.gz").exits(0);
    folder.shell("mkdir old; mv holders old").exits(0);
    folder.compile("holders.c", "holders", &["-g", "-O0", "-Wl,--build-id"]);

    assert!(folder.weir("profile raw.pb.gz").exits(0).errors.contains("is another build"));
    assert!(top_site(&folder, "raw.pb.gz").starts_with("holders+0x"));
    assert_eq!(top_site(&folder, "raw.pb.gz --debug-dir old"), WITH_LINE);
    assert_eq!(top_site(&folder, "named.pb.gz"), WITH_LINE);
}

#[test]
fn a_program_at_a_fixed_address_has_names_too() {
    let folder = Folder::new();
    folder.compile("holders.c", "holders", &["-g", "-no-pie"]);
    write_raw_profile(&folder);
    assert_eq!(top_site(&folder, "raw.pb.gz"), WITH_LINE);
}
