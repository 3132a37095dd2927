//! Interpreters, compilers and other real programs give the same results on `libweir.so`, also with
//! guard pages, of which none gives a report.

use crate::build::{LIBWEIR, in_crate};
use crate::run::on_glibc;

#[test]
#[ignore = "needs python3, perl, git, sqlite3, g++, lua5.4, jq and node"]
fn real_programs_give_the_same_results() {
    let script = r#"
        programs=$CRATE/../bench/programs
        all() {
            mkdir "$1"; cd "$1"
            PYTHONMALLOC=malloc /usr/bin/python3 -c 'import concurrent.futures as f, subprocess as s, sys
print(list(f.ThreadPoolExecutor(4).map(lambda n: s.check_output([sys.executable, sys.argv[1], str(n * 500)]), range(8))))' "$programs/work.py"
            perl "$programs/work.pl"; lua5.4 "$programs/work.lua"; jq -n -f "$programs/work.jq"
            sqlite3 -cmd '.parameter set @rows 20000' :memory: <"$programs/work.sql"
            g++ -O1 -S -o - "$programs/unit.cpp" | cksum
            node -e 'let m = new Map; for (let i = 0; i < 3e5; i++) m.set("k" + i, Buffer.alloc(i % 200, i)); console.log(require("zlib").gzipSync(Buffer.concat([...m.values()])).length)'
            cp -r "$CRATE/src" .; git init -q; git add .; git write-tree; git gc -q
            mkdir -p p/src; echo 'fn main() { println!("{:?}", vec![6 * 7]) }' >p/src/main.rs
            printf '[package]\nname = "p"\nedition = "2024"\n[workspace]\n' >p/Cargo.toml
            CARGO_TARGET_DIR=built cargo build -q --offline --manifest-path p/Cargo.toml; built/debug/p
        }
        (all plain) >plain.txt; (export LD_PRELOAD=$LIBWEIR; all preloaded) >preloaded.txt
        (export LD_PRELOAD=$LIBWEIR WEIR_CONF=guard_every:64k; all guarded) >guarded.txt"#;
    let folder = tempfile::tempdir().unwrap();
    let mut bash = on_glibc("bash");
    bash.args(["-euo", "pipefail", "-c", script]).current_dir(folder.path());
    bash.env("CRATE", in_crate("")).env("LIBWEIR", &*LIBWEIR);
    let output = bash.output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(output.status.success());

    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("plain.txt").ends_with("[42]\n"));
    assert_eq!(read("plain.txt"), read("preloaded.txt"));
    assert_eq!(read("plain.txt"), read("guarded.txt"));
}
