//! Profiles with known contents, for tests.

use super::HeapProfile;
use super::pprof::{Function, Line, Location, Profile, Sample, ValueType};

/// Every block of a made-up profile has this many bytes.
pub(crate) const BLOCK_BYTES: i64 = 100;

/// Takes for each stack its functions, outermost first and with `;` between, and its blocks in use.
/// It had twice as many at the peak. Every call is in line 7 of `/src/app.c`.
pub(crate) fn profile(stacks: &[(&str, i64)]) -> HeapProfile {
    let mut message = Profile { period: BLOCK_BYTES, ..Profile::default() };
    message.add_text("");
    for name in ["inuse_objects", "inuse_space", "peak_objects", "peak_space"] {
        let r#type = message.add_text(name);
        message.sample_type.push(ValueType { r#type, unit: 0 });
    }
    let filename = message.add_text("/src/app.c");
    for &(functions, blocks) in stacks {
        let bytes = blocks * BLOCK_BYTES;
        let value = vec![blocks, bytes, 2 * blocks, 2 * bytes];
        let mut sample = Sample { value, ..Sample::default() };
        for function in functions.rsplit(';') {
            let id = message.location.len() as u64 + 1;
            let name = message.add_text(function);
            message.function.push(Function { id, name, filename, ..Function::default() });
            let line = vec![Line { function_id: id, line: 7 }];
            message.location.push(Location { id, line, ..Location::default() });
            sample.location_id.push(id);
        }
        message.sample.push(sample);
    }
    HeapProfile { message }
}
