//! The heap's statistics for people and for monitoring: the [`Breakdown`], with a row for each size
//! class. All are copied to the stack first, so that no lock is held while they are written.

mod formats;

use core::fmt::{self, Write};

use super::breakdown::{self, Breakdown, Reading};
use super::process::Process;
use crate::os;
use crate::params::PRINT_STATISTICS;

/// The heap at one moment, from [`Weir::statistics`](crate::Weir::statistics). Neither taking nor
/// writing it allocates. `docs/memory.md` describes each figure.
///
/// ```
/// use weir_alloc::{StatisticsFormat, Weir};
///
/// let statistics = Weir.statistics();
/// println!("{statistics}");
/// let json = statistics.display(StatisticsFormat::Json).to_string();
/// assert!(json.contains(&format!("\"live\":{},", statistics.breakdown().live)));
/// ```
#[derive(Clone, Debug)]
pub struct Statistics {
    reading: Reading,
    process_id: libc::pid_t,
    /// The process's anonymous memory that is resident, if `/proc` tells it.
    resident: Option<usize>,
}

/// A way to write [`Statistics`], whose example shows one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatisticsFormat {
    /// Two tables, for people.
    Text,
    /// One object on one line.
    Json,
    /// Prometheus's text format, in which every figure is a gauge.
    Prometheus,
}

impl Statistics {
    pub(super) fn now() -> Self {
        Self {
            reading: breakdown::read(),
            process_id: os::process_id(),
            resident: os::anonymous_resident_size(),
        }
    }

    /// The parts of the total.
    pub fn breakdown(&self) -> Breakdown {
        self.reading.parts
    }

    /// Writes them in a format, with a newline at the end.
    pub fn display(&self, format: StatisticsFormat) -> impl fmt::Display + use<'_> {
        fmt::from_fn(move |out| match format {
            StatisticsFormat::Text => formats::write_text(self, out),
            StatisticsFormat::Json => formats::write_json(self, out),
            StatisticsFormat::Prometheus => formats::write_prometheus(self, out),
        })
    }
}

/// As [`StatisticsFormat::Text`].
impl fmt::Display for Statistics {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        formats::write_text(self, out)
    }
}

/// Does what `print_statistics` asks for, when the process ends or the library is unloaded.
pub(super) fn at_exit() {
    let Some(process) = Process::if_started() else { return };
    let choices = [None, Some(StatisticsFormat::Text), Some(StatisticsFormat::Json)];
    if let Some(format) = choices[process.config.size(&PRINT_STATISTICS)] {
        print(format);
    }
}

/// It is out of line so that an exit which prints nothing needs little stack.
#[inline(never)]
fn print(format: StatisticsFormat) {
    // Nobody can be told that standard error is closed.
    let _ = write!(os::StandardError::new(), "{}", Statistics::now().display(format));
}
