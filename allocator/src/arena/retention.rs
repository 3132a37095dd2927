//! How much spare memory to keep, and for how long. This decides, and the caller purges.
//!
//! Spare memory beyond a cap is purged at once, which is called an early purge. Only the rest waits
//! for the purge delay, which is called decay. A program that soon takes early-purged memory again
//! raises the cap by as much.
//!
//! In a process with one thread, nothing decays while that thread sleeps. So what a raised cap keeps
//! there is freed lazily: the system may take it, and until it does, using it again costs little.

use crate::os;

/// The cap on spare memory, until a program shows that it needs more. A large heap may keep half of
/// what it has in use, if that is more.
const BASE_CAP: usize = 48 << 20;
/// What must gather above the cap before an early purge, so that purges are few and large.
const MIN_EARLY_PURGE: usize = 8 << 20;
/// Spare memory that fits no request may swell the heap by a share of its peak. The peak counts as
/// this much larger, so that a small heap seldom purges.
const PEAK_ALLOWANCE: usize = 8 << 20;

/// Another lazy free is due when the spare memory has grown by one part in this many of what is in
/// use, and by [`MIN_EARLY_PURGE`]. Each goes over all of it, so a large heap must have few.
const LAZY_FREE_DIVISOR: usize = 4;
/// The shortest period of decay, in milliseconds. The clock's tick can be as long.
const MIN_PERIOD: u64 = 10;

/// Who ends the periods of decay while the thread that has freed memory sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purger {
    /// Nobody: the process has one thread.
    None,
    /// The slow paths of the program's other threads, if they take any.
    OtherThreads,
    PurgeThread,
}

impl Purger {
    /// In the order of their numbers.
    pub const ALL: [Self; 3] = [Self::None, Self::OtherThreads, Self::PurgeThread];
}

/// The deadline while nothing is waiting to decay.
pub(super) const NEVER: u64 = u64::MAX;

/// The state of one arena's policy. Sizes are in bytes, and times in milliseconds.
pub(super) struct Retention {
    /// The purge delay.
    pub delay: u64,
    /// The parameter `spare_ratio`. Its default is a half: with a quarter, `c-large` of `bench/`
    /// purges and faults all the time, and takes four times as long.
    pub spare_ratio: f64,
    /// Whether the program has asked that nothing goes back to the system unless it says so.
    pub keeps_everything: bool,
    pub purger: Purger,
    /// When the current period of decay ends.
    pub deadline: u64,
    /// The least that was spare during this period. So much has lain unused all along.
    idle: usize,
    last_free_time: u64,
    cap: usize,
    /// What was purged early, and has not been taken again.
    purged_early: usize,
    last_early_purge_time: u64,
    /// How many early purges there were. It wraps.
    pub early_purges: u32,
    /// How many periods of decay have ended. It wraps.
    pub ended_periods: u32,
    pub peak_use: usize,
    /// What was spare at the latest lazy free, or the least since.
    spare_at_lazy_free: usize,
    /// The bytes that the latest lazy free offered to the system.
    lazily_freed: usize,
}

impl Retention {
    pub const fn new() -> Self {
        Self {
            delay: 0,
            spare_ratio: 0.0,
            keeps_everything: false,
            purger: Purger::OtherThreads,
            deadline: NEVER,
            idle: 0,
            last_free_time: 0,
            cap: BASE_CAP,
            purged_early: 0,
            last_early_purge_time: 0,
            early_purges: 0,
            ended_periods: 0,
            peak_use: 0,
            spare_at_lazy_free: 0,
            lazily_freed: 0,
        }
    }

    /// Records the sizes after memory was taken.
    pub fn note_use(&mut self, in_use: usize, spare: usize) {
        self.idle = self.idle.min(spare);
        self.peak_use = self.peak_use.max(in_use);
        self.note_spare_size(spare);
    }

    /// Records how much is spare, after that has fallen.
    pub fn note_spare_size(&mut self, spare: usize) {
        self.spare_at_lazy_free = self.spare_at_lazy_free.min(spare);
    }

    /// Whether a process with one thread has gathered enough spare memory for another lazy free.
    #[inline]
    pub fn is_lazy_free_due(&self, in_use: usize, spare: usize) -> bool {
        self.purger == Purger::None
            && spare >= BASE_CAP + MIN_EARLY_PURGE
            && spare >= self.spare_at_lazy_free + MIN_EARLY_PURGE.max(in_use / LAZY_FREE_DIVISOR)
            && !self.keeps_everything
    }

