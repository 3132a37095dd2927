//! Each public function is a property: it takes any bytes, panics if weir mishandles them, and says
//! whether they were accepted. `fuzz/run` searches for such bytes, and `tests` replays `cases/`.

mod operations;
mod readers;
#[cfg(test)]
mod tests;

pub use operations::{heap, pools};
pub use readers::{binary_trace, event_log, profile, settings, stored, suite, text_trace};
