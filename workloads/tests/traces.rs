//! Each format gives known answers however it is saved, and a replay makes exactly its calls.

use std::alloc::System;
use std::io::Write;
use std::path::PathBuf;

use weir_workloads::trace::{Event, Summary, Writer, summarize};
use weir_workloads::*;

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
const RAW: &str =
    "v 10400 3\nx 4 prog\n+ 64 1 10\n+ 1e 1 20\n+ 7 2 40\n- 10\n+ c8 2 50\n- 99\nc 5\n- 20\n";
const INTERPRETED: &str =
    "v 10400 3\na 64 1\n+ 0\na 1e 1\n+ 1\na 7 2\n+ 2\n- 0\na c8 2\n+ 3\n- 0\n- 1\n# strings: 4\n";

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn save(&self, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join("trace");
        std::fs::write(&path, bytes).unwrap();
        path
    }

    fn read(&self, bytes: impl AsRef<[u8]>) -> Result<Summary, String> {
        summarize(&self.save(bytes)).map_err(|error| error.to_string())
    }

    fn replay(&self, path: PathBuf, repeat: u64, slices: u32) -> Outcome {
        let job = Job::load::<Builtin>(&Workload::trace(path, repeat), self.0.path()).unwrap();
        let heap: &Watched = Box::leak(Box::new(Watched::new(&Global(System), Watch::Placement)));
        let outcome =
            job.prepare::<Builtin>(slices).unwrap().start(heap, NoHooks).unwrap().finish().unwrap();
        assert_eq!((Some(outcome.ops), heap.live_bytes()), (job.ops(), Some(0)));
        outcome
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn zip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    packer.start_file("trace", zip::write::SimpleFileOptions::default()).unwrap();
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap().into_inner()
}

/// Threads that come and go, and free and resize each other's blocks.
fn random_events(seed: u64, count: usize) -> Vec<Event> {
    let (mut rng, mut live) = (fastrand::Rng::with_seed(seed), Vec::new());
    let event = |index: usize| {
        let (thread, fresh, size) = (
            rng.u64(..6),
            (index as u64 + 1) * rng.choice([1 << 20, 1 << 40]).unwrap() + index as u64,
            rng.u64(..9000),
        );
        let old = (!live.is_empty() && rng.bool())
            .then(|| live.swap_remove(live.len() - 1 - rng.usize(..live.len().min(20))));
        match old {
            Some(block) if rng.u8(..4) > 0 => return Event::Free { thread, block },
            None if rng.u8(..100) == 0 => return Event::ThreadEnd(thread),
            _ => live.push(fresh),
        }
        match old {
            Some(old) => Event::Realloc { thread, old, new: fresh, size },
            None => Event::Alloc {
                thread,
                block: fresh,
                size: size % 200,
                align: [0, 0, 256][index % 3],
                is_zeroed: index % 3 == 1,
            },
        }
    };
    (0..count).map(event).collect()
}

fn native(events: impl IntoIterator<Item = Event>) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    events.into_iter().for_each(|event| writer.write(event).unwrap());
    writer.finish(true).unwrap()
}

