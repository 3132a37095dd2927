//! The event log: a line for each call of an arena, its pools and their buffers. `docs/formats.md`
//! has the lines. Without the feature `events`, none of this is compiled.

/// Evaluates `$call`, and logs the line that its result gives. `$switch` is `Calls` or `Buffers`.
macro_rules! logged {
    ($arena:expr, $switch:ident, $call:expr, |$result:pat_param| $($line:tt)*) => {{
        #[cfg(feature = "events")]
        let _turn = $arena.log.begin($crate::events::Switch::$switch);
        let result = $call;
        #[cfg(feature = "events")]
        if let (Some(turn), $result) = (_turn, &result) {
            turn.write(format_args!($($line)*));
        }
        result
    }};
}
pub(crate) use logged;

#[cfg(feature = "events")]
pub(crate) use enabled::{Log, Switch};

#[cfg(feature = "events")]
mod enabled {
    use core::fmt;
    use std::fs::File;
    use std::io::{self, Write};

    use crate::os;
    use crate::sync::{Guard, Lock};
    use crate::thread::Flag;

    #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
    pub(crate) enum Switch {
        Calls = 1,
        Buffers,
    }

    pub(crate) struct Log {
        level: Option<Switch>,
        sink: Lock<Sink>,
    }

    struct Sink {
        file: Option<File>,
        pending: [u8; 8192],
        len: usize,
    }

    /// A call holds the log's lock throughout, so that the lines are in the order of the effects.
    /// One whose switch is off has no lock, and only keeps its inner calls out of the log.
    pub(crate) struct Turn<'a>(Option<Guard<'a, Sink>>);

    impl Log {
        pub const fn off() -> Self {
            Self { level: None, sink: Lock::new(Sink { file: None, pending: [0; _], len: 0 }) }
        }

        pub fn start(&mut self, file: File, level: Switch) {
            (self.level, self.sink.get_mut().file) = (Some(level), Some(file));
            let _ = writeln!(
                self.sink.get_mut(),
                "weir-events 1 {}",
                if level == Switch::Buffers { "buffers" } else { "calls" }
            );
        }

        /// What one call asks of another layer is not logged, since a replay asks it again.
        #[inline]
        pub fn begin(&self, switch: Switch) -> Option<Turn<'_>> {
            (self.level.is_some() && !Flag::IN_LOGGED_CALL.is_set()).then(|| {
                Flag::IN_LOGGED_CALL.set(true);
                Turn((self.level >= Some(switch)).then(|| self.sink.lock()))
            })
        }
    }

    impl Turn<'_> {
        pub fn write(mut self, line: fmt::Arguments<'_>) {
            if let Some(sink) = &mut self.0 {
                let _ = writeln!(
                    sink,
                    "{} {} {line}",
                    os::thread_id(),
                    u8::from(Flag::PERMIT.is_set())
                );
            }
        }
    }

    impl Drop for Turn<'_> {
        fn drop(&mut self) {
            Flag::IN_LOGGED_CALL.set(false);
        }
    }

    impl Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if self.len == self.pending.len() {
                self.flush()?;
            }
            (&mut self.pending[self.len..]).write(bytes).inspect(|count| self.len += count)
        }

        fn flush(&mut self) -> io::Result<()> {
            let pending = &self.pending[..core::mem::take(&mut self.len)];
            if let Some(Err(error)) = self.file.as_mut().map(|file| file.write_all(pending)) {
                os::warn(format_args!("the event log ends here: {}", error.kind()));
                self.file = None;
            }
            Ok(())
        }
    }

    impl Drop for Sink {
        fn drop(&mut self) {
            let _ = self.flush();
        }
    }
}
