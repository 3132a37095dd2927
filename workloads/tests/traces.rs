//! Tests of traces: each format gives known answers however it is saved, bad input is refused with
//! its cause, and a replay makes exactly the trace's calls.

use std::alloc::System;
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use weir_workloads::trace::{Event, Summary, Writer, summarize};
use weir_workloads::*;

// One small program, in each text format. It allocates 100, 30 and 7 bytes, resizes the first block
// to 200, frees a block that it never allocated, and frees the second block.
const ANDROID: &str = "\
1: malloc 0x10 100
2: calloc 0x20 3 10 5 6
1: memalign 0x40 64 7
2: realloc 0x50 0x10 200
1: free 0x0
1: free 0x99
2: thread_done 0x0
1: free 0x20
";
const MTRACE: &str = "\
= Start
@ my prog:[0x1] + 0x10 0x64
+ 0x20 0x1e
@ [0x2] + 0x40 0x7
@ a < b:[0x3] < 0x10
@ [0x3] > 0x50 0xc8
@ [0x3] ! 0x50 0xffffffffff
@ [0x3] + (nil) 0xffffffffff
- 0x99
- 0x20
= End
";
const HEAPTRACK_RAW: &str =
    "v 10400 3\nx 4 prog\n+ 64 1 10\n+ 1e 1 20\n+ 7 2 40\n- 10\n+ c8 2 50\n- 99\nc 5\n- 20\n";
const HEAPTRACK_INTERPRETED: &str =
    "v 10400 3\na 64 1\n+ 0\na 1e 1\n+ 1\na 7 2\n+ 2\n- 0\na c8 2\n+ 3\n- 0\n- 1\n# strings: 4\n";

/// A temporary folder, since traces are read from paths.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Writes the folder's one trace file, and returns its path.
    fn save(&self, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join("trace");
        std::fs::write(&path, bytes).unwrap();
        path
    }

    /// The summary of a file with these bytes, or the message of its error.
    fn summarize(&self, bytes: impl AsRef<[u8]>) -> Result<Summary, String> {
        summarize(&self.save(bytes)).map_err(|error| error.to_string())
    }

    /// Replays a trace, and checks that it makes all its allocations and frees all its blocks.
    fn replay(&self, path: PathBuf, repeat: u64, slices: u32) -> Outcome {
        let job = Job::load::<Builtin>(&Workload::trace(path, repeat), self.0.path()).unwrap();
        let heap: &Watched = Box::leak(Box::new(Watched::new(&Global(System), Watch::Placement)));
        let outcome =
            job.prepare::<Builtin>(slices).unwrap().start(heap, NoHooks).unwrap().finish().unwrap();
        assert_eq!(Some(outcome.ops), job.ops());
        assert_eq!(heap.live_bytes(), Some(0));
        outcome
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut compressor = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    compressor.write_all(bytes).unwrap();
    compressor.finish().unwrap()
}

fn zip(bytes: &[u8]) -> Vec<u8> {
    let mut compressor = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    compressor.start_file("trace", zip::write::SimpleFileOptions::default()).unwrap();
    compressor.write_all(bytes).unwrap();
    compressor.finish().unwrap().into_inner()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// The same text, as various editors and tools would save it.
fn ways_to_save(text: &str) -> [Vec<u8>; 8] {
    let with_bom_and_blank_lines = format!("\u{feff}\n{}", text.replace('\n', "  \r\n\r\n"));
    let with_cr_and_no_last_ending = text.replace('\n', "\r").trim_end().to_owned();
    let with_latin_1_comment = [&b"# caf\xe9\n"[..], text.as_bytes()].concat();
    [
        with_bom_and_blank_lines.into_bytes(),
        with_cr_and_no_last_ending.into_bytes(),
        with_latin_1_comment,
        utf16(&format!("\u{feff}{text}")),
        utf16(text),
        gzip(text.as_bytes()),
        zip(text.as_bytes()),
        zstd(text.as_bytes()),
    ]
}

/// Events of six threads that come and go, and free and resize each other's blocks.
fn random_events(seed: u64, count: usize) -> Vec<Event> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut live = Vec::new();
    (0..count).map(|index| random_event(&mut rng, &mut live, index)).collect()
}

