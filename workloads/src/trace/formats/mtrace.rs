//! glibc's `mtrace`. The caller before each record may hold spaces, so lines are read from the right.

use super::text::{Grammar, hex, words};
use crate::trace::Event;

#[derive(Default)]
pub(super) struct Mtrace {
    /// From the first of a `realloc`'s two lines.
    resized: u64,
}

impl Grammar for Mtrace {
    const NAME: &str = "mtrace";
    const HAS_THREADS: bool = false;

    fn recognizes(first_line: &str) -> bool {
        first_line == "= Start"
            || ["@ ", "+ 0x", "- 0x"].iter().any(|start| first_line.starts_with(start))
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, &'static str> {
        let mut words = words(line).rev();
        let (last, second_last, third_last) = (words.next(), words.next(), words.next());
        Ok(match (third_last, second_last) {
            (None, Some(b"=")) => None,
            (_, Some(b"-")) => Some(Event::Free { thread: 0, block: hex(last)? }),
            (_, Some(b"<")) => {
                self.resized = hex(last)?;
                None
            }
            (Some(b"+"), _) => Some(Event::Alloc {
                thread: 0,
                block: hex(second_last)?,
                size: hex(last)?,
                align: 0,
                is_zeroed: false,
            }),
            (Some(b">"), _) => Some(Event::Realloc {
                thread: 0,
                old: std::mem::take(&mut self.resized),
                new: hex(second_last)?,
                size: hex(last)?,
            }),
            (Some(b"!"), _) => Some(Event::Realloc {
                thread: 0,
                old: hex(second_last)?,
                new: 0,
                size: hex(last)?.max(1),
            }),
            _ => return Err("there is none of `+`, `-`, `<`, `>`, `!` and `=`"),
        })
    }
}
