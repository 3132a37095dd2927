//! Page faults and context switches, from `getrusage`.
//!
//! perf's software events would do, but without the right to count the kernel they read no context
//! switches and miss the faults that system calls take.

use super::event::Event;

/// The kernel's running totals, which include threads that have exited.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    page_faults: u64,
    context_switches: u64,
}

impl Usage {
    /// The totals of all the threads of this process.
    pub fn of_process() -> Usage {
        Self::read(libc::RUSAGE_SELF)
    }

    /// The totals of the descendants that have been waited for.
    pub fn of_children() -> Usage {
        Self::read(libc::RUSAGE_CHILDREN)
    }

    fn read(who: libc::c_int) -> Usage {
        // SAFETY: `rusage` is plain integers, and the call writes only to it. With a valid `who`
        // and pointer it cannot fail.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(who, &mut usage);
            usage
        };
        Usage {
            page_faults: (usage.ru_minflt + usage.ru_majflt) as u64,
            context_switches: (usage.ru_nvcsw + usage.ru_nivcsw) as u64,
        }
    }

    /// Adds what happened between `start` and `end`.
    pub fn add_difference(&mut self, start: Usage, end: Usage) {
        self.page_faults += end.page_faults.saturating_sub(start.page_faults);
        self.context_switches += end.context_switches.saturating_sub(start.context_switches);
    }

    /// The count of `event`, or `None` if it is not a software event.
    pub fn get(self, event: Event) -> Option<u64> {
        match event {
            Event::PageFaults => Some(self.page_faults),
            Event::ContextSwitches => Some(self.context_switches),
            _ => None,
        }
    }
}