    pub fn note_lazy_free(&mut self, freed: usize, spare: usize) {
        self.lazily_freed = freed;
        self.spare_at_lazy_free = spare;
    }

    /// About how much of the spare memory has been freed lazily.
    pub fn lazily_freed(&self) -> usize {
        self.lazily_freed.min(self.spare_at_lazy_free)
    }

    /// Says how much may stay spare when `size` more bytes have to be committed.
    pub fn before_growth(&mut self, in_use: usize, size: usize) -> usize {
        if self.keeps_everything {
            return usize::MAX;
        }
        if self.purged_early > 0
            && os::now().saturating_sub(self.last_early_purge_time) > self.delay
        {
            self.purged_early = 0;
        }
        // Memory that is needed again so soon should not have been purged.
        let needed_again = size.min(self.purged_early);
        self.cap += needed_again;
        self.purged_early -= needed_again;

        let peak = self.peak_use.max(in_use + size);
        let largest_heap = peak + ((peak + PEAK_ALLOWANCE) as f64 * self.spare_ratio) as usize;
        largest_heap - (in_use + size)
    }

    /// Says how much to purge now that memory has been freed.
    pub fn after_free(&mut self, in_use: usize, spare: usize, now: u64) -> usize {
        if self.keeps_everything {
            return 0;
        }
        if self.delay == 0 {
            return spare;
        }
        let decayed = self.decay(spare, now);
        self.last_free_time = now;
        self.begin_period(spare, now);
        let excess = (spare - decayed).saturating_sub(self.cap.max(in_use / 2));
        if excess < MIN_EARLY_PURGE {
            return decayed;
        }
        self.note_early_purge(excess, now);
        self.idle = self.idle.saturating_sub(excess);
        decayed + excess
    }

    pub fn note_early_purge(&mut self, size: usize, now: u64) {
        self.purged_early += size;
        self.last_early_purge_time = now;
        self.early_purges = self.early_purges.wrapping_add(1);
    }

    /// Begins a period of decay, unless one is under way.
    pub fn begin_period(&mut self, spare: usize, now: u64) {
        if self.deadline == NEVER {
            self.deadline = now + self.delay.max(MIN_PERIOD);
            self.idle = spare;
        }
    }

    /// If a period of decay has ended, says how much was spare throughout it, and begins the next.
    pub fn decay(&mut self, spare: usize, now: u64) -> usize {
        if now < self.deadline {
            return 0;
        }
        self.ended_periods = self.ended_periods.wrapping_add(1);
        if self.keeps_everything {
            self.deadline = NEVER;
            return 0;
        }
        let stale = self.idle.min(spare);
        self.idle = spare - stale;
        self.deadline = if self.idle == 0 { NEVER } else { now + self.delay.max(MIN_PERIOD) };
        self.cap = self.cap.saturating_sub(stale).max(BASE_CAP);
        stale
    }

    /// If nothing was freed for a whole purge delay, counts all spare memory as idle, so that the
    /// next [`decay`](Self::decay) purges it.
    pub fn note_quiet(&mut self, spare: usize, now: u64) {
        if now.saturating_sub(self.last_free_time) >= self.delay {
            self.idle = spare;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn only_memory_that_lay_unused_for_a_whole_delay_decays() {
        let mut retention = Retention { delay: 1000, ..Retention::new() };
        assert_eq!(retention.after_free(0, 10 * MIB, 0), 0);
        retention.note_use(6 * MIB, 4 * MIB);
        assert_eq!(retention.after_free(0, 10 * MIB, 900), 0);
        assert_eq!(retention.decay(10 * MIB, 999), 0);
        retention.note_quiet(10 * MIB, 1000);
        assert_eq!(retention.decay(10 * MIB, 1000), 4 * MIB);
        assert_eq!(retention.decay(6 * MIB, 2000), 6 * MIB);
        assert_eq!(retention.deadline, NEVER);
    }

    #[test]
    fn a_program_that_takes_its_peak_again_is_purged_early_only_once() {
        let mut retention = Retention { delay: 3_600_000, ..Retention::new() };
        let purged = retention.after_free(0, 1024 * MIB, os::now());
        assert_eq!(purged, 1024 * MIB - BASE_CAP);
        retention.before_growth(BASE_CAP, purged);
        assert_eq!(retention.after_free(0, 1024 * MIB, os::now()), 0);
    }
}
