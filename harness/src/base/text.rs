//! Makes users' text safe to print. A name in a suite or a stored result could otherwise hold escape
//! sequences that rewrite what the terminal shows.

/// `text` with each tab as a space, and each other control character but the newline as `�`.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(printable_char).collect()
}

fn printable_char(character: char) -> char {
    match character {
        '\n' => '\n',
        '\t' => ' ',
        // Unicode's bidirectional controls, which reorder the text around them.
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => char::REPLACEMENT_CHARACTER,
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    }
}
