//! Makes users' text safe to show.

/// With every control character but the newline made harmless to a terminal.
pub(crate) fn printable(text: &str) -> String {
    let is_steering = |it: char| {
        it.is_control() && it != '\n'
            || matches!(it, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|it| {
            if it == '\t' {
                ' '
            } else if is_steering(it) {
                '\u{fffd}'
            } else {
                it
            }
        })
        .collect()
}
