//! The `weir` command, as a user runs it.

mod action;
mod commands;
mod compatibility;
mod cpus;
mod faults;
mod manual;
mod options;
mod processes;
mod profile;
mod record;
mod replay;
mod run;
mod scaling;
mod services;
mod show;
mod track;
mod tune;
mod verdicts;

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const WEIR: &str = env!("CARGO_BIN_EXE_weir");
const SHARED: &[&str] = &["-shared", "-fPIC"];

fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A user's folder.
struct Folder(tempfile::TempDir);

/// What a command did.
#[derive(Debug)]
struct Ran {
    status: Option<i32>,
    out: String,
    errors: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let [out, errors] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { status: output.status.code(), out, errors }
    }
}

impl Ran {
    #[track_caller]
    fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}\n{}", self.out, self.errors);
        self
    }

    #[track_caller]
    fn refuses(self, cause: &str) {
        let ran = self.exits(2);
        assert!(ran.errors.contains(cause) && ran.out.is_empty(), "{ran:?}");
    }

    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(name), text).unwrap();
        self
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .env("XDG_CACHE_HOME", self.path("cache"))
            .stdin(Stdio::null());
        command
    }

    /// The words are split at spaces.
    fn weir(&self, words: &str) -> Ran {
        self.command(WEIR).args(words.split(' ')).output().unwrap().into()
    }

    /// Runs a suite, and gives its cases.
    #[track_caller]
    fn run(&self, suite: &str, flags: &str, status: i32) -> Vec<Value> {
        let ran = self
            .write("suite.yaml", suite)
            .weir(format!("run suite.yaml --format json {flags}").trim())
            .exits(status);
        ran.json()["cases"].as_array().unwrap().clone()
    }

    fn shell(&self, script: &str) -> Ran {
        self.command("bash")
            .args(["-euo", "pipefail", "-c", script])
            .env("WEIR", WEIR)
            .env("CRATE", in_crate(""))
            .output()
            .unwrap()
            .into()
    }

    /// Builds a source of `tests/cli/c`.
    fn compile(&self, source: &str, output: &str, flags: &[&str]) -> &Self {
        let mut compiler = self.command(if source.ends_with(".cpp") { "c++" } else { "cc" });
        compiler
            .args([
                "-O1",
                "-fno-builtin",
                "-Wall",
                "-Wextra",
                "-Werror",
                "-pthread",
                "-o",
                output,
                "-I",
            ])
            .arg(in_crate("embedded/include"));
        Ran::from(compiler.arg(in_crate("tests/cli/c").join(source)).args(flags).output().unwrap())
            .exits(0);
        self
    }

    /// Gives the folder to the user `nobody`, and returns shell words that run weir as that user.
    fn weir_as_nobody(&self) -> &'static str {
        self.shell("cp $WEIR weir; chown -R nobody .").exits(0);
        "setpriv --reuid nobody --regid nogroup --clear-groups env PATH=/usr/bin:/bin ./weir"
    }

    /// A library whose faults are set by its environment.
    fn with_planted() -> Self {
        let folder = Self::new();
        folder.compile("planted.c", "planted.so", SHARED);
        folder
    }
}

fn texts<'a>(cases: &'a [Value], key: &str) -> Vec<&'a str> {
    cases.iter().map(|case| case[key].as_str().unwrap_or("null")).collect()
}
