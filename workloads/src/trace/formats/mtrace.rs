//! Reads the logs of glibc's `mtrace`, which record no threads.
//!
//! | Line | Meaning |
//! |---|---|
//! | `= Start`, `= End` | Ignored |
//! | `+ ADDRESS SIZE` | An allocation |
//! | `- ADDRESS` | A free |
//! | `< OLD_ADDRESS`, and then `> NEW_ADDRESS SIZE` | A `realloc`, in two lines |
//! | `! OLD_ADDRESS SIZE` | A `realloc` that failed |
//!
//! Numbers are hexadecimal. A line may start with `@ CALLER`, which can hold spaces and any of
//! these signs, so lines are read from the right.

use super::text::{LineParser, Problem, hex, words};
use crate::trace::Event;

#[derive(Default)]
pub(super) struct Mtrace {
    /// The old address from the first line of a `realloc`, until its second line.
    resizing_block: u64,
}

impl LineParser for Mtrace {
    const NAME: &str = "mtrace";
    const HAS_THREADS: bool = false;

    fn recognizes(first_line: &str) -> bool {
        first_line == "= Start"
            || ["@ ", "+ 0x", "- 0x"].iter().any(|start| first_line.starts_with(start))
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Problem> {
        let mut words = words(line).rev();
        let last = words.next();
        let second_last = words.next();
        let third_last = words.next();
        match (third_last, second_last, last) {
            (None, Some(b"="), _) => Ok(None),
            (_, Some(b"-"), address) => Ok(Some(Event::Free { thread: 0, block: hex(address)? })),
            (_, Some(b"<"), address) => {
                self.resizing_block = hex(address)?;
                Ok(None)
            }
            (Some(b"+"), address, size) => {
                let block = hex(address)?;
                let size = hex(size)?;
                Ok(Some(Event::Alloc { thread: 0, block, size, align: 0, is_zeroed: false }))
            }
            (Some(b">"), address, size) => {
                let old = std::mem::take(&mut self.resizing_block);
                Ok(Some(Event::Realloc { thread: 0, old, new: hex(address)?, size: hex(size)? }))
            }
            (Some(b"!"), address, size) => {
                let old = hex(address)?;
                // With a size of 0 the event would mean a free, and not a failure.
                let size = hex(size)?.max(1);
                Ok(Some(Event::Realloc { thread: 0, old, new: 0, size }))
            }
            _ => Err("there is none of `+`, `-`, `<`, `>`, `!` and `=`"),
        }
    }
}