/// The event at `index` of a trace. `live` has the names of the live blocks, and is kept up to
/// date.
fn random_event(rng: &mut fastrand::Rng, live: &mut Vec<u64>, index: usize) -> Event {
    let thread = rng.u64(..6);
    // Names are unaligned and far apart, in both directions, to exercise the encoding of distances.
    let spacing: u64 = rng.choice([1 << 20, 1 << 40]).unwrap();
    let new = (index as u64 + 1) * spacing + index as u64;
    let size = rng.u64(..9000);

    let uses_live_block = !live.is_empty() && rng.bool();
    if uses_live_block {
        // A recent block, so that one thread often has to wait for another to allocate it.
        let age = rng.usize(..live.len().min(20));
        let old = live.swap_remove(live.len() - 1 - age);
        let resizes = rng.u8(..4) == 0;
        if !resizes {
            return Event::Free { thread, block: old };
        }
        live.push(new);
        return Event::Realloc { thread, old, new, size };
    }

    if rng.u8(..100) == 0 {
        return Event::ThreadEnd(thread);
    }
    live.push(new);
    // `malloc`, `calloc` and `memalign` in turn.
    let is_zeroed = index % 3 == 1;
    let align = if index % 3 == 2 { 256 } else { 0 };
    Event::Alloc { thread, block: new, size: size % 200, align, is_zeroed }
}

/// A file in weir's own format.
fn native_trace(events: impl IntoIterator<Item = Event>) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    for event in events {
        writer.write(event).unwrap();
    }
    writer.finish(true).unwrap()
}

/// An event as a line of Android's format.
fn android_line(event: &Event) -> String {
    match *event {
        Event::Alloc { thread, block, size, align: 0, .. } => {
            format!("{thread}: malloc {block:x} {size}\n")
        }
        Event::Alloc { thread, block, size, align, .. } => {
            format!("{thread}: memalign {block:x} {align} {size}\n")
        }
        Event::Realloc { thread, old, new, size } => {
            format!("{thread}: realloc {new:x} {old:x} {size}\n")
        }
        Event::Free { thread, block } => format!("{thread}: free {block:x}\n"),
        Event::ThreadEnd(thread) => format!("{thread}: thread_done 0x0\n"),
        Event::Rename { .. } => panic!("Android's format cannot rename a block"),
    }
}

#[test]
fn every_text_format_gives_the_known_answer_however_it_is_saved() {
    let folder = Folder::new();
    for text in [ANDROID, MTRACE, HEAPTRACK_RAW, HEAPTRACK_INTERPRETED] {
        // The resize counts as both an allocation and a free.
        let summary = folder.summarize(text).unwrap();
        assert_eq!(summary.allocations, 4, "{text}");
        assert_eq!(summary.frees, 2, "{text}");
        assert_eq!(summary.unknown_frees, 1, "{text}");
        assert_eq!(summary.peak_live_bytes, 237, "{text}");
        assert_eq!(summary.end_live_bytes, 207, "{text}");

        for saved in ways_to_save(text) {
            assert_eq!(folder.summarize(&saved).as_ref(), Ok(&summary), "{saved:?}");
        }

        let three_times = folder.replay(folder.save(text), 3, 2);
        assert_eq!(three_times.ops, 12);
    }

    // Of these formats, only Android's has threads.
    let android = folder.summarize(ANDROID).unwrap();
    assert_eq!(android.events, 8);
    assert_eq!(android.threads, 2);
    assert_eq!(android.thread_exits, 1);
    assert_eq!(android.cross_thread_frees, 2);
}

#[test]
fn no_line_of_a_heaptrack_command_is_taken_for_a_record() {
    let folder = Folder::new();
    let script = "import os\n\na = 3\na 10 1\n+ 0\n- item\r# note\nI 1 2\n  print(a)";
    for plain in [HEAPTRACK_RAW, HEAPTRACK_INTERPRETED] {
        let text = plain.replacen('\n', &format!("\nX python3 -c {script}\nI 1000 3e8\n"), 1);
        assert_eq!(folder.summarize(&text), folder.summarize(plain));
        for saved in ways_to_save(&text) {
            assert_eq!(folder.summarize(&saved), folder.summarize(plain), "{saved:?}");
        }
        assert!(folder.summarize(text + "print(a)\n").is_err());
    }
}

