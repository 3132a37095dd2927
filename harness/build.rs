//! Builds the shared libraries that the `weir` binary carries.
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
    /// What it needs beside libc.
    dependencies: &'static str,
}

const MEMBERS: &[Member] = &[
    Member { folder: "alloc", library: None, dependencies: "" },
    Member {
        folder: "malloc",
        library: Some("weir"),
        dependencies: r#"weir-alloc = { path = "../alloc", features = ["static-tls"] }"#,
    },
    Member { folder: "monitor", library: Some("malloc_monitor"), dependencies: "" },
    Member { folder: "recorder", library: Some("weir_recorder"), dependencies: "" },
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
        return files.into_iter().try_for_each(|file| fs::write(out.join(file), []));
    }

    let workspace = out.join("embedded");
    write_workspace(&workspace)?;
    let built = build(&workspace)?;
    files.into_iter().try_for_each(|file| fs::copy(built.join(&file), out.join(&file)).map(drop))
}

fn write_workspace(workspace: &Path) -> io::Result<()> {
    let version = variable("CARGO_PKG_VERSION");
    for Member { folder, library, dependencies } in MEMBERS {
        let sources = Path::new(&variable("CARGO_MANIFEST_DIR")).join("embedded").join(folder);
        let sources = sources.canonicalize()?;
        println!("cargo::rerun-if-changed={}", sources.display());
        let root = sources.join("lib.rs").display().to_string();
        let root = root.replace('\\', r"\\").replace('"', "\\\"");
        let kind = library.map(|name| format!("name = \"{name}\"\ncrate-type = [\"cdylib\"]"));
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

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("cargo did not set {name}: {error}"))
}
