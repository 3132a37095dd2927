//! CPU affinity: which cores a run's threads may use.
//!
//! The harness stops a process between its slices, while other allocators take their turn. When the
//! process resumes, the kernel may wake two of its threads on one core, and the slice is over
//! before it moves them apart. So each thread is pinned to a core of its own while it sleeps. It is
//! unpinned for the work, since an allocator may size itself by the cores that its caller can use.

/// A set of the machine's cores.
#[derive(Clone, Copy)]
pub struct Cores(libc::cpu_set_t);

impl Cores {
    /// The cores that the calling thread may use. The set is empty if the system does not say.
    pub fn allowed() -> Self {
        let mut cores = Self::from_numbers([]);
        // SAFETY: the call writes within the size given.
        unsafe { libc::sched_getaffinity(0, size_of_val(&cores.0), &mut cores.0) };
        cores
    }

    /// The set of these cores, without any whose number is too high for a set to hold.
    pub fn from_numbers(numbers: impl IntoIterator<Item = usize>) -> Self {
        // SAFETY: the set is plain bits, and all zeros is the empty set.
        let mut set = unsafe { std::mem::zeroed() };
        for number in numbers.into_iter().filter(|&number| number < libc::CPU_SETSIZE as usize) {
            // SAFETY: the number is within the set's size.
            unsafe { libc::CPU_SET(number, &mut set) };
        }
        Self(set)
    }

    /// The numbers of the cores, in rising order.
    pub fn numbers(&self) -> impl DoubleEndedIterator<Item = usize> {
        // SAFETY: each number is within the set's size.
        (0..libc::CPU_SETSIZE as usize).filter(|&core| unsafe { libc::CPU_ISSET(core, &self.0) })
    }

    /// The cores for a job with this many threads: the first ones of `order`, which lists cores
    /// from the best down. If that is empty, they are the allowed ones with the highest numbers.
    pub fn for_threads(threads: usize, order: &[usize]) -> Self {
        if order.is_empty() {
            return Self::from_numbers(Self::allowed().numbers().rev().take(threads));
        }
        Self::from_numbers(order.iter().copied().take(threads))
    }

    /// Confines the calling thread, and the threads that it starts later, to these cores.
    pub fn enter(&self) {
        // SAFETY: the call reads within the size given. It refuses an empty set, and changes
        // nothing.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) };
    }
}

/// Where one of a run's threads sleeps, and where it works.
#[derive(Clone, Copy)]
pub(crate) struct Affinity {
    /// The one core on which it sleeps. With `None`, it is left wherever the kernel puts it.
    home: Option<Cores>,
    /// The cores on which it works.
    all: Cores,
}

impl Affinity {
    /// Gives each of `threads` threads a home core.
    ///
    /// A lone thread gets no home, since it has nobody to collide with. Nor does any thread if they
    /// outnumber the cores, since they must then share anyway.
    pub fn assign(threads: usize) -> Vec<Self> {
        let all = Cores::allowed();
        if threads <= 1 || threads > all.numbers().count() {
            return vec![Self { home: None, all }; threads];
        }
        let with_home = |core| Self { home: Some(Cores::from_numbers([core])), all };
        all.numbers().take(threads).map(with_home).collect()
    }

    /// Moves the calling thread to its home core, and keeps it there.
    pub fn pin(&self) {
        if let Some(home) = &self.home {
            home.enter();
        }
    }

    /// Lets the calling thread use all the run's cores again.
    pub fn unpin(&self) {
        if self.home.is_some() {
            self.all.enter();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_gets_the_first_cores_of_the_order() {
        let chosen = |threads, order| Vec::from_iter(Cores::for_threads(threads, order).numbers());
        assert_eq!(chosen(2, &[3, 1, 7]), [1, 3]);
        assert_eq!(chosen(9, &[3, 1, 7]), [1, 3, 7]);
        assert_eq!(chosen(1, &[]), Vec::from_iter(Cores::allowed().numbers().last()));
    }

    #[test]
    fn threads_wait_apart_and_work_on_every_core() {
        let allowed_now = || Cores::allowed().numbers().collect::<Vec<_>>();
        let all = allowed_now();
        for (affinity, &core) in Affinity::assign(all.len()).iter().zip(&all) {
            affinity.pin();
            assert_eq!(allowed_now(), [core]);
            affinity.unpin();
            assert_eq!(allowed_now(), all);
        }

        let more_threads_than_cores = Affinity::assign(all.len() + 1);
        more_threads_than_cores[0].pin();
        assert_eq!(allowed_now(), all);
    }
}
