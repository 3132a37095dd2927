//! Writes a profile as the message `Profile` of pprof's `profile.proto`. `docs/formats.md` says what
//! is in it.

use std::time::SystemTime;

use super::gzip::{Encoding, Stream};
use super::protobuf::Number;
use super::sites::{MAX_BUILD_ID, Mapping, OVERFLOW, Profile, Site};
use super::store::Entry;
use crate::os::{self, Errno, Path};
use crate::sync::{Lock, gate};

/// The fields of `Profile`.
const SAMPLE_TYPE: u64 = 1;
const SAMPLE: u64 = 2;
const MAPPING: u64 = 3;
const LOCATION: u64 = 4;
const STRING_TABLE: u64 = 6;
const TIME_NANOS: u64 = 9;
const PERIOD_TYPE: u64 = 11;
const PERIOD: u64 = 12;
const DEFAULT_SAMPLE_TYPE: u64 = 14;

/// What the writer does when the fork gate turns it away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBusy {
    /// It waits, so that a slow `fork` does not lose the profile. It fails after [`MAX_WAITS`], since
    /// the `fork` may itself be waiting for the thread that writes.
    Wait,
    /// It fails at once. This is for a caller that can try again later.
    Fail,
}

/// How often the writer waits for the fork gate to open, for up to a second each time.
const MAX_WAITS: usize = 5;

/// The error if the fork gate has turned the writer away.
pub(crate) const BUSY: Errno = Errno(libc::EAGAIN);

/// The name and the unit of each value of a sample.
const SAMPLE_TYPES: [(&str, &str); 6] = [
    ("alloc_objects", "count"),
    ("alloc_space", "bytes"),
    ("inuse_objects", "count"),
    ("inuse_space", "bytes"),
    ("peak_objects", "count"),
    ("peak_space", "bytes"),
];

/// Writes the file, whole or not at all.
///
/// The lock is held for one site at a time, so that no allocation waits for the disk.
pub(crate) fn write(
    profile: &Lock<Profile>,
    sample_every: u64,
    path: &Path,
    if_busy: IfBusy,
) -> Result<(), Errno> {
    let profile = SharedProfile { profile, if_busy };
    let encoding = if path.as_bytes().ends_with(b".gz") { Encoding::Gzip } else { Encoding::Plain };
    let (mappings, locations, sites) = profile.read(|profile| {
        (profile.mappings.entries(), profile.locations.entries(), profile.sites.entries())
    })?;
    os::write_file(path, |output| {
        let mut writer = Writer { stream: Stream::start(output, encoding)?, strings: 0 };
        writer.header(sample_every)?;
        for site in sites.map(|entry| &entry.value).chain([&OVERFLOW]) {
            writer.sample(&profile, site)?;
        }
        // pprof takes the first mapping for the program's. That one is the oldest, with the id 1,
        // and the entries come newest first.
        for mapping in mappings.clone().last().into_iter().chain(mappings.filter(|it| it.id > 1)) {
            writer.mapping(mapping)?;
        }
        for Entry { id, value, .. } in locations {
            writer.record(LOCATION, [*id, value.mapping_id, value.address as u64])?;
        }
        writer.stream.finish()
    })
}

/// The profile that is being written, which other threads go on changing.
struct SharedProfile<'a> {
    profile: &'a Lock<Profile>,
    if_busy: IfBusy,
}

impl SharedProfile<'_> {
    /// Runs `read` under the profile's lock, which may only be taken inside the fork gate.
    fn read<T>(&self, read: impl FnOnce(&Profile) -> T) -> Result<T, Errno> {
        let mut waits = 0;
        loop {
            if let Some(_pass) = gate::try_enter() {
                return Ok(read(&self.profile.lock()));
            }
            if self.if_busy == IfBusy::Fail || waits == MAX_WAITS {
                return Err(BUSY);
            }
            gate::wait_a_while_for_opening();
            waits += 1;
        }
    }
}

struct Writer<'a> {
    stream: Stream<'a>,
    /// The length of the string table so far.
    strings: u64,
}

impl Writer<'_> {
    /// Adds to the string table, and gives the index.
    fn string(&mut self, text: impl AsRef<[u8]>) -> Result<u64, Errno> {
        self.stream.string(STRING_TABLE, text.as_ref())?;
        self.strings += 1;
        Ok(self.strings - 1)
    }

    /// A message whose fields, from 1 on, have these values.
    fn record<const N: usize>(&mut self, field: u64, values: [u64; N]) -> Result<(), Errno> {
        self.stream.message(field, (1..).zip(values).map(|(field, value)| Number { field, value }))
    }

    fn value_type(&mut self, field: u64, name: &str, unit: &str) -> Result<(), Errno> {
        let name = self.string(name)?;
        let unit = self.string(unit)?;
        self.record(field, [name, unit])
    }

    fn header(&mut self, sample_every: u64) -> Result<(), Errno> {
        // The format requires that the string table starts with the empty string.
        self.string("")?;
        for (name, unit) in SAMPLE_TYPES {
            self.value_type(SAMPLE_TYPE, name, unit)?;
        }
        let default_type = self.string("inuse_space")?;
        self.stream.number(Number { field: DEFAULT_SAMPLE_TYPE, value: default_type })?;
        self.value_type(PERIOD_TYPE, "space", "bytes")?;
        self.stream.number(Number { field: PERIOD, value: sample_every })?;
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.stream.number(Number { field: TIME_NANOS, value: time.as_nanos() as u64 })
    }

    fn sample(&mut self, profile: &SharedProfile<'_>, site: &Site) -> Result<(), Errno> {
        const LOCATION_ID: u64 = 1;
        const VALUE: u64 = 2;

        let estimates = profile.read(|profile| profile.estimates(site))?;
        if estimates.allocated.objects() == 0 {
            return Ok(());
        }
        let locations = site.location_ids.iter();
        let locations = locations.map(|&id| Number { field: LOCATION_ID, value: id.into() });
        let values = [estimates.allocated, estimates.in_use, estimates.at_peak]
            .into_iter()
            .flat_map(|amount| [amount.objects(), amount.bytes])
            .map(|value| Number { field: VALUE, value });
        self.stream.message(SAMPLE, locations.chain(values))
    }

    fn mapping(&mut self, entry: &Entry<Mapping>) -> Result<(), Errno> {
        let Mapping { range, file_offset, path, build_id } = entry.value;
        let mut digits = [[0; 2]; MAX_BUILD_ID];
        for (pair, byte) in digits.iter_mut().zip(build_id) {
            *pair = [byte >> 4, byte & 0xf].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
        }
        let path = self.string(path)?;
        let build_id = self.string(digits[..build_id.len()].as_flattened())?;
        let [start, limit, offset] = [range.base, range.limit, file_offset].map(|word| word as u64);
        self.record(MAPPING, [entry.id, start, limit, offset, path, build_id])
    }
}
