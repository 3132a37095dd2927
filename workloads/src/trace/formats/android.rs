//! Reads the traces of Android's `memory_replay` tool.
//!
//! Each line is one event. Pointers are hexadecimal and other numbers decimal. Up to two timestamps
//! may follow, and are ignored.
//!
//! ```text
//! THREAD: malloc POINTER SIZE
//! THREAD: calloc POINTER COUNT SIZE
//! THREAD: memalign POINTER ALIGNMENT SIZE
//! THREAD: realloc NEW_POINTER OLD_POINTER SIZE
//! THREAD: free POINTER
//! THREAD: thread_done 0x0
//! ```

use super::text::{LineParser, Problem, decimal, hex, words};
use crate::trace::Event;

const CALLS: [&str; 6] = ["malloc", "calloc", "memalign", "realloc", "free", "thread_done"];
const MAX_TIMESTAMPS: usize = 2;

#[derive(Default)]
pub(super) struct Android;

impl LineParser for Android {
    const NAME: &str = "Android";
    const HAS_THREADS: bool = true;

    fn recognizes(first_line: &str) -> bool {
        let mut words = first_line.split_whitespace();
        let thread = words.next().and_then(|word| word.strip_suffix(':'));
        let call = words.next();
        thread.is_some_and(|thread| thread.parse::<u64>().is_ok())
            && call.is_some_and(|call| CALLS.contains(&call))
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Problem> {
        let mut words = words(line);
        let thread_word = words.next().and_then(|word| word.strip_suffix(b":"));
        let thread = decimal(thread_word).map_err(|_| "there is no thread id")?;
        let call = words.next().unwrap_or_default();
        let block = hex(words.next())?;
        let event = match call {
            b"malloc" => {
                let size = decimal(words.next())?;
                Event::Alloc { thread, block, size, align: 0, is_zeroed: false }
            }
            b"calloc" => {
                let count = decimal(words.next())?;
                let element_size = decimal(words.next())?;
                let size = count.saturating_mul(element_size);
                Event::Alloc { thread, block, size, align: 0, is_zeroed: true }
            }
            b"memalign" => {
                let align = decimal(words.next())?;
                let size = decimal(words.next())?;
                Event::Alloc { thread, block, size, align, is_zeroed: false }
            }
            b"realloc" => {
                let old = hex(words.next())?;
                let size = decimal(words.next())?;
                Event::Realloc { thread, old, new: block, size }
            }
            b"free" => Event::Free { thread, block },
            b"thread_done" => Event::ThreadEnd(thread),
            _ => return Err("the call is unknown"),
        };

        // Anything but timestamps would be a second event, run together with this one.
        for (index, word) in words.enumerate() {
            if index >= MAX_TIMESTAMPS || decimal(Some(word)).is_err() {
                return Err("more than two timestamps follow the call");
            }
        }
        Ok(Some(event))
    }
}
