//! Reading a list of settings, as in `WEIR_CONF`.

use weir_alloc::params::Config;

#[test]
fn bad_settings_are_named_with_their_range_and_the_others_count() {
    let list =
        "pool.spare:2, Pool.Extend-By:1M,pool.class:mvff,pool.unit_size:8,huge_pages:some,buffered";
    let mut config = Config::new();
    let mut errors = Vec::new();
    config.set_all(list, |error| errors.push(error.to_string()));

    assert_eq!(config.to_string(), "pool.class:mvff,pool.extend_by:1MiB");
    let expected = [
        "`pool.spare` must be a number from 0 to 1",
        "`pool.unit_size` is no parameter of weir or of this pool class",
        "`huge_pages` must be one of auto, always, never",
        "`buffered` is not name:value",
    ];
    assert_eq!(errors, expected);
}
