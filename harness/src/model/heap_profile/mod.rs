//! A heap profile in pprof's format: reading it, writing it, and the call stacks in it.
//!
//! The allocator writes profiles that have only addresses. `analysis::heap_profile` adds the names.

mod check;
#[cfg(test)]
pub(crate) mod made_up;
pub(crate) mod pprof;
mod stacks;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use prost::Message;

pub(crate) use stacks::{Amount, Frame, Stack};

use crate::base::error::{Context, Error, Result};
use crate::base::files;

/// The size limit of a profile, before and after it is unpacked.
const MAX_BYTES: u64 = 128 << 20;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The comment that marks a profile on which [`HeapProfile::rewind_to_peak`] was called.
const PEAK_COMMENT: &str = "The in-use values are those at the peak.";

/// Which blocks are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    /// Those that were in use when the heap was largest.
    Peak,
    /// Those that were in use when the profile was written.
    InUse,
}

/// Where a measure is among a sample's values.
#[derive(Clone, Copy)]
struct Columns {
    bytes: usize,
    objects: usize,
}

/// A profile whose ids and indices all lead somewhere, and which has the measure `InUse`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HeapProfile {
    pub message: pprof::Profile,
}

impl HeapProfile {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = File::open(path).and_then(read_to_limit).context(path.display())?;
        Self::decode(&bytes).map_err(|error| error.at(path.display()))
    }

    /// Whether a file is meant as a profile, even if a damaged one, and not as one of weir's JSON
    /// files.
    pub fn is_meant(path: &Path) -> bool {
        let has_usual_name = path.extension().is_some_and(|it| it == "gz" || it == "pb");
        has_usual_name || (!files::is_stream(path) && Self::read(path).is_ok())
    }

    /// Takes the bytes of a file, compressed with gzip or not.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        if bytes.is_empty() {
            return Err(Error::new("it is empty"));
        }
        let decoded = if bytes.starts_with(&GZIP_MAGIC) {
            let unpacked = read_to_limit(MultiGzDecoder::new(bytes)).context("cannot unpack it")?;
            pprof::Profile::decode(unpacked.as_slice())
        } else {
            pprof::Profile::decode(bytes)
        };
        let message = decoded.context("it is cut off, or is not a profile in pprof's format")?;
        check::check(&message).context("it is damaged")?;
        let profile = Self { message };
        if profile.columns(Measure::InUse).is_none() {
            return Err(Error::new(
                "it is not a heap profile: it has no inuse_space and inuse_objects",
            ));
        }
        Ok(profile)
    }

    /// Compresses the file if its name ends in `.gz`, as the allocator does.
    pub fn write(&self, path: &Path) -> Result<()> {
        let bytes = self.message.encode_to_vec();
        if path.extension().is_none_or(|extension| extension != "gz") {
            return files::write_with(path, |writer| writer.write_all(&bytes));
        }
        files::write_with(path, |writer| {
            let mut encoder = GzEncoder::new(writer, Compression::default());
            encoder.write_all(&bytes)?;
            encoder.try_finish()
        })
    }

    /// The path of the program that the process ran. It is empty if the profile does not say.
    pub fn program(&self) -> String {
        let mapping = self.message.mapping.first();
        mapping.map(|mapping| self.message.text(mapping.filename)).unwrap_or_default()
    }

    /// That program's build id, if the profile names a program.
    pub fn build(&self) -> Option<&[u8]> {
        self.message.mapping.first().map(|mapping| self.message.bytes(mapping.build_id))
    }

    /// The mean bytes between samples, if the profile says.
    pub fn sample_every(&self) -> Option<i64> {
        Some(self.message.period).filter(|&period| period > 0)
    }

    /// What the profile's writer had to say, such as that it ran out of room.
    pub fn comments(&self) -> Vec<String> {
        self.message.comment.iter().map(|&index| self.message.text(index)).collect()
    }

    /// The sum over all stacks. `None` if the profile lacks the measure.
    pub fn total(&self, measure: Measure) -> Option<Amount> {
        let columns = self.columns(measure)?;
        Some(self.message.sample.iter().map(|sample| columns.amount_of(sample)).sum())
    }

    /// Makes the values in use those of the peak, since those are what pprof's tools show.
    pub fn rewind_to_peak(&mut self) -> Result<()> {
        let (Some(peak), Some(in_use)) =
            (self.columns(Measure::Peak), self.columns(Measure::InUse))
        else {
            return Err(Error::new("the profile does not record the peak"));
        };
        if self.is_rewound() {
            return Ok(());
        }
        for sample in &mut self.message.sample {
            sample.value[in_use.bytes] = sample.value[peak.bytes];
            sample.value[in_use.objects] = sample.value[peak.objects];
        }
        let comment = self.message.add_text(PEAK_COMMENT);
        self.message.comment.push(comment);
        Ok(())
    }

    fn is_rewound(&self) -> bool {
        self.comments().iter().any(|comment| comment == PEAK_COMMENT)
    }

    /// The measures that are worth showing. After a rewind, `InUse` would only repeat `Peak`.
    pub fn measures(&self) -> Vec<Measure> {
        match self.columns(Measure::Peak) {
            None => vec![Measure::InUse],
            Some(_) if self.is_rewound() => vec![Measure::Peak],
            Some(_) => vec![Measure::Peak, Measure::InUse],
        }
    }

    fn columns(&self, measure: Measure) -> Option<Columns> {
        let prefix = match measure {
            Measure::Peak => "peak",
            Measure::InUse => "inuse",
        };
        Some(Columns {
            bytes: self.message.column(&format!("{prefix}_space"))?,
            objects: self.message.column(&format!("{prefix}_objects"))?,
        })
    }
}

impl Columns {
    fn amount_of(self, sample: &pprof::Sample) -> Amount {
        Amount { bytes: sample.value[self.bytes], objects: sample.value[self.objects] }
    }
}

fn read_to_limit(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        let cause = format!("it is larger than the limit of {} MiB", MAX_BYTES >> 20);
        return Err(io::Error::other(cause));
    }
    Ok(bytes)
}
