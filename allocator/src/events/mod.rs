//! The event log: a line for each call of an arena, its pools and their buffers, which `weir replay`
//! can run again. `docs/formats.md` lists the lines.
//!
//! Each public call is wrapped in [`logged!`]. Without the feature `events` that is just the call,
//! and nothing else here is compiled.

#[cfg(feature = "events")]
mod log;

#[cfg(feature = "events")]
pub(crate) use log::{Log, Switch};

/// Evaluates `$call`, writes a line about it to `$arena`'s log, and gives the call's result.
///
/// `$switch` is `Calls` or `Buffers`, the level of detail from which the line is written. The last
/// argument looks like a closure: it names a reference to the result, and is followed by the
/// arguments of a `format!`.
///
/// ```text
/// logged!(arena, Calls, self.do_alloc(size), |result| "alloc {size} {}", result.is_ok())
/// ```
macro_rules! logged {
    ($arena:expr, $switch:ident, $call:expr, |$result:pat_param| $($line:tt)*) => {{
        #[cfg(feature = "events")]
        let entry = $arena.log.begin($crate::events::Switch::$switch);
        let result = $call;
        #[cfg(feature = "events")]
        if let Some(entry) = entry {
            let $result = &result;
            entry.finish(format_args!($($line)*));
        }
        result
    }};
}
pub(crate) use logged;
