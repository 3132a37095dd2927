//! Files that users keep. Each is replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use crate::base::error::{Context, Error, Result};

/// The largest stored result, history entry or tuning state.
const MAX_STORED: u64 = 128 << 20;

/// Whether it is a device or a pipe, which can only be written in place.
pub(crate) fn is_stream(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir())
}

/// A new file beside the one that `path` leads to, and that one's own path.
fn draft(path: &Path) -> io::Result<(NamedTempFile, PathBuf)> {
    let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    if target.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::Error::other("it is a folder"));
    }
    let kept = match File::options().append(true).open(&target) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        existing => Some(existing?.metadata()?.permissions()),
    };
    let mode = kept.as_ref().map_or(0o666, PermissionsExt::mode);
    // `tempfile_in` would put the draft's name in the error, which means nothing to the user.
    let create = |path: &Path| File::options().write(true).create_new(true).mode(mode).open(path);
    let folder = target.parent().unwrap_or(&target);
    let file = tempfile::Builder::new().prefix(".weir-").make_in(folder, create)?;
    if let Some(kept) = kept {
        // The umask may have taken some away. Not every file system lets them be set.
        let _ = file.as_file().set_permissions(kept);
    }
    Ok((file, target))
}

/// Finds out now what would go wrong after the work is done.
pub(crate) fn check_writable(path: &Path) -> Result<()> {
    let tried = if is_stream(path) {
        Ok(())
    } else {
        draft(path).and_then(|(file, _)| file.as_file().write_all(b"\n"))
    };
    tried.context(format_args!("cannot write {}", path.display()))
}

pub(crate) fn write_with<T>(
    path: &Path,
    contents: impl FnOnce(&mut dyn Write) -> io::Result<T>,
) -> Result<T> {
    let fill = |file: &File| {
        let mut out = BufWriter::new(file);
        contents(&mut out).and_then(|result| out.flush().map(|()| result))
    };
    let written = if is_stream(path) {
        File::options().write(true).open(path).and_then(|file| fill(&file))
    } else {
        draft(path).and_then(|(file, target)| {
            let result = fill(file.as_file())?;
            file.as_file().sync_all()?;
            Ok(file.persist(target).map(|_| result)?)
        })
    };
    written.context(format_args!("cannot write {}", path.display()))
}

pub(crate) fn write(path: &Path, text: &str) -> Result<()> {
    write_with(path, |out| out.write_all(text.as_bytes()))
}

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

/// Reads a JSON file of weir's whose `format` is at most `newest`. `kind` is such as "a result file".
pub(crate) fn read_stored<T: DeserializeOwned>(path: &Path, kind: &str, newest: u64) -> Result<T> {
    #[derive(serde::Deserialize)]
    struct Head {
        format: u64,
    }
    let text = read_text(path, MAX_STORED)?.text;
    let refuse = |error: serde_json::Error| {
        let cause = if error.is_eof() {
            "it is empty or cut off".into()
        } else {
            format!("it is not {kind} of weir: {error}")
        };
        Error::new(cause).at(path.display())
    };
    match serde_json::from_str(&text).map_err(refuse)? {
        Head { format } if format > newest => Err(Error::new(format!(
            "it has format {format}, from a newer weir; this one reads up to {newest}"
        ))
        .at(path.display())),
        _ => serde_json::from_str(&text).map_err(refuse),
    }
}

/// A hash that stays the same from release to release: FNV-1a.
#[derive(Clone, Copy)]
pub(crate) struct Digest(pub u64);

impl Digest {
    pub const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);

    pub fn add(self, bytes: &[u8]) -> Self {
        Self(
            bytes
                .iter()
                .fold(self.0, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)),
        )
    }

    pub fn of(value: &impl Serialize) -> String {
        format!("{:016x}", Self::EMPTY.add(json(value).as_bytes()).0)
    }
}
