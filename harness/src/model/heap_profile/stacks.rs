//! A profile's samples as call stacks with names, free of the format's ids and string table.

use std::collections::HashMap;
use std::iter::Sum;
use std::ops::{AddAssign, Neg};
use std::rc::Rc;

use serde::{Serialize, Serializer};

use super::pprof::{Location, Mapping, Profile, Sample};
use super::{HeapProfile, Measure};

/// An estimate of some blocks. In a difference it can be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Amount {
    pub bytes: i64,
    pub objects: i64,
}

impl AddAssign for Amount {
    /// Saturates, since a file can hold any numbers.
    fn add_assign(&mut self, other: Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.objects = self.objects.saturating_add(other.objects);
    }
}

impl Neg for Amount {
    type Output = Self;

    fn neg(self) -> Self {
        Self { bytes: self.bytes.saturating_neg(), objects: self.objects.saturating_neg() }
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        let mut total = Self::default();
        for amount in amounts {
            total += amount;
        }
        total
    }
}

/// One call in a stack. It has no address, so it compares equal in two runs of a program.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub(crate) struct Frame {
    /// The caller's name. Without symbols, a file's name and an offset in it: `libz.so.1+0x2f10`.
    #[serde(serialize_with = "serialize_text")]
    pub function: Rc<str>,
    /// The path of the source file, or empty.
    #[serde(serialize_with = "serialize_text")]
    pub file: Rc<str>,
    /// The line of the call, or 0.
    pub line: u64,
}

fn serialize_text<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(text)
}

/// The blocks that were allocated from one call stack.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stack {
    /// The innermost call is first. An inlined call is a frame like any other.
    pub frames: Vec<Rc<Frame>>,
    pub amount: Amount,
}

impl HeapProfile {
    /// The stacks that have any bytes of this measure.
    pub fn stacks(&self, measure: Measure) -> Vec<Stack> {
        let Some(columns) = self.columns(measure) else { return Vec::new() };
        let mut stacks = Vec::new();
        for (sample, frames) in self.message.sample.iter().zip(self.all_stacks()) {
            let amount = columns.amount_of(sample);
            if amount.bytes > 0 {
                stacks.push(Stack { frames, amount });
            }
        }
        stacks
    }

    /// The frames of each sample, innermost first.
    pub fn all_stacks(&self) -> Vec<Vec<Rc<Frame>>> {
        let frames_at = frames_by_location(&self.message);
        let frames_of = |sample: &Sample| {
            sample.location_id.iter().flat_map(|id| &frames_at[id]).cloned().collect()
        };
        self.message.sample.iter().map(frames_of).collect()
    }
}

/// The frames of each location, by its id.
fn frames_by_location(profile: &Profile) -> HashMap<u64, Vec<Rc<Frame>>> {
    let texts: Vec<Rc<str>> =
        profile.string_table.iter().map(|bytes| String::from_utf8_lossy(bytes).into()).collect();
    let functions: HashMap<_, _> = profile.function.iter().map(|it| (it.id, it)).collect();
    let mappings: HashMap<_, _> = profile.mapping.iter().map(|it| (it.id, it)).collect();

    let mut frames_at = HashMap::new();
    for location in &profile.location {
        let mut frames = Vec::new();
        for line in &location.line {
            let function = functions[&line.function_id];
            frames.push(Rc::new(Frame {
                function: texts[function.name as usize].clone(),
                file: texts[function.filename as usize].clone(),
                line: line.line,
            }));
        }
        if frames.is_empty() {
            let mapping = mappings.get(&location.mapping_id).copied();
            let function = name_by_address(location, mapping, &texts).into();
            frames.push(Rc::new(Frame { function, ..Frame::default() }));
        }
        frames_at.insert(location.id, frames);
    }
    frames_at
}

/// What stands for the function at a location without symbols.
fn name_by_address(location: &Location, mapping: Option<&Mapping>, texts: &[Rc<str>]) -> String {
    let Some(mapping) = mapping else { return format!("{:#x}", location.address) };
    let file_name = texts[mapping.filename as usize].rsplit('/').next().unwrap_or_default();
    // No real name is longer. A made-up one would be copied for each location.
    let file_name: String = file_name.chars().take(libc::NAME_MAX as usize).collect();
    format!("{file_name}+{:#x}", mapping.offset_of(location.address))
}
