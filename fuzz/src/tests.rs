//! A short, repeatable stand-in for the fuzzers, which runs in `cargo test`.
//!
//! Each property is checked on every file in its folder of `cases/`, and on seeded mutations of
//! those. A file is either a valid seed input, or a former finding whose name starts with `found-`.

use std::path::Path;

/// Text that mutations insert: the syntax of the formats, and numbers at their limits.
const TOKENS: [&str; 22] = [
    "[",
    "{",
    "}",
    ": ",
    "*a",
    "&a ",
    "<<: ",
    "!t ",
    "\n",
    "~",
    "..",
    "-",
    "é",
    "'",
    "? ",
    "0",
    "9",
    "1e308",
    "null",
    ",",
    " ",
    "18446744073709551615",
];

type Property = fn(&[u8]) -> bool;

/// Makes one small random change: copies a byte, randomizes a byte, or puts a token in place of a
/// few.
fn mutate(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let target = rng.usize(..bytes.len());
    let source = rng.usize(..bytes.len());
    match rng.u8(..4) {
        0 => bytes[target] = bytes[source],
        1 => bytes[target] = rng.u8(..),
        _ => {
            let end = bytes.len().min(target + rng.usize(..6));
            let token = TOKENS[rng.usize(..TOKENS.len())];
            bytes.splice(target..end, token.bytes());
        }
    }
}

/// Checks the property on each file in `cases/NAME`, and returns those that it accepts.
fn check_stored_cases(name: &str, property: Property) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("cases").join(name);
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let mut accepted_cases = Vec::new();
    for path in paths {
        // If the test fails, its output ends with the file at fault.
        println!("{}", path.display());
        let bytes = std::fs::read(&path).unwrap();
        let is_finding = path.file_name().unwrap().to_string_lossy().starts_with("found-");
        if property(&bytes) {
            accepted_cases.push(bytes);
        } else {
            assert!(is_finding, "the seed is refused");
        }
    }
    accepted_cases
}

/// Checks the property on `rounds` mutations of the cases, and returns how many it accepts.
fn check_mutations(cases: &[Vec<u8>], property: Property, rounds: usize) -> usize {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for round in 0..rounds {
        let mut bytes = cases[round % cases.len()].clone();
        for _ in 0..rng.usize(1..4) {
            mutate(&mut rng, &mut bytes);
        }
        match std::panic::catch_unwind(|| property(&bytes)) {
            Ok(true) => accepted += 1,
            Ok(false) => {}
            Err(_) => panic!("on \"{}\"", bytes.escape_ascii()),
        }
    }
    accepted
}

/// Defines a test for each property. The number of accepted mutations must lie in a range: with too
/// few the search never gets past the first check, and with too many it never reaches the errors.
macro_rules! searches {
    ($($name:ident: $rounds:literal rounds, accepting $expected:expr;)*) => {$(
        #[test]
        fn $name() {
            let cases = check_stored_cases(stringify!($name), crate::$name);
            let accepted = check_mutations(&cases, crate::$name, $rounds);
            assert!($expected.contains(&accepted), "{accepted} were accepted");
        }
    )*};
}

searches! {
    suite: 2000 rounds, accepting 20..1000;
    settings: 2000 rounds, accepting 20..1000;
    profile: 300 rounds, accepting 20..250;
    text_trace: 1000 rounds, accepting 50..900;
    binary_trace: 500 rounds, accepting 20..490;
    event_log: 200 rounds, accepting 5..190;
    stored: 300 rounds, accepting 5..290;
    heap_profile: 600 rounds, accepting 20..500;
    metric: 300 rounds, accepting 20..280;
    system_text: 5000 rounds, accepting 500..4500;
    pools: 200 rounds, accepting 100..=200;
    heap: 30 rounds, accepting 30..=30;
}
