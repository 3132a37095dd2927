//! The manual is true: its suites run, its commands exist, and its pages are well formed.

mod guides;
mod mps;
mod pages;

use crate::*;

/// The Markdown files in one folder of the repository, such as `docs`.
fn pages_in(folder: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(in_crate("..").join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

fn all_pages() -> Vec<PathBuf> {
    [pages_in("."), pages_in("docs"), pages_in("docs/guides")].concat()
}

/// The content of each fenced block of one language.
fn blocks(pages: &[PathBuf], language: &str) -> Vec<String> {
    let opening = format!("{language}\n");
    let mut blocks = Vec::new();
    for page in pages {
        let text = std::fs::read_to_string(page).unwrap();
        let bodies = text.split("```").filter_map(|block| block.strip_prefix(&opening));
        blocks.extend(bodies.map(String::from));
    }
    blocks
}

/// A folder with the files that the reference pages' suites name.
fn with_examples_files() -> Folder {
    let folder = Folder::new();
    folder
        .write("input.txt", "b\na\n")
        .write("sizes.csv", "16,5,100\n")
        .shell("cp $CRATE/tests/stored/trace-1.trace app.trace")
        .exits(0);
    folder
}

#[test]
#[ignore = "needs libtcmalloc-minimal4"]
fn every_suite_of_the_manual_runs() {
    // The guides' suites need the guides' own files, and run in the module `guides`.
    let suites = blocks(&[pages_in("."), pages_in("docs")].concat(), "yaml");
    assert!(suites.len() >= 3);
    for suite in suites {
        assert!(
            texts(&with_examples_files().run(&suite, "--trials 1", 0), "status").contains(&"ok")
        );
    }
}

#[test]
fn every_command_of_the_manual_and_of_the_help_is_understood() {
    let folder = Folder::new();
    let help = folder.weir("--help").exits(0).out;
    let commands = help
        .lines()
        .skip_while(|it| *it != "Commands:")
        .skip(1)
        .take_while(|it| !it.starts_with("  help"));
    let mut lines: Vec<_> = blocks(&all_pages(), "sh").concat().lines().map(String::from).collect();
    let sessions = blocks(&all_pages(), "console").concat();
    lines.extend(sessions.lines().filter_map(|line| line.strip_prefix("$ ")).map(String::from));
    for command in
        commands.filter(|it| !it.starts_with("   ")).filter_map(|it| it.split_whitespace().next())
    {
        let help = folder.weir(&format!("{command} --help")).exits(0).out;
        lines.extend(help.split_once("Example:\n").unwrap().1.lines().map(|it| it.trim().into()));
    }
    let calls: Vec<_> = lines.iter().filter_map(|line| line.strip_prefix("weir ")).collect();
    assert!(calls.len() > 20);
    for call in calls {
        // An unknown flag or a bad value is found before a later `--help` is.
        let mut arguments = call;
        for end in [" -- ", " > ", " #", " &&"] {
            arguments = arguments.split(end).next().unwrap();
        }
        let words = shell_words::split(arguments).unwrap();
        Ran::from(folder.command(WEIR).args(words).arg("--help").output().unwrap()).exits(0);
    }
    assert!(folder.weir("completions bash").exits(0).out.contains("--interleave"));
}

#[test]
fn the_help_follows_no_color() {
    let has_colour = |setting: &str| {
        let script = format!("unset NO_COLOR; CLICOLOR_FORCE=1 {setting} $WEIR --help");
        Folder::new().shell(&script).exits(0).out.contains('\x1b')
    };
    assert!(has_colour("") && !has_colour("NO_COLOR=1"));
}

#[test]
fn the_commands_that_only_read_run_nothing_and_load_nothing() {
    let folder = Folder::new();
    let suite = "allocators: [system, {name: t, library: ./telltale.so}]\n\
                 workloads: [{name: w, command: [touch, ran]}]";
    folder.compile("telltale.c", "telltale.so", SHARED).run(suite, "--trials 2 --out r.json", 0);
    folder.weir("record --out t.trace -- touch ran").exits(0);
    folder.shell("rm ran loaded").exits(0);
    for words in [
        "check suite.yaml",
        "inspect t.trace",
        "compare r.json r.json",
        "show r.json",
        "report r.json --out r.html",
    ] {
        folder.weir(words).exits(0);
        assert!(!folder.path("ran").exists() && !folder.path("loaded").exists(), "{words}");
    }
}

#[test]
#[ignore = "needs python3-jsonschema and python3-yaml"]
fn the_schema_takes_real_suites_and_not_a_misspelt_one() {
    let folder = Folder::new();
    for (index, suite) in blocks(&all_pages(), "yaml").iter().enumerate() {
        folder.write(&format!("manual-{index}.yaml"), suite);
    }
    let validate = "$WEIR schema >schema.json; /usr/bin/python3 -c 'import json, jsonschema, sys, yaml\n\
                    for name in sys.argv[1:]: jsonschema.validate(json.loads(json.dumps(yaml.safe_load(open(name)))), json.load(open(\"schema.json\")))'";
    folder
        .shell(&format!("{validate} manual-*.yaml $CRATE/../configs/*.yaml $CRATE/../bench/*.yaml"))
        .exits(0);
    folder
        .write("bad.yaml", "allocators: [weir]\nworkloads: [{name: a, pattern: churn, sises: 8}]")
        .shell(&format!("{validate} bad.yaml"))
        .exits(1);
}
