//! The heap profiles that `libweir.so` writes, of programs whose heaps are known.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::build::{Compiler, c_program, run_tool};
use crate::run::{assert_passes, on_weir};

const MIB: u64 = 1 << 20;

/// Indexes of a sample's values.
const ALLOCATED: usize = 1;
const OBJECTS_IN_USE: usize = 2;
const IN_USE: usize = 3;
const AT_PEAK: usize = 5;

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| c_program("profiled"));

/// A message of protocol buffers. The harness's own reader is not used, so that each checks the other.
#[derive(Default)]
struct Message {
    numbers: BTreeMap<u64, Vec<u64>>,
    strings: BTreeMap<u64, Vec<Vec<u8>>>,
}

fn varint(bytes: &mut &[u8]) -> u64 {
    let length = bytes.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1;
    let digits = bytes.split_off(..length).unwrap();
    digits.iter().rfold(0, |value, digit| value << 7 | u64::from(digit & 0x7f))
}

impl Message {
    fn parse(mut bytes: &[u8]) -> Self {
        let mut message = Self::default();
        while !bytes.is_empty() {
            let key = varint(&mut bytes);
            let value = varint(&mut bytes);
            if key.is_multiple_of(8) {
                message.numbers.entry(key / 8).or_default().push(value);
            } else {
                let string = bytes.split_off(..value as usize).unwrap();
                message.strings.entry(key / 8).or_default().push(string.to_vec());
            }
        }
        message
    }

    fn children(&self, field: u64) -> impl Iterator<Item = Self> {
        self.strings[&field].iter().map(|bytes| Self::parse(bytes))
    }

    fn child(&self, field: u64, id: u64) -> Self {
        self.children(field).find(|child| child.numbers[&1] == [id]).unwrap()
    }
}

/// A sample, with the file of its innermost frame.
struct Site {
    values: Vec<u64>,
    depth: usize,
    file: PathBuf,
    build_id: String,
    file_offset: u64,
}

fn sites_in(bytes: &[u8]) -> Vec<Site> {
    let profile = Message::parse(bytes);
    let text = |index: u64| String::from_utf8(profile.strings[&6][index as usize].clone()).unwrap();
    let site = |sample: Message| {
        let location = profile.child(4, sample.numbers[&1][0]);
        let mapping = profile.child(3, location.numbers[&2][0]).numbers;
        Site {
            values: sample.numbers[&2].clone(),
            depth: sample.numbers[&1].len(),
            file: text(mapping[&5][0]).into(),
            build_id: text(mapping[&6][0]),
            file_offset: location.numbers[&3][0] - mapping[&2][0] + mapping[&4][0],
        }
    };
    profile.children(2).map(site).collect()
}

/// A run of the program, in a folder of its own.
struct Run {
    folder: TempDir,
    output: String,
}

impl Run {
    fn new(conf: &str, arguments: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let conf = conf.replace("FOLDER", folder.path().to_str().unwrap());
        let mut command = on_weir(&*PROGRAM);
        command.args(arguments).current_dir(&folder).env("WEIR_CONF", conf);
        Self { output: assert_passes(&mut command), folder }
    }

    fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.folder).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn sites(&self, name: &str) -> Vec<Site> {
        let path = self.folder.path().join(name);
        if !name.ends_with(".gz") {
            return sites_in(&fs::read(path).unwrap());
        }
        let unpacked = Command::new("gzip").arg("-dc").arg(path).output().unwrap();
        assert!(unpacked.status.success());
        sites_in(&unpacked.stdout)
    }

    /// The sum of a value over the sites that are in the program itself.
    fn total(&self, name: &str, value: usize) -> u64 {
        let program = fs::canonicalize(&*PROGRAM).unwrap();
        let own_sites = self.sites(name).into_iter().filter(|site| site.file == program);
        own_sites.map(|site| site.values[value]).sum()
    }
}

