//! Replays a log file from its first line to its last.

use std::path::Path;

use weir_alloc::classes::CLASS;

use super::{Ending, Replayer};
use crate::base::error::{Error, Result, unknown};
use crate::model::suite::{Axis, fold};

/// What a replay found.
pub(crate) struct Replay {
    pub endings: Vec<Ending>,
    /// Whether the log stops in the middle, so that only the calls before that were made.
    pub is_cut_off: bool,
}

impl Replay {
    /// Whether every pool ended as it did in the log.
    pub fn matches_log(&self) -> bool {
        self.endings.iter().all(|it| it.logged == Some(it.replayed))
    }
}

/// Checks a `NAME:VALUE`, and gives the parameter's own name with the value.
fn setting(entry: &str) -> Result<(String, String)> {
    let (name, value) = entry.split_once(':').unwrap_or((entry, ""));
    let of_classes = weir_alloc::classes::ALL.iter().flat_map(|class| class.params);
    let known = weir_alloc::params::GENERAL
        .iter()
        .chain(of_classes)
        .map(|it| it.name)
        .collect::<indexmap::IndexSet<_>>();
    let param = Axis::declarations(&fold(name))
        .next()
        .filter(|it| it.name != CLASS.name)
        .ok_or_else(|| unknown("parameter", name, known))?;
    param.parse(value).map(|_| (param.name.into(), value.into())).map_err(Error::new)
}

/// Replays the log, with the parameters in `overrides` (each `NAME:VALUE`) in place of its own.
pub(crate) fn replay(log: &Path, overrides: &[String]) -> Result<Replay> {
    let mut replayer = Replayer::default();
    replayer.overrides = overrides.iter().map(|entry| setting(entry)).collect::<Result<_>>()?;
    let is_cut_off = weir_workloads::trace::for_each_line(log, |line| replayer.line(line))
        .map_err(Error::new)?;
    Ok(Replay { endings: replayer.finish(), is_cut_off })
}
