//! heaptrack, raw and interpreted. It records no threads, and a `realloc` as a free and a `malloc`.

use super::text::{Grammar, hex, words};
use crate::trace::Event;

#[derive(Default)]
pub(super) struct Heaptrack {
    /// Only the interpreted form has these: a size, and the live blocks that were made with it.
    kinds: Vec<(u64, Vec<u64>)>,
    blocks: u64,
}

impl Heaptrack {
    fn kind(&mut self, index: u64) -> Result<&mut (u64, Vec<u64>), &'static str> {
        self.kinds.get_mut(index as usize).ok_or("the index has no `a` line")
    }
}

impl Grammar for Heaptrack {
    const NAME: &str = "heaptrack";
    const HAS_THREADS: bool = false;

    fn recognizes(first_line: &str) -> bool {
        let mut words = words(first_line.as_bytes());
        words.next() == Some(b"v") && hex(words.next()).is_ok()
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, &'static str> {
        let mut words = words(line);
        let alloc =
            |size, block| Some(Event::Alloc { thread: 0, block, size, align: 0, is_zeroed: false });
        Ok(match (words.next().unwrap_or_default(), self.kinds.is_empty()) {
            (b"a", _) => {
                self.kinds.push((hex(words.next())?, Vec::new()));
                None
            }
            (b"+", true) => alloc(hex(words.next())?, hex(words.nth(1))?),
            (b"-", true) => Some(Event::Free { thread: 0, block: hex(words.next())? }),
            (b"+", false) => {
                self.blocks += 1;
                let block = self.blocks;
                let (size, live) = self.kind(hex(words.next())?)?;
                live.push(block);
                alloc(*size, block)
            }
            // The file does not say which block of the kind died. The youngest is the likeliest.
            (b"-", false) => Some(Event::Free {
                thread: 0,
                block: self.kind(hex(words.next())?)?.1.pop().unwrap_or(u64::MAX),
            }),
            ([letter], _) if letter.is_ascii_alphabetic() => None,
            _ => return Err("the record has no letter"),
        })
    }
}
