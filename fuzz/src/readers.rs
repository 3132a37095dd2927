//! The readers of files and settings.

use std::alloc::System;
use std::path::PathBuf;

use weir_alloc::params::{Bytes, Config, parse_size};
use weir_harness::fuzzing;
use weir_workloads::trace::{Summary, recordings, summarize};
use weir_workloads::{Builtin, Global, Job, NoHooks, Watch, Watched, Workload, decode};

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn save(&self, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join("input");
        std::fs::write(&path, bytes).unwrap();
        path
    }

    fn summary(&self, bytes: impl AsRef<[u8]>) -> Option<Summary> {
        summarize(&self.save(bytes)).ok()
    }

    /// What loads also runs, makes the calls that it said it would, and frees all of its blocks.
    fn replay(&self, bytes: &[u8]) -> bool {
        thread_local! {
            static HEAP: &'static Watched =
                Box::leak(Box::new(Watched::new(&Global(System), Watch::Placement)));
        }
        let mut workload = Workload::trace(self.save(bytes), 1);
        (workload.ops, workload.live) = (100, 10);
        let Ok(job) = Job::load::<Builtin>(&workload, self.0.path()) else { return false };
        let largest = job.live_bytes().max(job.needs().max_size).max(job.needs().max_align);
        if largest < 1 << 20 && job.ops() < Some(10_000) && job.threads() < 20 {
            let heap = HEAP.with(|heap| *heap);
            let run = job.prepare::<Builtin>(2).unwrap().start(heap, NoHooks).unwrap();
            let ops = run.finish().unwrap().ops;
            assert_eq!((Some(ops), heap.live_bytes()), (job.ops(), Some(0)));
        }
        true
    }
}

/// A suite file.
pub fn suite(input: &[u8]) -> bool {
    fuzzing::suite(&decode(input).0)
}

/// `WEIR_CONF`, and sizes with units: what is shown reads back the same.
pub fn settings(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    if let Some(size) = parse_size(&text) {
        assert_eq!(parse_size(&Bytes(size).to_string()), Some(size));
    }
    let (mut config, mut again, mut is_accepted) = (Config::new(), Config::new(), true);
    config.set_all(&text, |error| is_accepted &= error.to_string().is_empty());
    again.set_all(&config.to_string(), |error| panic!("{config}: {error}"));
    assert_eq!(again, config);
    is_accepted
}

/// A size profile, of which the same holds as of a trace.
pub fn profile(input: &[u8]) -> bool {
    text_trace(input)
}

/// A trace in any text format, which reads the same as Windows would save it.
pub fn text_trace(input: &[u8]) -> bool {
    let folder = Folder::new();
    let Some(summary) = folder.summary(input) else { return false };
    if let Ok(text) = str::from_utf8(input)
        && !text.contains(['\0', '\r', '\u{feff}'])
    {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(folder.summary(saved).as_ref(), Some(&summary));
        assert_eq!(folder.summary(wide), Some(summary));
    }
    folder.replay(input)
}

/// weir's own format, unpacked; the recorder's spool; and callgrind's output.
pub fn binary_trace(input: &[u8]) -> bool {
    const SPOOL_HEADER: [u8; 4096] = [0; _];
    let folder = Folder::new();
    if input.starts_with(b"weirchnk") {
        folder.save([&SPOOL_HEADER, input].concat());
        let mut trace = Vec::new();
        let converted = recordings(folder.0.path()).unwrap()[0].convert(&mut trace);
        return converted.is_ok() && folder.replay(&trace);
    }
    let packed = zstd::encode_all(input, 1).unwrap();
    if input.starts_with(b"weir-trace") {
        assert_eq!(folder.summary(packed), folder.summary(input));
    }
    folder.replay(input) || fuzzing::callgrind_output(input)
}

/// An event log, as `weir replay` reads it.
pub fn event_log(input: &[u8]) -> bool {
    fuzzing::event_log(&String::from_utf8_lossy(input))
}

/// A result, a history entry or a tuning's state.
pub fn stored(input: &[u8]) -> bool {
    fuzzing::stored(&Folder::new().save(input))
}
