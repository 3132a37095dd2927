//! Opens a file that may be compressed with zip, gzip or zstd. Its content decides, not its name.
//!
//! The bytes are streamed, so a file need not fit in memory. Reading stops with an error if the
//! file is a decompression bomb: one that expands so far that reading it would never end.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use crate::error::Error;

/// A file that expands by more than this is taken for a bomb. Real traces expand 5 to 50 times.
pub(crate) const MAX_COMPRESSION_RATIO: u64 = 500;
/// Any file may expand by this many bytes, whatever its ratio.
const ALWAYS_ALLOWED_BYTES: u64 = 16 << 20;
/// How many bytes are read ahead: enough to tell the format of the content.
const FIRST_BYTES: u64 = 16 << 10;
/// The most entries of a zip archive that are looked at.
const MAX_ZIP_ENTRIES: usize = 1000;

/// The number of bytes read from the file, shared between the reader that counts and [`Input`].
type ByteCount = Rc<Cell<u64>>;

/// The decompressed bytes of a file.
pub(crate) struct Input {
    pub path: PathBuf,
    /// The bytes that were read ahead. Reading yields them before the rest.
    first_bytes: Cursor<Vec<u8>>,
    rest: Box<dyn Read>,
    compressed_bytes: ByteCount,
    decompressed_bytes: u64,
}

/// Whether an error means only that the file ends too soon.
pub(crate) fn is_cut_off(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::UnexpectedEof
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Error> {
        Self::try_open(path).map_err(|cause| Error::file(path, cause))
    }

    fn try_open(path: &Path) -> io::Result<Self> {
        // Opening a pipe could wait for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        let compressed_bytes = ByteCount::default();
        let mut rest = decompressor(File::open(path)?, compressed_bytes.clone())?;

        let mut first_bytes = Vec::new();
        match rest.by_ref().take(FIRST_BYTES).read_to_end(&mut first_bytes) {
            Ok(_) => {}
            // Keep what came before the cut, and report the cut when the caller gets there.
            Err(error) if is_cut_off(&error) && !first_bytes.is_empty() => rest = Box::new(CutOff),
            Err(error) => return Err(error),
        }
        Ok(Self {
            path: path.into(),
            first_bytes: Cursor::new(first_bytes),
            rest,
            compressed_bytes,
            decompressed_bytes: 0,
        })
    }

    /// The start of the content, by which to tell its format. This consumes nothing.
    pub fn first_bytes(&self) -> &[u8] {
        self.first_bytes.get_ref()
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.first_bytes.by_ref().chain(&mut self.rest).read(buffer)?;
        self.decompressed_bytes += count as u64;
        let allowed = ALWAYS_ALLOWED_BYTES + MAX_COMPRESSION_RATIO * self.compressed_bytes.get();
        if self.decompressed_bytes > allowed {
            return Err(io::Error::other(format!(
                "it unpacks to over {MAX_COMPRESSION_RATIO} times its size; \
                 if that is as it should be, unpack it first"
            )));
        }
        Ok(count)
    }
}

/// A reader of the file's content, chosen by its magic number. The compressed bytes that it reads
/// are added to `count`.
fn decompressor(mut file: File, count: ByteCount) -> io::Result<Box<dyn Read>> {
    let mut magic = Vec::new();
    file.by_ref().take(4).read_to_end(&mut magic)?;
    file.rewind()?;

    // A zip archive starts with its first entry, or with its end if it is empty.
    if matches!(magic[..], [b'P', b'K', 3 | 5, 4 | 6]) {
        return read_only_zip_entry(file, count);
    }
    let reader = BufReader::new(CountingReader { inner: file, count });
    Ok(match magic[..] {
        // gzip.
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(reader)),
        // zstd starts with an ordinary frame or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Box::new(zstd::Decoder::with_buffer(reader)?)
        }
        _ => Box::new(reader),
    })
}

/// Where and how a zip archive stores one file.
struct ZipEntry {
    data_start: Option<u64>,
    compressed_size: u64,
    method: zip::CompressionMethod,
    crc: u32,
    is_encrypted: bool,
}

/// The files in a zip archive.
fn zip_entries(file: &File) -> io::Result<Vec<ZipEntry>> {
    let mut archive = zip::ZipArchive::new(file)
        .map_err(|cause| io::Error::other(format!("the archive is damaged or cut off: {cause}")))?;
    let mut entries = Vec::new();
    for index in 0..archive.len().min(MAX_ZIP_ENTRIES) {
        let entry = archive.by_index_raw(index)?;
        // Archives from macOS carry a second entry for each file, with its metadata.
        if entry.is_file() && !entry.name_raw().starts_with(b"__MACOSX/") {
            entries.push(ZipEntry {
                data_start: entry.data_start(),
                compressed_size: entry.compressed_size(),
                method: entry.compression(),
                crc: entry.crc32(),
                is_encrypted: entry.encrypted(),
            });
        }
    }
    Ok(entries)
}

/// A reader of the one file in a zip archive.
///
/// The `zip` crate's own reader borrows its archive, and so could not be returned. This one reads
/// the entry's data straight from the file.
fn read_only_zip_entry(mut file: File, count: ByteCount) -> io::Result<Box<dyn Read>> {
    let entries = zip_entries(&file)?;
    let [entry @ ZipEntry { data_start: Some(data_start), is_encrypted: false, .. }] = &entries[..]
    else {
        return Err(io::Error::other(format!(
            "the archive must hold one file, not encrypted, and it holds {}",
            entries.len()
        )));
    };
    file.seek(SeekFrom::Start(*data_start))?;
    let data = CountingReader { inner: file.take(entry.compressed_size), count };
    let content: Box<dyn Read> = match entry.method {
        zip::CompressionMethod::Stored => Box::new(data),
        zip::CompressionMethod::Deflated => Box::new(flate2::read::DeflateDecoder::new(data)),
        other => {
            return Err(io::Error::other(format!("the archive's method, {other}, is not deflate")));
        }
    };
    Ok(Box::new(CrcChecker { inner: flate2::CrcReader::new(content), expected: entry.crc }))
}

/// Counts the bytes that are read through it.
struct CountingReader<R> {
    inner: R,
    count: ByteCount,
}

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.inner.read(buffer)?;
        self.count.set(self.count.get() + bytes as u64);
        Ok(bytes)
    }
}

/// Fails at the end of a zip entry, if its content does not have the expected checksum.
struct CrcChecker {
    inner: flate2::CrcReader<Box<dyn Read>>,
    expected: u32,
}

impl Read for CrcChecker {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        let is_at_end = count == 0 && !buffer.is_empty();
        if is_at_end && self.inner.crc().sum() != self.expected {
            return Err(io::Error::other("the archive is damaged"));
        }
        Ok(count)
    }
}

/// A reader that always fails as a file that is cut off does.
struct CutOff;

impl Read for CutOff {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}
