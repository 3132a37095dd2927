//! The two things that an allocator is judged on: time and memory.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::model::result::Measure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Resource {
    Time,
    Memory,
}

impl Resource {
    pub const ALL: [Self; 2] = [Self::Time, Self::Memory];

    /// The figure of a trial that says how much of it was used.
    pub fn measure(self) -> Measure<'static> {
        match self {
            Self::Time => Measure::Time,
            Self::Memory => Measure::Memory,
        }
    }

    pub fn name(self) -> &'static str {
        self.measure().name()
    }
}

/// A value for each [`Resource`]. Stored files have it as the list `[time, memory]`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct TimeAndMemory<T> {
    pub time: T,
    pub memory: T,
}

impl<T> Index<Resource> for TimeAndMemory<T> {
    type Output = T;

    fn index(&self, resource: Resource) -> &T {
        match resource {
            Resource::Time => &self.time,
            Resource::Memory => &self.memory,
        }
    }
}

impl<T> IndexMut<Resource> for TimeAndMemory<T> {
    fn index_mut(&mut self, resource: Resource) -> &mut T {
        match resource {
            Resource::Time => &mut self.time,
            Resource::Memory => &mut self.memory,
        }
    }
}

impl<T: Serialize> Serialize for TimeAndMemory<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        [&self.time, &self.memory].serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for TimeAndMemory<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let [time, memory] = <[T; 2]>::deserialize(deserializer)?;
        Ok(Self { time, memory })
    }
}
