//! Builds the libraries that the `weir` binary carries.
//!
//! Stable cargo cannot depend on another crate's shared library, so this runs a cargo of its own.
//! `embedded/` links to the libraries' sources, and `cargo package` copies what a link points to.
//! So a checkout, a git URL and a packaged crate are all built in the same way.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

/// A crate of the nested workspace.
struct Member {
    /// Its link in `embedded/`. The package is `weir-FOLDER`.
    folder: &'static str,
    /// For a shared library, the `NAME` of `libNAME.so`.
    library: Option<&'static str>,
    /// Whether the same compilation also gives `libNAME.a`.
    has_archive: bool,
    /// What it needs beside libc.
    dependencies: &'static str,
}

const MEMBERS: &[Member] = &[
    Member { folder: "alloc", library: None, has_archive: false, dependencies: "" },
    Member {
        folder: "malloc",
        library: Some("weir"),
        has_archive: true,
        dependencies: r#"weir-alloc = { path = "../alloc", features = ["static-tls"] }"#,
    },
    Member {
        folder: "monitor",
        library: Some("malloc_monitor"),
        has_archive: false,
        dependencies: "",
    },
    Member {
        folder: "recorder",
        library: Some("weir_recorder"),
        has_archive: false,
        dependencies: "",
    },
];

/// A static library for users. It is the code of `libweir.so`, with some of its symbols made local.
/// That takes a fraction of a second, where each further compilation would take many.
struct Archive {
    file: &'static str,
    /// The symbols that stay global, as patterns of `objcopy`. A `!` makes an exception.
    exported: &'static [&'static str],
}

/// Neither exports Rust's own symbols, which would clash with those of another library in Rust. Nor
/// C++'s operators, which would clash with a program's own: those of the C++ library call `malloc`.
const ARCHIVES: &[Archive] = &[
    Archive {
        file: "libweir.a",
        exported: &[
            "weir_*",
            "*alloc*",
            "*free*",
            "*memalign",
            "*mallinfo*",
            "*mallopt",
            "!_[RZ]*",
        ],
    },
    Archive { file: "libweir_pools.a", exported: &["weir_*"] },
];

/// They are optimized whatever the harness is, since users run their programs on them.
const PROFILE: &str = "[profile.release]\nlto = true\ncodegen-units = 1\nstrip = \"debuginfo\"\n";

fn main() -> io::Result<()> {
    let out = PathBuf::from(variable("OUT_DIR"));
    println!("cargo::rerun-if-env-changed=CLIPPY_ARGS");
    println!("cargo::rerun-if-changed=build.rs");
    let files = MEMBERS.iter().filter_map(|member| Some(format!("lib{}.so", member.library?)));

    // Clippy runs nothing, and a static target has no shared libraries.
    let features = env::var("CARGO_CFG_TARGET_FEATURE").unwrap_or_default();
    if env::var_os("CLIPPY_ARGS").is_some() || features.contains("crt-static") {
        write_empty_archives(&out)?;
        return files.into_iter().try_for_each(|file| fs::write(out.join(file), []));
    }

    let workspace = out.join("embedded");
    write_workspace(&workspace)?;
    let built = build(&workspace)?;
    // Only `weir lib --install` needs the archives, and it says so if they are empty.
    if let Err(error) = write_archives(&built, &out) {
        println!("cargo::warning=this build has no static libraries: {error}");
        write_empty_archives(&out)?;
    }
    files.into_iter().try_for_each(|file| fs::copy(built.join(&file), out.join(&file)).map(drop))
}