#[test]
fn every_text_format_gives_the_known_answer_however_it_is_saved() {
    let folder = Folder::new();
    for text in [ANDROID, MTRACE, RAW, INTERPRETED] {
        let plain = folder.read(text).unwrap();
        let counts = [
            plain.allocations,
            plain.frees,
            plain.unknown_frees,
            plain.peak_live_bytes,
            plain.end_live_bytes,
        ];
        assert_eq!(counts, [4, 2, 1, 237, 207], "{text}");
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for saved in [
            format!("\u{feff}\n{}", text.replace('\n', "  \r\n\r\n")).into_bytes(),
            text.replace('\n', "\r").trim_end().into(),
            [&b"# caf\xe9\n"[..], text.as_bytes()].concat(),
            utf16(&format!("\u{feff}{text}")),
            utf16(text),
            gzip(text.as_bytes()),
            zip(text.as_bytes()),
            zstd::encode_all(text.as_bytes(), 1).unwrap(),
        ] {
            assert_eq!(folder.read(&saved).as_ref(), Ok(&plain), "{saved:?}");
        }
        assert_eq!(folder.replay(folder.save(text), 3, 2).ops, 12);
    }
    let android = folder.read(ANDROID).unwrap();
    assert_eq!(
        [android.events, android.threads, android.thread_exits, android.cross_thread_frees],
        [8, 2, 1, 2]
    );
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let folder = Folder::new();
    for (bytes, cause) in [
        (
            b"1: malloc 0x10 8\n\n1: malloc 0x20 lots\n1: free 0x10\n".to_vec(),
            "line 3: a number is not decimal",
        ),
        (b"1: malloc 0x10 99999999999999\n".to_vec(), "line 1: a block of 99999999999999 bytes"),
        (b"v 1 3\na 8 1\n+ 5\n".to_vec(), "line 3: the index has no `a` line"),
        (b"\x7fELF\x02\x01\x01".to_vec(), "no trace"),
        (Vec::new(), "empty"),
        (b"weir-trace\0\x02".to_vec(), "from a newer weir"),
        ([ANDROID.as_bytes(), &vec![b'7'; 2 << 20]].concat(), "line 9: the line is longer"),
        (
            zstd::encode_all(
                &[ANDROID.as_bytes(), &[b"#", &[b' '; 999][..], b"\n"].concat().repeat(60_000)]
                    .concat()[..],
                1,
            )
            .unwrap(),
            "unpacks to over",
        ),
        (zip(ANDROID.as_bytes())[..60].to_vec(), "damaged or cut off"),
    ] {
        let error = folder.read(bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_trace_that_is_cut_off_is_read_up_to_the_cut() {
    let folder = Folder::new();
    let long: String =
        (1..50_000).map(|n| format!("1: malloc {n:#x} {}\n", n * 7919 % 1000)).collect();
    let half = |bytes: Vec<u8>| bytes[..bytes.len() / 2].to_vec();
    for bytes in [
        format!("{long}1: mall").into_bytes(),
        half(gzip(long.as_bytes())),
        half(native(random_events(0, 100_000))),
    ] {
        let summary = folder.read(bytes).unwrap();
        assert!(summary.allocations > 10_000 && summary.warnings[0].contains("cut off"));
    }
}

#[test]
fn the_native_format_keeps_what_the_text_of_the_same_events_says() {
    let (folder, events) = (Folder::new(), random_events(1, 20_000));
    let line = |event: &Event| match *event {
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
        Event::ThreadEnd(thread) | Event::Rename(thread, _) => {
            format!("{thread}: thread_done 0x0\n")
        }
    };
    let text = folder.read(events.iter().map(line).collect::<String>()).unwrap();
    assert_eq!(folder.read(native(events)).unwrap(), Summary { format: "weir", ..text });
}

#[test]
fn a_program_that_repeats_itself_is_no_bomb() {
    let pair = [
        Event::Alloc { thread: 0, block: 16, size: 1 << 30, align: 1 << 29, is_zeroed: false },
        Event::Free { thread: 0, block: 16 },
    ];
    assert_eq!(
        Folder::new().read(native(pair.into_iter().cycle().take(3_000_000))).unwrap().frees,
        1_500_000
    );
}

#[test]
fn tangled_threads_replay_to_the_same_checksum() {
    let folder = Folder::new();
    for seed in 0..3 {
        let path = folder.save(native(random_events(seed, 50_000)));
        assert_eq!(folder.replay(path.clone(), 2, 1), folder.replay(path, 2, 5));
    }
}

#[test]
#[ignore = "needs WEIR_TEST_DATA"]
fn public_data_gives_its_known_answers() {
    let data = PathBuf::from(std::env::var_os("WEIR_TEST_DATA").unwrap());
    let it = summarize(&data.join("systemui.zip")).unwrap();
    assert_eq!(
        [it.events, it.threads, it.thread_exits, it.allocations],
        [786_454, 393, 357, 421_234]
    );
    assert_eq!(
        [it.frees, it.cross_thread_frees, it.peak_live_bytes, it.end_live_bytes],
        [367_589, 39_476, 10_441_709, 8_396_631]
    );
    let mebibytes = |index| {
        (summarize(&data.join(format!("TCMALLOC_{index}.csv"))).unwrap().peak_live_bytes as f64
            / 1048576.0)
            .round()
    };
    assert_eq!([0, 1, 2].map(mebibytes), [16_591.0, 78.0, 13_021.0]);
}
