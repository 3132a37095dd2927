//! The thread that samples the program's processes while they run.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::lock;
use super::reaper::Reaper;
use crate::model::launch::Observation;
use crate::model::result::Sample;
use crate::system::processes::{Accountant, Budget, Usage};

/// Enough points for a plot of memory over time.
const MAX_SAMPLES: usize = 200;
/// The wait before the first sample. The accountant chooses each later one.
const FIRST_PAUSE: Duration = Duration::from_millis(5);

/// Memory over time. It keeps fewer and fewer of the samples as the run goes on.
struct Timeline {
    samples: Vec<Sample>,
    /// The least time between two of them.
    spacing_ms: f64,
}

impl Timeline {
    fn add(&mut self, sample: Sample) {
        // The newest sample is always kept, in place of one that came too soon after the last.
        if let [.., before, newest] = &self.samples[..]
            && newest.ms - before.ms < self.spacing_ms
        {
            self.samples.pop();
        }
        self.samples.push(sample);
        if self.samples.len() > MAX_SAMPLES {
            self.spacing_ms = 2.0 * sample.ms / MAX_SAMPLES as f64;
            self.samples = self.samples.iter().copied().step_by(2).collect();
        }
    }
}

struct State {
    accountant: Accountant,
    timeline: Timeline,
    /// Whether the thread is to take samples.
    is_on: bool,
    /// How long the thread waits before the next one.
    pause: Duration,
}

pub(super) struct Sampler {
    state: Mutex<State>,
    switched_on: Condvar,
    reaper: Arc<Reaper>,
    root: i32,
    observation: Observation,
}

impl Sampler {
    /// Starts the thread, which takes no sample until it is switched on.
    pub fn start(
        accountant: Accountant,
        reaper: Arc<Reaper>,
        root: i32,
        observation: Observation,
    ) -> io::Result<Arc<Self>> {
        let timeline = Timeline { samples: Vec::new(), spacing_ms: 0.0 };
        let state = Mutex::new(State { accountant, timeline, is_on: false, pause: FIRST_PAUSE });
        let sampler =
            Arc::new(Self { state, switched_on: Condvar::new(), reaper, root, observation });
        let shared = Arc::clone(&sampler);
        std::thread::Builder::new().spawn(move || shared.sample_forever())?;
        Ok(sampler)
    }

    fn sample_forever(&self) {
        // A watched run is the untimed one that checks the program, so sampling may slow it down.
        let budget = match self.observation {
            Observation::Watched => Budget::Unlimited,
            _ => Budget::Limited,
        };
        loop {
            let waited = self.switched_on.wait_while(lock(&self.state), |state| !state.is_on);
            let pause = waited.unwrap_or_else(PoisonError::into_inner).pause;
            self.wait_for_next_sample(pause);
            let mut state = lock(&self.state);
            if state.is_on {
                self.take_sample(&mut state, budget);
            }
        }
    }

    /// Waits for `pause`, or until the program *falls asleep*, which is when it stops using the
    /// processor. A sample then does not slow it.
    fn wait_for_next_sample(&self, pause: Duration) {
        let start = Instant::now();
        let period = lock(&self.state).accountant.sleep_check_period();
        while pause.saturating_sub(start.elapsed()) > period {
            std::thread::sleep(period);
            let mut state = lock(&self.state);
            if state.is_on && state.accountant.has_fallen_asleep() {
                return;
            }
        }
        std::thread::sleep(pause.saturating_sub(start.elapsed()));
    }

    fn take_sample(&self, state: &mut State, budget: Budget) {
        if self.observation == Observation::Watched {
            let mut reaped = self.reaper.reaped();
            // The census lists the program's processes. With no tracer to report new ones, it has
            // to search for them.
            if reaped.tracer.is_none() {
                reaped.census.discover(self.root);
            }
            reaped.census.refresh();
        }
        state.pause = state.accountant.sample(budget);
        state.timeline.add(Sample {
            ms: state.accountant.running_time().as_micros() as f64 / 1000.0,
            rss_bytes: state.accountant.total_bytes(),
            live_bytes: None,
        });
    }

    /// Says that the program runs from now on, after a time in which it was stopped.
    pub fn note_resumed(&self) {
        lock(&self.state).accountant.resume();
    }

    pub fn switch_on(&self) {
        lock(&self.state).is_on = true;
        self.switched_on.notify_one();
    }

    /// Switches the thread off, and takes one sample on this one.
    pub fn sample_now(&self, budget: Budget) -> Usage {
        let mut state = lock(&self.state);
        state.is_on = false;
        self.take_sample(&mut state, budget);
        state.accountant.usage()
    }

    pub fn timeline(&self) -> Vec<Sample> {
        lock(&self.state).timeline.samples.clone()
    }

    /// Removes the program's cgroup. The thread outlives the sampler's owner, so no drop would.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        state.is_on = false;
        state.accountant.remove_cgroup();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_timeline_stays_short_and_even_and_keeps_its_end() {
        let mut timeline = Timeline { samples: Vec::new(), spacing_ms: 0.0 };
        for ms in 0..=10_000 {
            timeline.add(Sample { ms: ms as f64, rss_bytes: ms, live_bytes: None });
        }
        let samples = &timeline.samples;
        assert!((MAX_SAMPLES / 2..=MAX_SAMPLES).contains(&samples.len()));
        assert_eq!(samples.last().unwrap().rss_bytes, 10_000);
        assert!(samples.windows(2).all(|pair| pair[1].ms - pair[0].ms < 250.0));
    }
}
