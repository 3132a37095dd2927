//! Which cores a run's threads are on.
//!
//! When a stopped process goes on, the kernel may wake two of its threads on one core, and a slice
//! is over before it parts them. So each thread waits on a core of its own. It is let loose for the
//! work, since an allocator may size itself by the cores that its caller can use.

/// Some of the machine's cores.
#[derive(Clone, Copy)]
pub struct Cores(libc::cpu_set_t);

impl Cores {
    /// Those that the calling thread may use. None, if the system does not say.
    pub fn allowed() -> Self {
        let mut cores = Self::of([]);
        // SAFETY: the call writes within the size given.
        unsafe { libc::sched_getaffinity(0, size_of_val(&cores.0), &mut cores.0) };
        cores
    }

    fn of(cores: impl IntoIterator<Item = usize>) -> Self {
        // SAFETY: the set is plain bits, and each core comes from such a set.
        unsafe {
            let mut set = std::mem::zeroed();
            cores.into_iter().for_each(|core| libc::CPU_SET(core, &mut set));
            Self(set)
        }
    }

    fn iter(&self) -> impl DoubleEndedIterator<Item = usize> {
        // SAFETY: each core is within the set's size.
        (0..libc::CPU_SETSIZE as usize).filter(|&core| unsafe { libc::CPU_ISSET(core, &self.0) })
    }

    /// The last `count` of them.
    #[must_use]
    pub fn last(&self, count: usize) -> Self {
        Self::of(self.iter().rev().take(count))
    }

    /// Moves the calling thread to them, and keeps it and the threads that it starts there.
    pub fn enter(&self) {
        // SAFETY: the call reads within the size given. It refuses an empty set, and changes nothing.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) };
    }
}

/// Where one of a run's threads waits, and where it works.
#[derive(Clone, Copy)]
pub(crate) struct Berth(Option<[Cores; 2]>);

impl Berth {
    /// One for each thread. A lone thread needs none, and more threads than cores take turns anyway.
    pub fn assign(threads: usize) -> Vec<Self> {
        let all = Cores::allowed();
        let own: Vec<_> = all.iter().map(|core| Self(Some([Cores::of([core]), all]))).collect();
        own.get(..threads).filter(|_| threads > 1).map_or(vec![Self(None); threads], Vec::from)
    }

    pub fn moor(&self) {
        self.0.inspect(|[own, _]| own.enter());
    }

    pub fn cast_off(&self) {
        self.0.inspect(|[_, all]| all.enter());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_wait_apart_and_work_on_every_core() {
        let now = || Cores::allowed().iter().collect::<Vec<_>>();
        let all = now();
        for (berth, &core) in Berth::assign(all.len()).iter().zip(&all) {
            berth.moor();
            assert_eq!(now(), [core]);
            berth.cast_off();
            assert_eq!(now(), all);
        }
        Berth::assign(all.len() + 1)[0].moor();
        assert_eq!(now(), all);
    }
}
