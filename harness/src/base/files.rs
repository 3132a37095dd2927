//! Reads and writes the files that users keep, such as suites, results and reports.
//!
//! A file is written under a temporary name and then renamed, so that a crash or a full disk leaves
//! the old contents whole. Reading has a size limit, so that a wrong path cannot exhaust memory.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use crate::base::error::{Context, Error, Result};

/// The size limit of a stored result, history entry or tuning state.
const MAX_STORED_BYTES: u64 = 128 << 20;
/// The permissions of a new file, before the umask takes some away.
const NEW_FILE_MODE: u32 = 0o666;

/// Whether `path` is a device or a pipe, which can only be written in place.
pub(crate) fn is_stream(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir())
}

/// A temporary file that is to replace another. It is deleted if it is dropped before that.
struct Replacement {
    /// In the target's folder, because a rename is atomic only within one file system.
    temporary: NamedTempFile,
    /// The file to replace, with links resolved, so that a link to it stays a link.
    target: PathBuf,
}

impl Replacement {
    /// Creates an empty replacement for `path`, with the permissions of the file that is there.
    fn create(path: &Path) -> io::Result<Self> {
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        if target.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::Error::other("it is a folder"));
        }
        let permissions = permissions_of_writable(&target)?;
        let mode = permissions.as_ref().map_or(NEW_FILE_MODE, PermissionsExt::mode);
        // `tempfile_in` would put the temporary name in the error, which means nothing to the user.
        let create =
            |path: &Path| File::options().write(true).create_new(true).mode(mode).open(path);
        let folder = target.parent().unwrap_or(&target);
        let temporary = tempfile::Builder::new().prefix(".weir-").make_in(folder, create)?;
        if let Some(permissions) = permissions {
            // The umask may have taken some permissions away, so set them again. A failure is
            // ignored, since not every file system lets them be set.
            let _ = temporary.as_file().set_permissions(permissions);
        }
        Ok(Self { temporary, target })
    }

    fn file(&self) -> &File {
        self.temporary.as_file()
    }

    /// Waits until the contents are on disk, and renames the file to the target.
    fn commit(self) -> io::Result<()> {
        self.file().sync_all()?;
        self.temporary.persist(self.target)?;
        Ok(())
    }
}

/// The permissions of the file at `path`, or `None` if there is no file. Fails if it is read-only,
/// which a rename would not notice.
fn permissions_of_writable(path: &Path) -> io::Result<Option<Permissions>> {
    match File::options().append(true).open(path) {
        Ok(file) => Ok(Some(file.metadata()?.permissions())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Checks that `path` can be written, without changing it. Call it before a long run, so that a bad
/// path does not cost the user the results.
pub(crate) fn check_writable(path: &Path) -> Result<()> {
    if is_stream(path) {
        return Ok(());
    }
    // Writing a byte detects a full disk.
    Replacement::create(path)
        .and_then(|replacement| replacement.file().write_all(b"\n"))
        .context(format_args!("cannot write {}", path.display()))
}

/// Replaces the file at `path` with what `write_contents` writes, and passes on what that returns.
pub(crate) fn write_with<T>(
    path: &Path,
    write_contents: impl FnOnce(&mut dyn Write) -> io::Result<T>,
) -> Result<T> {
    let write_buffered = |file: &File| -> io::Result<T> {
        let mut writer = BufWriter::new(file);
        let value = write_contents(&mut writer)?;
        writer.flush()?;
        Ok(value)
    };
    let written = if is_stream(path) {
        File::options().write(true).open(path).and_then(|file| write_buffered(&file))
    } else {
        Replacement::create(path).and_then(|replacement| {
            let value = write_buffered(replacement.file())?;
            replacement.commit()?;
            Ok(value)
        })
    };
    written.context(format_args!("cannot write {}", path.display()))
}

/// Replaces the file at `path` with `text`.
pub(crate) fn write(path: &Path, text: &str) -> Result<()> {
    write_with(path, |writer| writer.write_all(text.as_bytes()))
}

/// `value` as it is stored: indented JSON, with a final newline.
pub(crate) fn json(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).expect("every key is a string") + "\n"
}

/// The contents of a text file.
pub(crate) struct DecodedText {
    pub text: String,
    /// Whether the file was not valid Unicode, so that its encoding had to be guessed.
    pub is_guessed: bool,
}

/// Reads a text of at most `limit` bytes in any common encoding.
pub(crate) fn read_text(path: &Path, limit: u64) -> Result<DecodedText> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .context(path.display())?;
    if bytes.len() as u64 > limit {
        return Err(Error::new(format!("it is larger than the limit of {} MiB", limit >> 20))
            .at(path.display()));
    }
    let (text, is_guessed) = weir_workloads::decode(&bytes);
    Ok(DecodedText { text, is_guessed })
}

/// Reads a JSON file that weir wrote, unless its `format` number is above `newest`. `kind` names
/// the file in errors, as in "a result file".
pub(crate) fn read_stored<T: DeserializeOwned>(path: &Path, kind: &str, newest: u64) -> Result<T> {
    /// The one field that every format has. It is read first, because the rest of a newer format
    /// would fail with a misleading error.
    #[derive(serde::Deserialize)]
    struct Head {
        format: u64,
    }
    let text = read_text(path, MAX_STORED_BYTES)?.text;
    let explain = |error: serde_json::Error| {
        let cause = if error.is_eof() {
            "it is empty or cut off".into()
        } else {
            format!("it is not {kind} of weir: {error}")
        };
        Error::new(cause).at(path.display())
    };
    let Head { format } = serde_json::from_str(&text).map_err(explain)?;
    if format > newest {
        let cause =
            format!("it has format {format}, from a newer weir; this one reads up to {newest}");
        return Err(Error::new(cause).at(path.display()));
    }
    serde_json::from_str(&text).map_err(explain)
}

/// A 64-bit FNV-1a hash. Stored files hold such hashes, so it must stay the same from release to
/// release, which the standard library's hasher does not promise.
#[derive(Clone, Copy)]
pub(crate) struct Digest(u64);

impl Digest {
    /// The hash of no bytes: FNV's offset basis.
    pub const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);
    const FNV_PRIME: u64 = 0x100_0000_01b3;

    /// The hash of the bytes so far, followed by `bytes`.
    pub fn add(self, bytes: &[u8]) -> Self {
        let mut hash = self.0;
        for &byte in bytes {
            hash = (hash ^ u64::from(byte)).wrapping_mul(Self::FNV_PRIME);
        }
        Self(hash)
    }

    /// The hash as 16 hexadecimal digits.
    pub fn to_hex(self) -> String {
        format!("{:016x}", self.0)
    }

    /// The hash of a file's contents, as 16 hexadecimal digits.
    pub fn of_file(path: &Path) -> io::Result<String> {
        Ok(Self::EMPTY.add(&fs::read(path)?).to_hex())
    }

    /// The hash of `value`'s JSON, as 16 hexadecimal digits.
    pub fn of(value: &impl Serialize) -> String {
        Self::EMPTY.add(json(value).as_bytes()).to_hex()
    }
}
