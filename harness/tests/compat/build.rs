//! Builds the programs and libraries that the tests run, into Cargo's folder for test files.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// A path below the harness's folder.
pub fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A path below the folder of built files.
pub fn output_path(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("compat");
    fs::create_dir_all(&folder).unwrap();
    folder.join(name)
}

/// A file of `programs/`.
pub fn source(name: &str) -> PathBuf {
    in_crate("tests/compat/programs").join(name)
}

/// Runs a tool that must succeed, and returns what it printed.
#[track_caller]
pub fn run_tool(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// One run of the C or C++ compiler.
pub struct Compiler(Command);

impl Compiler {
    pub fn c() -> Self {
        Self::new("cc")
    }

    pub fn cpp() -> Self {
        Self::new("c++").arg("-std=c++17")
    }

    fn new(program: &str) -> Self {
        let mut command = Command::new(program);
        // Without `-fno-builtin`, the compiler removes calls that it thinks have no effect.
        command.args(["-O1", "-g", "-fno-builtin", "-Wall", "-Wextra", "-Werror", "-pthread"]);
        Self(command)
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.0.arg(argument);
        self
    }

    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.0.args(arguments);
        self
    }

    /// Adds a file of `programs/`.
    pub fn source(self, name: &str) -> Self {
        self.arg(source(name))
    }

    /// Makes weir's headers available, and links to a file of [`INSTALLED`]. It follows the sources.
    pub fn link_to_weir(self, library: &str) -> Self {
        self.arg("-I").arg(INSTALLED.join("include")).arg(INSTALLED.join("lib").join(library))
    }

    /// Returns the path of the output. The file is replaced in one step, since another run of the
    /// tests may be using it.
    #[track_caller]
    pub fn build(mut self, name: &str) -> PathBuf {
        let unfinished = output_path(&format!("{name}.{}", std::process::id()));
        run_tool(self.0.arg("-o").arg(&unfinished));
        let finished = output_path(name);
        fs::rename(unfinished, &finished).unwrap();
        finished
    }
}

/// Builds `programs/NAME.c`.
pub fn c_program(name: &str) -> PathBuf {
    Compiler::c().source(&format!("{name}.c")).build(name)
}

/// Builds `programs/NAME.c` as a shared library.
pub fn c_library(name: &str) -> PathBuf {
    let compiler = Compiler::c().args(&["-shared", "-fPIC"]);
    compiler.source(&format!("{name}.c")).build(&format!("lib{name}.so"))
}

/// The library under test.
pub static LIBWEIR: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(path) = std::env::var_os("WEIR_TEST_LIBRARY") {
        // The loader would only warn of a missing file, and run the program on glibc's `malloc`.
        return fs::canonicalize(path).expect("WEIR_TEST_LIBRARY names no file");
    }
    let mut weir = Command::new(env!("CARGO_BIN_EXE_weir"));
    weir.arg("lib").env("XDG_CACHE_HOME", output_path("cache"));
    PathBuf::from(run_tool(&mut weir).trim_end())
});

/// The folder into which `weir lib --install` has put the headers and the libraries.
pub static INSTALLED: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = output_path("installed");
    run_tool(Command::new(env!("CARGO_BIN_EXE_weir")).args(["lib", "--install"]).arg(&folder));
    folder
});

/// An offline release build, in a folder of its own, since the outer cargo may have locked its own.
pub fn nested_cargo_build(target_folder: &Path) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--release"]);
    cargo.env("CARGO_TARGET_DIR", target_folder).env("CARGO_BUILD_BUILD_DIR", target_folder);
    cargo
}

/// The builds of `programs/rust_library.rs`.
pub struct RustLibraries {
    pub shared_on_system: PathBuf,
    pub shared_on_weir: PathBuf,
    pub static_on_weir: PathBuf,
}

pub static RUST_LIBRARIES: LazyLock<RustLibraries> = LazyLock::new(|| {
    let workspace = output_path("rust");
    write_rust_workspace(&workspace);
    let target_folder = workspace.join("target");
    run_tool(nested_cargo_build(&target_folder).current_dir(&workspace));
    let built = target_folder.join("release");
    RustLibraries {
        shared_on_system: built.join("libon_system.so"),
        shared_on_weir: built.join("libon_weir.so"),
        static_on_weir: built.join("libon_weir.a"),
    }
});

/// Two packages with the same source, of which one turns its feature `weir` on.
fn write_rust_workspace(workspace: &Path) {
    let root = source("rust_library.rs");
    let allocator = in_crate("../allocator");
    for (package, default_features) in [("on_system", "[]"), ("on_weir", r#"["weir"]"#)] {
        let manifest = format!(
            r#"
            [package]
            name = "{package}"
            edition = "2024"
            [lib]
            path = {root:?}
            crate-type = ["cdylib", "staticlib"]
            [dependencies]
            weir-alloc = {{ path = {allocator:?}, optional = true }}
            [features]
            default = {default_features}
            weir = ["dep:weir-alloc"]
            "#
        );
        fs::create_dir_all(workspace.join(package)).unwrap();
        fs::write(workspace.join(package).join("Cargo.toml"), manifest).unwrap();
    }
    // With one object for each crate, linking the archive takes the allocator's constructors too,
    // as rustc's own linking of an executable does.
    let manifest = r#"
        [workspace]
        resolver = "3"
        members = ["on_system", "on_weir"]
        [profile.release]
        codegen-units = 1
        "#;
    fs::write(workspace.join("Cargo.toml"), manifest).unwrap();
    // The versions that the outer cargo has fetched.
    fs::copy(in_crate("../Cargo.lock"), workspace.join("Cargo.lock")).unwrap();
}
