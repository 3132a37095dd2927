//! Planted programs in C, C++ and Rust, without frame pointers, whose sites hold known shares.

use super::{HOLDERS_STATUS, OPTIMIZED, sites, with_holders};
use crate::*;

/// Each site's percentage of the bytes in use at exit.
const SHARES: [(&str, f64); 3] = [("hold_tiny", 20.0), ("hold_middle", 30.0), ("hold_large", 50.0)];
const TOLERANCE: f64 = 3.0;
/// This gives the small blocks 3,600 samples. The tolerance is then over 5 standard deviations.
const PROFILE: &str = "profile --sample-every 8KiB --out heap.pb.gz --format json -- ./holders";

#[derive(Clone, Copy, Debug)]
enum Planted {
    C,
    Cpp,
    /// On the system's allocator, so that weir is preloaded.
    Rust,
    RustWithWeir,
}

impl Planted {
    const ALL: [Self; 4] = [Self::C, Self::Cpp, Self::Rust, Self::RustWithWeir];

    fn source(self) -> PathBuf {
        in_crate(match self {
            Self::C => "tests/cli/c/holders.c",
            Self::Cpp => "tests/cli/c/holders.cpp",
            Self::Rust | Self::RustWithWeir => "tests/cli/profile/holders.rs",
        })
    }

    /// A folder with the program, as `holders`.
    fn build(self) -> Folder {
        let rustc = "rustc --edition 2024 -O -C force-frame-pointers=no -o holders \
                     $CRATE/tests/cli/profile/holders.rs";
        let folder = Folder::new();
        match self {
            Self::C => return with_holders(),
            Self::Cpp => {
                folder.compile("holders.cpp", "holders", OPTIMIZED);
            }
            Self::Rust => {
                folder.shell(&format!("{rustc} -g")).exits(0);
            }
            Self::RustWithWeir => {
                let built = build_allocator();
                let flags = format!(
                    "-C debuginfo=line-tables-only --cfg with_weir -L '{built}/deps' \
                     --extern 'weir_alloc={built}/libweir_alloc.rlib'"
                );
                folder.shell(&format!("{rustc} {flags}")).exits(0);
            }
        }
        folder
    }
}

/// Builds `weir-alloc`, and gives the folder that it is in. That is not the outer cargo's, which may
/// be locked. Without optimization it takes only seconds.
fn build_allocator() -> String {
    let target = concat!(env!("CARGO_TARGET_TMPDIR"), "/profile");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "-p", "weir-alloc"]).current_dir(in_crate(".."));
    cargo.args(["--config", "profile.dev.package.weir-alloc.opt-level=0"]);
    cargo.env("CARGO_TARGET_DIR", target).env("CARGO_BUILD_BUILD_DIR", target);
    Ran::from(cargo.output().unwrap()).exits(0);
    format!("{target}/debug")
}

/// `share_of` gives the percentage of the functions whose names end with its argument.
#[track_caller]
fn assert_shares(planted: Planted, share_of: impl Fn(&str) -> f64) {
    for (function, planted_share) in SHARES {
        let share = share_of(function);
        println!("{planted:?} {function}: {share:.2}% for {planted_share}%");
        assert!((share - planted_share).abs() <= TOLERANCE);
    }
    assert_eq!(share_of("frees_all"), 0.0);
}

fn is_in(site: &Value, function: &str) -> bool {
    site["function"].as_str().unwrap().ends_with(function)
}

fn percentage(sites: &[Value], function: &str) -> f64 {
    let bytes = |site: &Value| site["bytes"].as_f64().unwrap();
    let part: f64 = sites.iter().filter(|site| is_in(site, function)).map(bytes).sum();
    100.0 * part / sites.iter().map(bytes).sum::<f64>()
}

#[test]
fn weir_shows_each_planted_share_by_name_and_line() {
    for planted in Planted::ALL {
        let ran = planted.build().weir(PROFILE).exits(HOLDERS_STATUS);
        assert!(!ran.errors.contains("warning"), "{ran:?}");
        let findings = ran.json();
        let at_exit = sites(&findings, "exit");
        assert_shares(planted, |function| percentage(at_exit, function));
        let freed_share = percentage(sites(&findings, "peak"), "frees_all");
        assert!((freed_share - 50.0).abs() <= TOLERANCE, "{planted:?}: {freed_share}");

        // This function is inlined.
        let tiny = at_exit.iter().find(|site| is_in(site, "hold_tiny")).unwrap();
        let source = std::fs::read_to_string(planted.source()).unwrap();
        let index = source.lines().position(|line| line.ends_with("/* tiny */")).unwrap();
        assert_eq!(tiny["line"], index + 1);
        assert_eq!(tiny["file"].as_str().map(PathBuf::from), Some(planted.source()));
    }
}

/// The flat percentage in the output of `pprof -top`, whose columns are flat, flat%, sum%,
/// cum, cum% and the name.
fn pprof_percentage(table: &str, function: &str) -> f64 {
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let mut rows = rows.filter(|row| row.len() > 5 && row[5].ends_with(function));
    rows.next().map_or(0.0, |row| row[1].trim_end_matches('%').parse().unwrap())
}

#[test]
#[ignore = "needs golang-go"]
fn go_tool_pprof_shows_each_planted_share() {
    for planted in Planted::ALL {
        let folder = planted.build();
        folder.weir(PROFILE).exits(HOLDERS_STATUS);
        folder.weir("profile heap.pb.gz --peak --out peak.pb.gz").exits(0);
        // The names must come from the profiles.
        folder.shell("rm holders").exits(0);
        let top = |file: &str| {
            folder.shell(&format!("go tool pprof -top -nodefraction=0 {file}")).exits(0).out
        };
        let at_exit = top("heap.pb.gz");
        assert!(at_exit.contains("Type: inuse_space") && !at_exit.contains("operator new"));
        assert_shares(planted, |function| pprof_percentage(&at_exit, function));
        assert!((pprof_percentage(&top("peak.pb.gz"), "frees_all") - 50.0).abs() <= TOLERANCE);
    }
}
