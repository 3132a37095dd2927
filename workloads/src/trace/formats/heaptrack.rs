//! Reads the traces of heaptrack, in both its forms: the *raw* one that it records, and the
//! *interpreted* one that it makes from that.
//!
//! heaptrack records no threads, and records a `realloc` as a free and a `malloc`. Each line starts
//! with one character, and its numbers are hexadecimal. Lines with any other letter than these
//! describe the program or its stacks, and are ignored.
//!
//! | Form | Line | Meaning |
//! |---|---|---|
//! | Raw | `+ SIZE STACK ADDRESS` | An allocation |
//! | Raw | `- ADDRESS` | A free |
//! | Interpreted | `a SIZE STACK` | Declares a *kind* of allocation. Kinds are indexed from 0 |
//! | Interpreted | `+ INDEX` | An allocation of that kind |
//! | Interpreted | `- INDEX` | A free of some block of that kind |
//!
//! The file's header has the program's command, after `X`, with its line breaks as they were. A line
//! of an inline script can look like any record, so the whole header is skipped. It ends with the
//! record `I PAGE_SIZE PAGES`, which heaptrack writes right after the command.

use super::text::{LineParser, Problem, hex, words};
use crate::trace::Event;

/// A name that no block has, for a free whose kind has no live block. The summary then counts it as
/// a free of an unknown block.
const UNKNOWN_BLOCK: u64 = u64::MAX;

/// One kind of allocation of the interpreted form.
struct Kind {
    size: u64,
    /// The names of its live blocks, oldest first.
    live_blocks: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Heaptrack {
    /// Only the interpreted form has any, which is how the two forms are told apart.
    kinds: Vec<Kind>,
    /// The interpreted form has no addresses, so its blocks are named by counting from 1.
    last_block: u64,
    /// The `I` lines up to the end of the header. All but the last are part of the command.
    system_lines_left: usize,
}

impl Heaptrack {
    fn kind(&mut self, index: u64) -> Result<&mut Kind, Problem> {
        self.kinds.get_mut(index as usize).ok_or("the index has no `a` line")
    }
}

/// Whether the line has the form of the record that ends the header.
fn is_system_line(line: &[u8]) -> bool {
    match words(line).collect::<Vec<_>>()[..] {
        [b"I", page_size, pages] => hex(Some(page_size)).is_ok() && hex(Some(pages)).is_ok(),
        _ => false,
    }
}

fn alloc(block: u64, size: u64) -> Event {
    Event::Alloc { thread: 0, block, size, align: 0, is_zeroed: false }
}

fn free(block: u64) -> Event {
    Event::Free { thread: 0, block }
}

impl LineParser for Heaptrack {
    const NAME: &str = "heaptrack";
    const HAS_THREADS: bool = false;

    /// A file starts with `v` and heaptrack's version.
    fn recognizes(first_line: &str) -> bool {
        let mut words = words(first_line.as_bytes());
        let letter = words.next();
        let version = words.next();
        letter == Some(b"v") && hex(version).is_ok()
    }

    /// heaptrack writes at most 4 KiB of the command, so the header ends within the file's start.
    fn for_file(first_text: &str) -> Self {
        let lines = first_text.split(['\n', '\r']).map(str::as_bytes);
        let from_command = lines.skip_while(|line| words(line).next() != Some(b"X"));
        let system_lines_left = from_command.filter(|line| is_system_line(line)).count();
        Self { system_lines_left, ..Self::default() }
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Problem> {
        if self.system_lines_left > 0 {
            if is_system_line(line) {
                self.system_lines_left -= 1;
            }
            return Ok(None);
        }
        let mut words = words(line);
        let is_raw = self.kinds.is_empty();
        match words.next().unwrap_or_default() {
            b"+" if is_raw => {
                let size = hex(words.next())?;
                let _stack = words.next();
                let address = hex(words.next())?;
                Ok(Some(alloc(address, size)))
            }
            b"-" if is_raw => {
                let address = hex(words.next())?;
                Ok(Some(free(address)))
            }
            b"a" => {
                let size = hex(words.next())?;
                self.kinds.push(Kind { size, live_blocks: Vec::new() });
                Ok(None)
            }
            b"+" => {
                self.last_block += 1;
                let block = self.last_block;
                let kind = self.kind(hex(words.next())?)?;
                kind.live_blocks.push(block);
                Ok(Some(alloc(block, kind.size)))
            }
            b"-" => {
                let kind = self.kind(hex(words.next())?)?;
                // The file does not say which block of the kind died. The youngest is the
                // likeliest.
                let block = kind.live_blocks.pop().unwrap_or(UNKNOWN_BLOCK);
                Ok(Some(free(block)))
            }
            [letter] if letter.is_ascii_alphabetic() => Ok(None),
            _ => Err("the record has no letter"),
        }
    }
}
