use super::pprof::{Mapping, Profile};
use super::*;

fn example() -> HeapProfile {
    made_up::profile(&[("main;load", 3), ("main;parse", 1)])
}

#[test]
fn a_written_profile_reads_the_same_compressed_or_not() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["heap.pb.gz", "heap.pb", "heap"] {
        let path = folder.path().join(name);
        example().write(&path).unwrap();
        assert_eq!(std::fs::read(&path).unwrap().starts_with(&GZIP_MAGIC), name.ends_with(".gz"));
        assert!(HeapProfile::is_meant(&path));
        assert_eq!(HeapProfile::read(&path).unwrap(), example());
    }
}

#[test]
fn a_compressed_profile_that_is_cut_off_anywhere_is_refused() {
    let file = tempfile::Builder::new().suffix(".gz").tempfile().unwrap();
    example().write(file.path()).unwrap();
    let bytes = std::fs::read(file.path()).unwrap();
    for length in 0..bytes.len() {
        assert!(HeapProfile::decode(&bytes[..length]).is_err(), "{length}");
    }
}

#[test]
fn each_planted_fault_is_named() {
    type Plant = fn(&mut Profile);
    let faults: [(Plant, &str); 9] = [
        (|it| it.sample[0].location_id[0] = 99, "no location 99"),
        (|it| it.location[0].mapping_id = 99, "no mapping 99"),
        (|it| it.location[0].line[0].function_id = 99, "no function 99"),
        (|it| it.function[0].name = 99, "no string 99"),
        (|it| it.location[1].id = 1, "no id of its own"),
        (|it| it.sample[0].value.truncate(1), "one value for each"),
        (|it| it.sample[0].value[0] = -1, "negative"),
        (|it| it.string_table[0].push(b'x'), "the empty string"),
        (|it| it.string_table[2] = b"cpu".into(), "not a heap profile"),
    ];
    for (plant, cause) in faults {
        let mut message = example().message;
        plant(&mut message);
        let error = HeapProfile::decode(&message.encode_to_vec()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_rewind_puts_the_peak_in_use() {
    let mut profile = example();
    assert_eq!(profile.total(Measure::InUse), Some(Amount { bytes: 400, objects: 4 }));
    profile.rewind_to_peak().unwrap();
    assert_eq!(profile.total(Measure::InUse), Some(Amount { bytes: 800, objects: 8 }));
    assert_eq!(profile.measures(), [Measure::Peak]);
}

#[test]
fn a_call_without_symbols_is_named_by_its_offset_in_its_file() {
    let mut profile = example();
    let message = &mut profile.message;
    let filename = message.add_text("/lib/libz.so.1");
    message.mapping.push(Mapping {
        id: 1,
        memory_start: 0x7000,
        file_offset: 0x2000,
        filename,
        ..Mapping::default()
    });
    message.location[0] = pprof::Location { id: 1, mapping_id: 1, address: 0x7f10, line: vec![] };
    assert_eq!(&*profile.stacks(Measure::InUse)[0].frames[0].function, "libz.so.1+0x2f10");
}
