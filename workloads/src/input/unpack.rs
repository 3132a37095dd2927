//! Opens a file that may be packed with zip, gzip or zstd. The content decides, not the name.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use crate::Error;

/// Real traces pack by 5 to 50 times. A file that passes this ratio is taken for a bomb, once it
/// has unpacked to `FREE_BYTES`.
pub(crate) const MAX_RATIO: u64 = 500;
const FREE_BYTES: u64 = 16 << 20;
/// Enough to tell the format by.
const START: u64 = 16 << 10;

/// The unpacked bytes of a file.
pub(crate) struct Input {
    pub path: PathBuf,
    /// The first bytes, which reading yields too.
    start: Cursor<Vec<u8>>,
    rest: Box<dyn Read>,
    packed: Rc<Cell<u64>>,
    unpacked: u64,
}

struct Counted<R>(R, Rc<Cell<u64>>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.update(|total| total + count as u64))
    }
}

/// Checks a zip entry's checksum at its end.
struct Summed(flate2::CrcReader<Box<dyn Read>>, u32);

impl Read for Summed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() && self.0.crc().sum() != self.1 => {
                Err(io::Error::other("the archive is damaged"))
            }
            count => Ok(count),
        }
    }
}

/// Whether an error means only that the file ends too soon.
pub(crate) fn is_cut_off(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::UnexpectedEof
}

fn only_entry(mut file: File, packed: Rc<Cell<u64>>) -> io::Result<Box<dyn Read>> {
    let mut archive = zip::ZipArchive::new(&file)
        .map_err(|cause| io::Error::other(format!("the archive is damaged or cut off: {cause}")))?;
    let mut entries = Vec::new();
    for index in 0..archive.len().min(1000) {
        let entry = archive.by_index_raw(index)?;
        // Archives from macOS carry a shadow of each file.
        if entry.is_file() && !entry.name_raw().starts_with(b"__MACOSX/") {
            entries.push((
                entry.data_start(),
                entry.compressed_size(),
                entry.compression(),
                entry.crc32(),
                entry.encrypted(),
            ));
        }
    }
    let [(Some(start), size, method, checksum, false)] = entries[..] else {
        return Err(io::Error::other(format!(
            "the archive must hold one file, not encrypted, and it holds {}",
            entries.len()
        )));
    };
    file.seek(SeekFrom::Start(start))?;
    let data = Counted(file.take(size), packed);
    let entry: Box<dyn Read> = match method {
        zip::CompressionMethod::Stored => Box::new(data),
        zip::CompressionMethod::Deflated => Box::new(flate2::read::DeflateDecoder::new(data)),
        other => {
            return Err(io::Error::other(format!("the archive's method, {other}, is not deflate")));
        }
    };
    Ok(Box::new(Summed(flate2::CrcReader::new(entry), checksum)))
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
        let (mut file, mut magic, packed) = (File::open(path)?, Vec::new(), Rc::new(Cell::new(0)));
        file.by_ref().take(4).read_to_end(&mut magic)?;
        file.rewind()?;
        let counted = |file| BufReader::new(Counted(file, packed.clone()));
        let mut rest: Box<dyn Read> = match magic[..] {
            [b'P', b'K', 3 | 5, 4 | 6] => only_entry(file, packed.clone())?,
            [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(counted(file))),
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                Box::new(zstd::Decoder::with_buffer(counted(file))?)
            }
            _ => Box::new(counted(file)),
        };
        let mut start = Vec::new();
        match rest.by_ref().take(START).read_to_end(&mut start) {
            Err(error) if is_cut_off(&error) && !start.is_empty() => rest = Box::new(CutOff),
            other => _ = other?,
        }
        Ok(Self { path: path.into(), start: Cursor::new(start), rest, packed, unpacked: 0 })
    }

    pub fn start(&self) -> &[u8] {
        self.start.get_ref()
    }
}

struct CutOff;

impl Read for CutOff {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.start.by_ref().chain(&mut self.rest).read(buffer)?;
        self.unpacked += count as u64;
        if self.unpacked > FREE_BYTES + MAX_RATIO * self.packed.get() {
            let problem = format!(
                "it unpacks to over {MAX_RATIO} times its size; if that is as it should be, unpack it first"
            );
            return Err(io::Error::other(problem));
        }
        Ok(count)
    }
}
