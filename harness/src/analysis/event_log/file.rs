//! Replays a whole log file: checks the user's overrides, and feeds each line to a [`Replayer`].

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
        self.endings.iter().all(Ending::matches_log)
    }
}

/// Checks a `NAME:VALUE`. Returns the parameter's declared name, however it was spelled, and the
/// value.
fn parse_override(entry: &str) -> Result<(String, String)> {
    let (name, value) = entry.split_once(':').unwrap_or((entry, ""));
    // The class cannot be replaced, since a log's calls are those of its own class.
    let param = Axis::declarations(&fold(name)).next().filter(|param| param.name != CLASS.name);
    let Some(param) = param else {
        let class_params = weir_alloc::classes::ALL.iter().flat_map(|class| class.params);
        let all_params = weir_alloc::params::GENERAL.iter().chain(class_params);
        let known: indexmap::IndexSet<_> = all_params.map(|param| param.name).collect();
        return Err(unknown("parameter", name, known));
    };
    param.parse(value).map_err(Error::new)?;
    Ok((param.name.into(), value.into()))
}

/// Replays the log, with the parameters in `overrides` (each `NAME:VALUE`) in place of its own.
pub(crate) fn replay(log: &Path, overrides: &[String]) -> Result<Replay> {
    let mut replayer = Replayer::default();
    replayer.overrides =
        overrides.iter().map(|entry| parse_override(entry)).collect::<Result<_>>()?;
    let is_cut_off = weir_workloads::trace::for_each_line(log, |line| replayer.line(line))
        .map_err(Error::new)?;
    Ok(Replay { endings: replayer.finish(), is_cut_off })
}