/// Each case has at least 2,048 samples, so the tolerance is 5 standard deviations.
#[test]
fn estimates_are_unbiased_at_every_size_and_through_realloc() {
    let cases: [(&str, u64, &[&str]); 12] = [
        ("sample_every:8k", 16 * MIB, &["24"]),
        ("sample_every:8k", 16 * MIB, &["1000"]),
        ("sample_every:8k,buffered:false", 16 * MIB, &["200"]),
        ("sample_every:8k,pool.class:mvff", 16 * MIB, &["200"]),
        ("sample_every:8k", 16 * MIB, &["100", "110"]),
        ("sample_every:8k", 16 * MIB, &["1000", "1100", "1200", "1100"]),
        ("sample_every:8k", 16 * MIB, &["2000", "3000", "500"]),
        ("sample_every:64k", 128 * MIB, &["20000"]),
        ("sample_every:128k", 256 * MIB, &["70000"]),
        ("sample_every:128k", 256 * MIB, &["70000", "80000"]),
        ("sample_every:128k", 256 * MIB, &["3000", "100000"]),
        ("sample_every:64k", 128 * MIB, &["100000", "30000"]),
    ];
    for (conf, total, sizes) in cases {
        let total_text = total.to_string();
        let arguments = [&["hold", &total_text], sizes].concat();
        let run = Run::new(&format!("{conf},huge_pages:never,profile_file:heap.pb"), &arguments);
        let size: u64 = sizes.last().unwrap().parse().unwrap();
        for (value, truth) in [(IN_USE, total), (OBJECTS_IN_USE, total / size)] {
            let ratio = run.total("heap.pb", value) as f64 / truth as f64;
            assert!((0.89..1.11).contains(&ratio), "{conf} {sizes:?}: {ratio}");
        }
    }
}

#[test]
fn each_site_has_its_bytes_at_the_peak_and_at_exit() {
    let run = Run::new("sample_every:1M,profile_file:heap.pb.gz", &["peak"]);
    let sites = run.sites("heap.pb.gz");
    let in_mib = |site: &Site| [ALLOCATED, AT_PEAK, IN_USE].map(|value| site.values[value] / MIB);
    let large_sites = sites.iter().filter(|site| site.file.ends_with("profiled"));
    let mut rows: Vec<_> = large_sites.map(in_mib).collect();
    rows.sort();
    assert_eq!(rows, [[2, 0, 2], [3, 3, 3], [4, 4, 0], [5, 0, 0]]);
}

#[test]
fn each_process_has_its_own_file() {
    let run = Run::new("sample_every:1M,profile_file:FOLDER/heap.pb.gz", &["family"]);
    let (forked, started) = run.output.split_once(' ').unwrap();
    assert_eq!(run.files().len(), 3);
    assert_eq!(run.total("heap.pb.gz", IN_USE) / MIB, 1);
    assert_eq!(run.total(&format!("heap.{forked}.pb.gz"), IN_USE) / MIB, 3);
    assert_eq!(run.total(&format!("heap.{started}.pb.gz"), IN_USE) / MIB, 4);
}

#[test]
fn unloaded_libraries_keep_their_mappings() {
    let build = |id: &str| {
        let compiler = Compiler::c().args(&["-shared", "-fPIC", "-O2", "-fomit-frame-pointer"]);
        let compiler = compiler.arg(format!("-Wl,--build-id=0x{id}")).source("profiled_library.c");
        fs::canonicalize(compiler.build(&format!("libprofiled-{id}.so"))).unwrap()
    };
    let ids = ["0a1b2c3d", "4e5f6a7b"];
    let libraries = ids.map(build);
    let [first, second] = libraries.each_ref().map(|path| path.to_str().unwrap());
    let run = Run::new("sample_every:1M,profile_file:heap.pb", &["libraries", first, second]);
    let sites = run.sites("heap.pb");
    for (library, id) in libraries.iter().zip(ids) {
        let site = sites.iter().find(|site| &site.file == library).unwrap();
        assert_eq!((site.build_id.as_str(), site.values[IN_USE]), (id, MIB));
        assert!(site.depth >= 4);
        assert!(source_line(library, site.file_offset).ends_with("profiled_library.c:5\n"));
    }
}

