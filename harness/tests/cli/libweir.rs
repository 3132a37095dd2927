//! `libweir.so` under C and C++ programs.

use crate::*;

#[test]
fn it_conforms_as_glibc_does() {
    let folder = Folder::new();
    folder.compile("conformance.c", "c", &["-ldl"]).compile(
        "operators.cpp",
        "cpp",
        &["-std=c++17"],
    );
    for preload in
        ["", "LD_PRELOAD=$($WEIR lib)", "LD_PRELOAD=$($WEIR lib) WEIR_CONF=pool.class:mvt"]
    {
        let ran = folder.shell(&format!("{preload} ./c; {preload} ./cpp")).exits(0);
        assert_eq!((&*ran.out, &*ran.errors), ("conforms\nconforms\n", ""), "{preload}");
    }
    assert_eq!(
        folder
            .shell(
                "ulimit -v 60000 -S; LD_PRELOAD=$(ulimit -v unlimited; $WEIR lib) sort <<<sorted"
            )
            .exits(0)
            .out,
        "sorted\n"
    );
}

#[test]
fn the_header_gives_c_the_reservoir() {
    let folder = Folder::new();
    let library = folder.weir("lib").exits(0).out;
    assert!(Path::new(&library).starts_with(folder.path("cache").canonicalize().unwrap()));
    folder
        .compile("reservoir.c", "program", &[library.trim()])
        .shell("WEIR_CONF=commit_limit:16M ./program")
        .exits(0);
}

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
        (all plain) >plain.txt; (export LD_PRELOAD=$($WEIR lib); all preloaded) >preloaded.txt"#;
    let folder = Folder::new();
    assert_eq!(folder.shell(script).exits(0).errors, "");
    assert!(folder.read("plain.txt").ends_with("[42]\n"));
    assert_eq!(folder.read("plain.txt"), folder.read("preloaded.txt"));
}
