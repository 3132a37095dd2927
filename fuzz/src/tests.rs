//! Each property on every file in its folder of `cases/`, and on seeded mutations of those.

use std::path::Path;

const MARKS: [&str; 22] = [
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

fn mutate(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let (at, from) = (rng.usize(..bytes.len()), rng.usize(..bytes.len()));
    match rng.u8(..4) {
        0 => bytes[at] = bytes[from],
        1 => bytes[at] = rng.u8(..),
        _ => {
            let end = bytes.len().min(at + rng.usize(..6));
            bytes.splice(at..end, MARKS[rng.usize(..MARKS.len())].bytes());
        }
    }
}

/// Returns how many of the mutations were accepted.
fn search(name: &str, property: fn(&[u8]) -> bool, rounds: usize) -> usize {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("cases").join(name);
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    let (mut rng, mut accepted_cases) = (fastrand::Rng::with_seed(1), Vec::new());
    for path in paths {
        println!("{}", path.display());
        let bytes = std::fs::read(&path).unwrap();
        let is_find = path.file_name().unwrap().to_string_lossy().starts_with("found-");
        if property(&bytes) {
            accepted_cases.push(bytes);
        } else {
            assert!(is_find, "the seed is refused");
        }
    }
    let is_accepted = |round: &usize| {
        let mut bytes = accepted_cases[round % accepted_cases.len()].clone();
        (0..rng.usize(1..4)).for_each(|_| mutate(&mut rng, &mut bytes));
        std::panic::catch_unwind(|| property(&bytes))
            .unwrap_or_else(|_| panic!("on \"{}\"", bytes.escape_ascii()))
    };
    (0..rounds).filter(is_accepted).count()
}

macro_rules! searches {
    ($($name:ident: $rounds:literal rounds, accepting $expected:expr;)*) => {$(
        #[test]
        fn $name() {
            let accepted = search(stringify!($name), crate::$name, $rounds);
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
    pools: 200 rounds, accepting 100..=200;
    heap: 30 rounds, accepting 30..=30;
}
