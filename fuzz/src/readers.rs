//! Fuzzes everything that parses a user's input: suites, settings, traces and stored results.
//!
//! No input may cause a panic. Where an input is accepted, most properties check more: that another
//! form of it reads the same, or that it can be replayed.

use std::alloc::System;
use std::path::{Path, PathBuf};

use weir_alloc::params::{Bytes, Config, parse_size};
use weir_harness::fuzzing;
use weir_workloads::trace::{Summary, recordings, summarize};
use weir_workloads::{
    Builtin, Global, Job, MAX_BLOCK_SIZE, NoHooks, PatternSet, Sizes, Watch, Watched, Workload,
    decode,
};

// A job at or beyond any of these is only loaded and not run, which keeps each input quick.
const MAX_RUN_BYTES: u64 = 1 << 20;
const MAX_RUN_OPS: u64 = 10_000;
const MAX_RUN_THREADS: usize = 20;

/// A temporary folder, since the readers take paths and not bytes.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    /// Writes the folder's one input file, and returns its path.
    fn save(&self, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join("input");
        std::fs::write(&path, bytes).unwrap();
        path
    }

    /// Reads the bytes as a trace or a size profile. `None` if they are refused.
    fn summary(&self, bytes: impl AsRef<[u8]>) -> Option<Summary> {
        summarize(&self.save(bytes)).ok()
    }

    /// Loads the bytes as a trace, and runs it if it is small. Returns whether it loaded.
    fn replay(&self, bytes: &[u8]) -> bool {
        let workload = Workload::trace(self.save(bytes), 1);
        let Ok(job) = Job::load::<Builtin>(&workload, self.path()) else { return false };
        if is_small(&job) {
            run_and_check(&job);
        }
        true
    }
}

fn is_small(job: &Job) -> bool {
    let needs = job.needs();
    let most_bytes = job.live_bytes().max(needs.max_size).max(needs.max_align);
    most_bytes < MAX_RUN_BYTES
        && job.ops().is_none_or(|ops| ops < MAX_RUN_OPS)
        && job.threads() < MAX_RUN_THREADS
}

/// Checks that a job runs, makes as many allocations as it said it would, and frees all its blocks.
fn run_and_check(job: &Job) {
    // A heap must be `'static`, so one is leaked for each thread, and not one for each input.
    thread_local! {
        static HEAP: &'static Watched =
            Box::leak(Box::new(Watched::new(&Global(System), Watch::Placement)));
    }
    let heap = HEAP.with(|heap| *heap);
    let run = job.prepare::<Builtin>(2).unwrap().start(heap, NoHooks).unwrap();
    let outcome = run.finish().unwrap();
    assert_eq!(Some(outcome.ops), job.ops());
    assert_eq!(heap.live_bytes(), Some(0));
}

/// A suite file, in any encoding.
pub fn suite(input: &[u8]) -> bool {
    let (text, _is_doubtful) = decode(input);
    fuzzing::suite(&text)
}

/// The value of `WEIR_CONF`, or a size with a unit. Printing either and parsing that gives it back.
pub fn settings(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    if let Some(size) = parse_size(&text) {
        assert_eq!(parse_size(&Bytes(size).to_string()), Some(size));
    }

    let mut config = Config::new();
    let mut is_accepted = true;
    config.set_all(&text, |error| {
        assert!(!error.to_string().is_empty());
        is_accepted = false;
    });

    let mut reparsed = Config::new();
    reparsed.set_all(&config.to_string(), |error| panic!("{config}: {error}"));
    assert_eq!(reparsed, config);
    is_accepted
}

/// A size profile. It has the property of [`text_trace`]. And since a profile makes a job that is too
/// long for that to run, a short job on its sizes is run here.
pub fn profile(input: &[u8]) -> bool {
    let folder = Folder::new();
    let mut workload = Workload::pattern(&Builtin::find("churn").unwrap());
    workload.sizes = Sizes::Profile(folder.save(input));
    workload.ops = 200;
    workload.live = 20;
    if let Ok(job) = Job::load::<Builtin>(&workload, folder.path()) {
        assert!(job.needs().max_size <= MAX_BLOCK_SIZE);
        if is_small(&job) {
            run_and_check(&job);
        }
    }
    text_trace(input)
}

/// A trace in any text format. If it is accepted, it must replay. It must also read the same with a
/// byte order mark and CRLF, in UTF-8 and in UTF-16, as Windows would save it.
pub fn text_trace(input: &[u8]) -> bool {
    let folder = Folder::new();
    let Some(summary) = folder.summary(input) else { return false };
    // A text with these characters already looks like another encoding or line ending.
    if let Ok(text) = str::from_utf8(input)
        && !text.contains(['\0', '\r', '\u{feff}'])
    {
        let with_bom_and_crlf = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<_> = with_bom_and_crlf.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(folder.summary(with_bom_and_crlf).as_ref(), Some(&summary));
        assert_eq!(folder.summary(utf16), Some(summary));
    }
    folder.replay(input)
}

/// One of three things, by how it starts: the chunks of the recorder's raw log; weir's own trace
/// format before compression; or callgrind's output.
pub fn binary_trace(input: &[u8]) -> bool {
    if input.starts_with(b"weirchnk") {
        return raw_log_chunks(input);
    }
    let folder = Folder::new();
    if input.starts_with(b"weir-trace") {
        let compressed = zstd::encode_all(input, 1).unwrap();
        assert_eq!(folder.summary(compressed), folder.summary(input));
    }
    folder.replay(input) || fuzzing::callgrind_output(input)
}

/// Puts a header page before the chunks, converts that raw log to a trace, and replays the trace.
fn raw_log_chunks(chunks: &[u8]) -> bool {
    const HEADER_PAGE: [u8; 4096] = [0; _];
    let folder = Folder::new();
    folder.save([&HEADER_PAGE, chunks].concat());
    let recording = &recordings(folder.path()).unwrap()[0];
    let mut trace = Vec::new();
    if recording.convert(&mut trace).is_err() {
        return false;
    }
    folder.replay(&trace)
}

/// The allocator's event log, as `weir replay` reads it.
pub fn event_log(input: &[u8]) -> bool {
    fuzzing::event_log(&String::from_utf8_lossy(input))
}

/// A file that the harness stores: a result, a history entry or the state of a tuning.
pub fn stored(input: &[u8]) -> bool {
    let folder = Folder::new();
    fuzzing::stored(&folder.save(input))
}

/// Lists of CPUs, the files that locate a cgroup, and allocators' options and listings of them.
pub fn system_text(input: &[u8]) -> bool {
    fuzzing::system_text(&String::from_utf8_lossy(input))
}

/// A heap profile in pprof's format.
pub fn heap_profile(input: &[u8]) -> bool {
    fuzzing::heap_profile(input)
}

/// A `--metric` flag on one line, and then the output in which it is looked for.
pub fn metric(input: &[u8]) -> bool {
    fuzzing::metric(input)
}
