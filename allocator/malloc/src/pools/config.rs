//! Reads the configuration that C gives for an arena or a pool. The syntax is that of `WEIR_CONF`,
//! but one bad entry refuses the whole, since a caller can be told.

use std::ffi::{CStr, c_char};

use weir_alloc::params::{
    COMMIT_LIMIT, Config, HUGE_PAGES, HUGE_PAGES_LIMIT, PURGE_DELAY, Param, RESERVOIR, SPARE_RATIO,
};

use super::failure::Failure;

/// Adds the entries of `text` to `config`.
///
/// # Safety
/// `text` is null, or a C string that lasts for `'a`.
pub(super) unsafe fn read<'a>(
    mut config: Config,
    text: *const c_char,
) -> Result<Config, Failure<'a>> {
    if text.is_null() {
        return Ok(config);
    }
    // SAFETY: the caller's promise.
    let text = unsafe { CStr::from_ptr(text) };
    let text = text.to_str().map_err(|_| Failure::Invalid("the configuration is not UTF-8"))?;
    let mut first_error = None;
    config.set_all(text, |error| {
        first_error.get_or_insert(error);
    });
    match first_error {
        Some(error) => Err(Failure::Config(error)),
        None => Ok(config),
    }
}

/// The parameters that a configuration gives values for.
pub(super) fn given(config: &Config) -> impl Iterator<Item = &'static Param> {
    config.iter().map(|(param, _)| param)
}

/// Whether it is one of the parameters that an arena reads.
pub(super) fn is_for_arena(param: &Param) -> bool {
    [&COMMIT_LIMIT, &RESERVOIR, &PURGE_DELAY, &HUGE_PAGES, &HUGE_PAGES_LIMIT, &SPARE_RATIO]
        .iter()
        .any(|own| own.name == param.name)
}
