//! `weir lib`: gives users the libraries and the headers that are embedded in this program.

use std::fs;
use std::path::{Path, PathBuf};

use crate::base::error::{Context, Error, Outcome, Result};
use crate::base::files;
use crate::base::streams::print;
use crate::model::registry::Registry;
use crate::system::libraries::{Embedded, LINKABLE};

const C_HEADER: &str = include_str!("../../embedded/include/weir.h");
const CPP_HEADER: &str = include_str!("../../embedded/include/weir.hpp");

/// Prints the path of libweir.so, which it writes to your cache folder
#[derive(clap::Args)]
#[command(after_help = "Example:\n  LD_PRELOAD=$(weir lib) python3 script.py\n  \
                        weir lib --install ~/.local")]
pub(super) struct Args {
    /// Prints the C header for pools, the reservoir and the statistics instead
    #[arg(long)]
    header: bool,
    /// Writes the headers, libraries and pkg-config files for C and C++ into FOLDER/include and
    /// FOLDER/lib instead, and prints their paths
    #[arg(long, value_name = "FOLDER", conflicts_with = "header")]
    install: Option<PathBuf>,
}

/// One way to link to weir, under the name that `pkg-config` knows it by.
struct Package {
    name: &'static str,
    description: &'static str,
    link_flags: &'static str,
}

/// The packages that `--install` describes to `pkg-config`. The static libraries need `-ldl` and
/// `-pthread` before glibc 2.34. Without `-u malloc`, a program that calls `malloc` only through
/// other libraries would take nothing from the archive.
const PACKAGES: [Package; 3] = [
    Package {
        name: "weir",
        description: "malloc and pools, as a shared library",
        link_flags: "-lweir",
    },
    Package {
        name: "weir-static",
        description: "malloc and pools, as a static library",
        link_flags: "-Wl,-u,malloc -l:libweir.a -ldl -pthread",
    },
    Package {
        name: "weir-pools",
        description: "pools, as a static library that leaves malloc alone",
        link_flags: "-lweir_pools -ldl -pthread",
    },
];

impl Package {
    /// Its `.pc` file. The paths in it start from that file's own, so the folder can be moved.
    fn pkg_config_file(&self) -> String {
        let Self { name, description, link_flags } = self;
        let version = env!("CARGO_PKG_VERSION");
        format!(
            "prefix=${{pcfiledir}}/../..\n\
             includedir=${{prefix}}/include\n\
             libdir=${{prefix}}/lib\n\
             \n\
             Name: {name}\n\
             Description: The weir allocator: {description}\n\
             Version: {version}\n\
             Cflags: -I${{includedir}}\n\
             Libs: -L${{libdir}} {link_flags}\n"
        )
    }
}

pub(super) fn run(args: Args, _: &Registry) -> Result<Outcome> {
    if let Some(folder) = args.install {
        install(&folder)?;
    } else if args.header {
        print(C_HEADER)?;
    } else {
        let path = Embedded::Malloc.path().map_err(Error::new)?;
        print(&format!("{}\n", path.display()))?;
    }
    Ok(Outcome::DONE)
}

fn install(folder: &Path) -> Result<()> {
    if let Some(missing) = LINKABLE.iter().find(|library| library.contents.is_empty()) {
        let remedy = "build weir for a target that is not static, with binutils installed";
        return Err(Error::new(format!("{} is not in this build", missing.name)).help(remedy));
    }
    install_file(&folder.join("include"), "weir.h", C_HEADER.as_bytes())?;
    install_file(&folder.join("include"), "weir.hpp", CPP_HEADER.as_bytes())?;
    for library in LINKABLE {
        install_file(&folder.join("lib"), library.name, library.contents)?;
    }
    for package in PACKAGES {
        let name = format!("{}.pc", package.name);
        install_file(&folder.join("lib/pkgconfig"), &name, package.pkg_config_file().as_bytes())?;
    }
    Ok(())
}

/// Writes one file, and prints its path. The file is replaced in one step, so a program that is
/// running on the old one is not disturbed.
fn install_file(folder: &Path, name: &str, contents: &[u8]) -> Result<()> {
    fs::create_dir_all(folder).context(format_args!("cannot create {}", folder.display()))?;
    let path = folder.join(name);
    files::write_with(&path, |writer| writer.write_all(contents))?;
    print(&format!("{}\n", path.display()))
}