/// GNU ld gives a library's code the same address as its offset in the file.
fn source_line(library: &Path, offset: u64) -> String {
    run_tool(Command::new("addr2line").arg("-e").arg(library).arg(format!("{offset:x}")))
}

#[test]
fn a_signal_or_a_call_writes_a_profile() {
    let run = Run::new("sample_every:1M,profile_file:heap.pb,profile_signal:usr2", &["requests"]);
    assert_eq!(run.files(), ["called.pb", "called.pb.gz", "heap-1.pb", "heap-2.pb", "heap.pb"]);
    let sizes: Vec<u64> = run.files().iter().map(|name| run.total(name, IN_USE) / MIB).collect();
    assert_eq!(sizes, [3, 3, 1, 3, 3]);
}

#[test]
fn a_signal_inside_the_allocator_is_answered_by_the_next_allocation() {
    let conf = "sample_every:1M,profile_file:heap.pb,profile_signal:usr2";
    let run = Run::new(conf, &["signal_in_allocator"]);
    assert_eq!(run.output, "");
    assert_eq!(run.files().len(), 13, "one for each signal, and one at exit");
}

#[test]
fn a_fault_gives_one_line_and_no_file() {
    let run = Run::new("sample_every:1M", &["faults"]);
    assert_eq!(run.output.matches("weir: no heap profile").count(), 3, "{}", run.output);
    assert_eq!(run.files(), ["link", "whole.pb"]);
    assert_eq!(run.total("whole.pb", IN_USE), MIB);

    for (conf, case, cause) in [
        ("", "off", "`sample_every` is not set"),
        ("profile_file:heap.pb", "peak", "needs `sample_every`"),
        ("sample_every:1M,profile_signal:usr1", "peak", "needs `profile_file`"),
        ("sample_every:1M,profile_file:missing/heap.pb", "peak", "no such folder"),
    ] {
        let run = Run::new(conf, &[case]);
        assert!(run.output.lines().count() == 1 && run.output.contains(cause), "{}", run.output);
        assert!(run.files().is_empty());
    }
}

#[test]
fn a_sample_waits_for_no_lock_of_the_loader_a_fork_or_a_handler() {
    let run = Run::new("sample_every:64k,profile_file:heap.pb,profile_signal:usr2", &["locks"]);
    assert_eq!(run.output, "");
    assert!(run.total("heap.pb", ALLOCATED) >= 30 * MIB);
    // The child may also have inherited the block of another thread's handler, which is smaller.
    let sites = run.sites("child.pb");
    let large_sites = sites.iter().map(|site| site.values[IN_USE]).filter(|&size| size >= 2 * MIB);
    assert_eq!(Vec::from_iter(large_sites), [4 * MIB]);
}

#[test]
fn a_block_that_is_resized_during_a_stalled_fork_leaves_the_profile() {
    let run = Run::new("sample_every:1M,profile_file:heap.pb", &["stalled_fork"]);
    assert_eq!(run.total("heap.pb", ALLOCATED), 2 * MIB);
    assert_eq!(run.total("heap.pb", IN_USE), 0);
}

/// A writer that waited for the `fork` would give up in the end, with a warning and no file.
#[test]
fn a_signal_during_a_stalled_fork_is_answered_after_it() {
    let conf = "sample_every:1M,profile_file:heap.pb,profile_signal:usr2";
    let run = Run::new(conf, &["signal_in_stalled_fork"]);
    assert_eq!(run.output, "");
    assert_eq!(run.files(), ["heap-1.pb", "heap.pb"]);
    assert_eq!(run.total("heap-1.pb", IN_USE), 2 * MIB);
}
