//! How much free memory the process's arena may keep under a soft limit, such as a container's.
//!
//! No request is refused at that limit, since much of what is in use may never be touched. The arena
//! only keeps less as the room shrinks, and nothing near the limit. Reading the room takes several
//! system calls. So it is read now and then, and in between the arena counts its own growth.

use crate::os::MemoryLimit;

/// The limit is first read when this much is in use.
const FIRST_READING: usize = 8 << 20;
/// With no limit, it is read again when this many times as much is in use. A limit seldom comes
/// later, and each reading opens six files or more.
const UNLIMITED_GROWTH_FACTOR: usize = 4;
/// The process is near the limit when less than the limit divided by this is left.
const NEAR_DIVISOR: usize = 8;
/// Of the room before that, one part in this many may be kept free. Other processes may share it.
const KEPT_DIVISOR: usize = 4;
/// The limit is read again when the heap has grown by one part in this many of the room.
const READING_DIVISOR: usize = 4;
/// But the heap must have grown by one part in this many of the limit.
const MIN_GROWTH_DIVISOR: usize = 64;

/// What the latest reading of the soft limit allows, and when the next is due. Sizes are in bytes.
pub(super) struct Headroom {
    /// With this much in use, the process would be near its limit. `None` if there is no limit.
    near_at: Option<usize>,
    in_use_at_reading: usize,
    /// The least that has been in use since the latest reading.
    least_in_use: usize,
    /// The growth beyond that after which the next reading is due.
    growth_before_reading: usize,
}

impl Headroom {
    pub const fn new() -> Self {
        Self {
            near_at: None,
            in_use_at_reading: 0,
            least_in_use: 0,
            growth_before_reading: FIRST_READING,
        }
    }

    pub fn has_limit(&self) -> bool {
        self.near_at.is_some()
    }

    /// Records what is in use after a free, so that growth is measured from the lowest point.
    #[inline]
    pub fn note_fall(&mut self, in_use: usize) {
        if self.has_limit() {
            self.least_in_use = self.least_in_use.min(in_use);
        }
    }

    #[inline]
    pub fn is_reading_due(&self, in_use: usize) -> bool {
        in_use >= self.least_in_use + self.growth_before_reading
    }

    /// How much free memory may be kept.
    #[inline]
    pub fn allowance(&self, in_use: usize) -> usize {
        self.near_at.map_or(usize::MAX, |near_at| near_at.saturating_sub(in_use) / KEPT_DIVISOR)
    }

    /// Takes a new reading. Says whether the process is near the limit.
    pub fn update(&mut self, reading: Option<MemoryLimit>, in_use: usize, spare: usize) -> bool {
        // What was handed out since the last reading may be yet to be touched.
        let touched = in_use.min(self.in_use_at_reading);
        self.in_use_at_reading = in_use;
        self.least_in_use = in_use;
        let Some(reading) = reading else {
            self.near_at = None;
            let growth = in_use.saturating_mul(UNLIMITED_GROWTH_FACTOR - 1);
            self.growth_before_reading = growth.max(FIRST_READING);
            return false;
        };
        let margin = reading.limit / NEAR_DIVISOR;
        // Spare memory counts as room, since the arena can purge it.
        let room = reading.limit.saturating_sub(reading.used.saturating_sub(spare));
        self.near_at = Some((touched + room).saturating_sub(margin));
        self.growth_before_reading =
            (reading.room() / READING_DIVISOR).max(reading.limit / MIN_GROWTH_DIVISOR).max(1);
        reading.room() < margin
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn less_is_kept_as_the_room_shrinks() {
        let mut headroom = Headroom::new();
        assert!(!headroom.is_reading_due(7 * MIB) && headroom.is_reading_due(8 * MIB));
        let reading = |used| Some(MemoryLimit { limit: 800 * MIB, used });

        // Another process has 200 MiB. At first the heap's own 100 count as yet to be touched.
        assert!(!headroom.update(reading(300 * MIB), 100 * MIB, 0));
        assert_eq!(headroom.allowance(100 * MIB), 75 * MIB);
        assert!(!headroom.update(reading(340 * MIB), 100 * MIB, 40 * MIB));
        assert_eq!(headroom.allowance(100 * MIB), 100 * MIB);
        assert_eq!(headroom.allowance(500 * MIB), 0);
        assert!(headroom.update(reading(710 * MIB), 510 * MIB, 0));

        assert!(!headroom.update(None, 510 * MIB, 0));
        assert_eq!(headroom.allowance(510 * MIB), usize::MAX);
    }
}