fn write_workspace(workspace: &Path) -> io::Result<()> {
    let version = variable("CARGO_PKG_VERSION");
    for Member { folder, library, has_archive, dependencies } in MEMBERS {
        let sources = Path::new(&variable("CARGO_MANIFEST_DIR")).join("embedded").join(folder);
        let sources = sources.canonicalize()?;
        println!("cargo::rerun-if-changed={}", sources.display());
        let root = sources.join("lib.rs").display().to_string();
        let root = root.replace('\\', r"\\").replace('"', "\\\"");
        let types = if *has_archive { r#"["cdylib", "staticlib"]"# } else { r#"["cdylib"]"# };
        let kind = library.map(|name| format!("name = \"{name}\"\ncrate-type = {types}"));
        let manifest = format!(
            "[package]\nname = \"weir-{folder}\"\nversion = \"{version}\"\nedition = \"2024\"\n\
             [lib]\npath = \"{root}\"\n{}\n\
             [dependencies]\nlibc = {{ version = \"0.2\", default-features = false }}\n\
             {dependencies}\n\
             [features]\nstatic-tls = []\n\
             [lints.rust]\nunexpected_cfgs = \"allow\"\n",
            kind.unwrap_or_default()
        );
        fs::create_dir_all(workspace.join(folder))?;
        fs::write(workspace.join(folder).join("Cargo.toml"), manifest)?;
    }
    let members: Vec<_> = MEMBERS.iter().map(|member| member.folder).collect();
    let manifest = format!("[workspace]\nresolver = \"3\"\nmembers = {members:?}\n{PROFILE}");
    fs::write(workspace.join("Cargo.toml"), manifest)
}

/// Returns the folder with the libraries. The outer cargo has fetched libc, so this needs no
/// network, and it inherits that cargo's compiler, flags and job slots.
fn build(workspace: &Path) -> io::Result<PathBuf> {
    let (target, target_folder) = (variable("TARGET"), workspace.join("target"));
    let mut cargo = Command::new(variable("CARGO"));
    cargo.args(["build", "--offline", "--release", "--workspace", "--target", &target]);
    cargo.arg("--manifest-path").arg(workspace.join("Cargo.toml"));
    // The outer cargo holds the lock on its own folders.
    cargo.env("CARGO_TARGET_DIR", &target_folder).env("CARGO_BUILD_BUILD_DIR", &target_folder);
    // C++ exceptions must be able to pass through `operator new`.
    cargo.env("CARGO_PROFILE_RELEASE_PANIC", "unwind");
    if let Some(linker) = env::var_os("RUSTC_LINKER") {
        let target = target.to_uppercase().replace(['-', '.'], "_");
        cargo.env(format!("CARGO_TARGET_{target}_LINKER"), linker);
    }
    if !cargo.stdout(io::stderr()).status()?.success() {
        return Err(io::Error::other("the embedded libraries did not build"));
    }
    Ok(target_folder.join(target).join("release"))
}

/// Makes each of [`ARCHIVES`] in `out`, from the archive that cargo has left in `built`.
fn write_archives(built: &Path, out: &Path) -> io::Result<()> {
    let compiler = env::var("RUSTC_LINKER").unwrap_or_else(|_| "cc".into());
    // The compiler knows which of these tools are for the target.
    let tool = |name: &str| -> io::Result<Command> {
        let path = run(Command::new(&compiler).arg(format!("-print-prog-name={name}")))?;
        Ok(Command::new(path.trim_end()))
    };
    // A symbol can be local only if all its users are in one object. This also leaves out the
    // megabytes of Rust's arithmetic routines that nothing calls.
    let whole = built.join("whole.o");
    let mut link = Command::new(&compiler);
    link.args(["-r", "-nostdlib", "-Wl,--undefined=weir_pool_create"]);
    run(link.arg(built.join("libweir.a")).arg("-o").arg(&whole))?;

    for Archive { file, exported } in ARCHIVES {
        let object = built.join("weir.o");
        let mut objcopy = tool("objcopy")?;
        objcopy.args([
            "--wildcard",
            "--localize-hidden",
            "--strip-debug",
            "--remove-section=.llvm*",
        ]);
        // A linker keeps one of the groups that share a name, and ours has become local.
        objcopy.arg("--remove-section=.group");
        objcopy.args(exported.iter().map(|pattern| format!("--keep-global-symbol={pattern}")));
        run(objcopy.arg(&whole).arg(&object))?;

        // `ar` adds to an archive that exists, so it gets one with no members.
        let archive = out.join(file);
        fs::write(&archive, "!<arch>\n")?;
        run(tool("ar")?.arg("rcsD").arg(archive).arg(object))?;
    }
    Ok(())
}

fn write_empty_archives(out: &Path) -> io::Result<()> {
    ARCHIVES.iter().try_for_each(|archive| fs::write(out.join(archive.file), []))
}

/// Runs a tool that must succeed, and returns what it printed.
fn run(command: &mut Command) -> io::Result<String> {
    let program = command.get_program().display().to_string();
    let failed = |cause: &str| io::Error::other(format!("{program}: {}", cause.replace('\n', " ")));
    let output = command.output().map_err(|error| failed(&error.to_string()))?;
    if !output.status.success() {
        return Err(failed(&String::from_utf8_lossy(&output.stderr)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("cargo did not set {name}: {error}"))
}
