//! Android's `memory_replay`: `TID: CALL POINTER …`, with timestamps that may follow.

use super::text::{Grammar, decimal, hex, words};
use crate::trace::Event;

#[derive(Default)]
pub(super) struct Android;

impl Grammar for Android {
    const NAME: &str = "Android";
    const HAS_THREADS: bool = true;

    fn recognizes(first_line: &str) -> bool {
        let mut words = first_line.split_whitespace();
        words
            .next()
            .and_then(|word| word.strip_suffix(':'))
            .is_some_and(|id| id.parse::<u64>().is_ok())
            && words.next().is_some_and(|call| {
                ["malloc", "calloc", "memalign", "realloc", "free", "thread_done"].contains(&call)
            })
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, &'static str> {
        let mut words = words(line);
        let thread = decimal(words.next().and_then(|word| word.strip_suffix(b":")))
            .map_err(|_| "there is no thread id")?;
        let (call, block) = (words.next().unwrap_or_default(), hex(words.next())?);
        let alloc = |align, size, is_zeroed| Event::Alloc { thread, block, size, align, is_zeroed };
        let event = match call {
            b"malloc" => alloc(0, decimal(words.next())?, false),
            b"calloc" => {
                alloc(0, decimal(words.next())?.saturating_mul(decimal(words.next())?), true)
            }
            b"memalign" => alloc(decimal(words.next())?, decimal(words.next())?, false),
            b"realloc" => Event::Realloc {
                thread,
                new: block,
                old: hex(words.next())?,
                size: decimal(words.next())?,
            },
            b"free" => Event::Free { thread, block },
            b"thread_done" => Event::ThreadEnd(thread),
            _ => return Err("the call is unknown"),
        };
        // Anything else would be a second event, run together with this one.
        let is_timestamp = |(index, word)| index < 2 && decimal(Some(word)).is_ok();
        if words.enumerate().all(is_timestamp) {
            Ok(Some(event))
        } else {
            Err("more than two timestamps follow the call")
        }
    }
}