#[test]
fn blocks_above_2_gib_are_left_out_with_a_warning() {
    let folder = Folder::new();
    let text = "1: malloc 0x10 3000000000\n1: malloc 0x20 8\n1: free 0x10\n\
                1: realloc 0x30 0x20 5000000000\n1: realloc 0x40 0x30 24\n";
    let summary = folder.summarize(text).unwrap();
    assert_eq!((summary.allocations, summary.frees, summary.unknown_frees), (2, 1, 0));
    assert_eq!(summary.peak_live_bytes, 24);
    assert!(summary.warnings[0].ends_with("left out, which are 2 of its 4 allocations"));
    assert_eq!(folder.replay(folder.save(text), 1, 2).ops, 2);

    let profile = folder.save("16,3,100\n4294967296,1,1\n");
    assert_eq!(summarize(&profile).unwrap().peak_live_bytes, 1600 + (1 << 32));
    let job = Job::load::<Builtin>(&Workload::trace(profile, 1), folder.0.path()).unwrap();
    assert_eq!(job.needs().max_size, 16);
    assert!(job.warnings()[0].contains("25% of its allocations"), "{:?}", job.warnings());
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let folder = Folder::new();
    let assert_refused = |bytes: &[u8], cause: &str| {
        let error = folder.summarize(bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    };
    assert_refused(
        b"1: malloc 0x10 8\n\n1: malloc 0x20 lots\n1: free 0x10\n",
        "line 3: a number is not decimal",
    );
    assert_refused(b"1: malloc 0x10 99999999999999\n", "line 1: a block of 99999999999999 bytes");
    assert_refused(b"v 1 3\na 8 1\n+ 5\n", "line 3: the index has no `a` line");
    assert_refused(b"\x7fELF\x02\x01\x01", "no trace");
    assert_refused(b"", "empty");
    assert_refused(b"weir-trace\0\x02", "from a newer weir");

    let with_huge_line = format!("{ANDROID}{}", "7".repeat(2 << 20));
    assert_refused(with_huge_line.as_bytes(), "line 9: the line is longer");

    let blank_comment = format!("#{}\n", " ".repeat(999));
    let bomb = format!("{ANDROID}{}", blank_comment.repeat(60_000));
    assert_refused(&zstd(bomb.as_bytes()), "unpacks to over");

    let archive = zip(ANDROID.as_bytes());
    assert_refused(&archive[..60], "damaged or cut off");
}

#[test]
fn a_trace_that_is_cut_off_is_read_up_to_the_cut() {
    let folder = Folder::new();
    // The sizes vary, so that the text does not compress to almost nothing.
    let line = |block: u32| format!("1: malloc {block:#x} {}\n", block * 7919 % 1000);
    let text: String = (1..50_000).map(line).collect();
    let first_half = |bytes: Vec<u8>| bytes[..bytes.len() / 2].to_vec();
    for bytes in [
        format!("{text}1: mall").into_bytes(),
        first_half(gzip(text.as_bytes())),
        first_half(native_trace(random_events(0, 100_000))),
    ] {
        let summary = folder.summarize(bytes).unwrap();
        assert!(summary.allocations > 10_000);
        assert!(summary.warnings[0].contains("cut off"));
    }
}

#[test]
fn the_native_format_keeps_what_the_text_of_the_same_events_says() {
    let folder = Folder::new();
    let events = random_events(1, 20_000);
    let text: String = events.iter().map(android_line).collect();
    let from_text = folder.summarize(text).unwrap();
    let from_native = folder.summarize(native_trace(events)).unwrap();
    assert_eq!(from_native, Summary { format: "weir", ..from_text });
}

#[test]
fn a_program_that_repeats_itself_is_no_decompression_bomb() {
    let pair = [
        Event::Alloc { thread: 0, block: 16, size: 1 << 30, align: 1 << 29, is_zeroed: false },
        Event::Free { thread: 0, block: 16 },
    ];
    let trace = native_trace(pair.into_iter().cycle().take(3_000_000));
    assert_eq!(Folder::new().summarize(trace).unwrap().frees, 1_500_000);
}

#[test]
fn threads_that_share_blocks_replay_to_the_same_checksum() {
    let folder = Folder::new();
    for seed in 0..3 {
        let path = folder.save(native_trace(random_events(seed, 50_000)));
        let in_one_slice = folder.replay(path.clone(), 2, 1);
        let in_five_slices = folder.replay(path, 2, 5);
        assert_eq!(in_one_slice, in_five_slices);
    }
}

/// A heap on which a spawned thread is slow to get ready, and on which only so many can.
struct SlowToStart {
    ready_threads: AtomicUsize,
    max_threads: usize,
}

// SAFETY: any thread may free a block of the system's allocator.
unsafe impl Heap for SlowToStart {
    type Thread = GlobalThread<System>;

    fn thread(&'static self) -> Self::Thread {
        std::thread::sleep(std::time::Duration::from_millis(50));
        assert!(self.ready_threads.fetch_add(1, SeqCst) < self.max_threads, "no room for a thread");
        GlobalThread(&System)
    }
}

/// Fails unless all of a heap's threads are ready when the timing starts.
struct ExpectReady(&'static SlowToStart);

impl Hooks for ExpectReady {
    fn timing_starts(&self) {
        assert_eq!(self.0.ready_threads.load(SeqCst), self.0.max_threads);
    }
}

/// Replays a trace of three threads.
fn replay_with_room_for(max_threads: usize) -> Result<Outcome, Failure> {
    let folder = Folder::new();
    let path = folder.save("1: malloc 0x10 8\n2: malloc 0x20 8\n3: malloc 0x30 8\n");
    let job = Job::load::<Builtin>(&Workload::trace(path, 1), folder.0.path()).unwrap();
    let heap = Box::leak(Box::new(SlowToStart { ready_threads: AtomicUsize::new(0), max_threads }));
    job.prepare::<Builtin>(1)?.start(heap, ExpectReady(heap))?.finish()
}

#[test]
fn the_start_of_a_replayed_thread_is_not_timed() {
    assert_eq!(replay_with_room_for(3).unwrap().ops, 3);
}

#[test]
fn a_thread_that_cannot_get_ready_fails_the_replay() {
    let failure = replay_with_room_for(2).unwrap_err();
    assert!(failure.to_string().contains("no room for a thread"), "{failure}");
}

#[test]
fn a_collected_object_is_freed_by_the_collection_that_reclaims_it() {
    let log = "weir-events 1 buffers\n7 0 arena_new\n7 0 pool_new 1 ams\n7 0 point_new 2 1 1\n\
               7 0 point_rank 2 exact\n7 0 pool_add_root 1 f0 exact 4\n\
               7 0 reserve 2 16 8 100\n7 0 commit 2 1\n7 0 reserve 2 32 8 110\n7 0 commit 2 1\n\
               7 0 reserve 2 64 8 130\n7 0 commit 2 1\n7 0 reserve 2 8 8 170\n\
               7 0 pool_reclaimed 1 48 100\n7 0 pool_collected 1 64\n7 0 pool_collect 1\n\
               7 0 commit 2 0\n";
    let folder = Folder::new();
    let summary = folder.summarize(log).unwrap();
    assert_eq!((summary.allocations, summary.frees, summary.end_live_bytes), (3, 2, 64));

    let without_collections = log.replace("7 0 point_rank 2 exact\n", "");
    assert!(folder.summarize(without_collections).unwrap_err().contains("did not log collections"));
}

#[test]
#[ignore = "needs WEIR_TEST_DATA"]
fn public_data_gives_its_known_answers() {
    let data = PathBuf::from(std::env::var_os("WEIR_TEST_DATA").unwrap());

    let android = summarize(&data.join("systemui.zip")).unwrap();
    assert_eq!(android.events, 786_454);
    assert_eq!(android.threads, 393);
    assert_eq!(android.thread_exits, 357);
    assert_eq!(android.allocations, 421_234);
    assert_eq!(android.frees, 367_589);
    assert_eq!(android.cross_thread_frees, 39_476);
    assert_eq!(android.peak_live_bytes, 10_441_709);
    assert_eq!(android.end_live_bytes, 8_396_631);

    let peak_mebibytes = |profile: &str| {
        let summary = summarize(&data.join(profile)).unwrap();
        (summary.peak_live_bytes as f64 / f64::from(1 << 20)).round()
    };
    assert_eq!(peak_mebibytes("TCMALLOC_0.csv"), 16_591.0);
    assert_eq!(peak_mebibytes("TCMALLOC_1.csv"), 78.0);
    assert_eq!(peak_mebibytes("TCMALLOC_2.csv"), 13_021.0);
}
