//! weir's event log, as the allocations and frees of all its pools together.

use rustc_hash::FxHashMap;

use super::text::{Grammar, decimal, hex, words};
use crate::trace::Event;

#[derive(Default)]
struct Point {
    reserved: Option<Event>,
    /// Each open frame's mark, and the blocks that die with it.
    frames: Vec<(u64, Vec<u64>)>,
    has_frames: bool,
}

#[derive(Default)]
pub(super) struct EventLog {
    /// The pools whose blocks die only with their frames.
    framed: Vec<u64>,
    points: FxHashMap<u64, Point>,
    popped: Vec<Event>,
}

impl Point {
    fn born(&mut self, event: Event) -> Event {
        if let (Event::Alloc { block, .. }, Some((_, blocks))) = (event, self.frames.last_mut()) {
            blocks.push(block);
        }
        event
    }
}

impl Grammar for EventLog {
    const NAME: &str = "event log";
    const HAS_THREADS: bool = true;

    fn recognizes(first_line: &str) -> bool {
        first_line.starts_with("weir-events ")
    }

    fn pending(&mut self) -> Option<Event> {
        self.popped.pop()
    }

    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, &'static str> {
        let mut words = words(line);
        let thread = match words.next() {
            Some(b"weir-events") => {
                return if words.next() == Some(b"1") {
                    Ok(None)
                } else {
                    Err("the log is from a newer weir")
                };
            }
            thread => decimal(thread)?,
        };
        let call = words.nth(1).ok_or("the call is missing")?;
        if call.starts_with(b"arena_") || call.starts_with(b"reservoir_") {
            return Ok(None);
        }
        let id = decimal(words.next())?;
        let mut block = || {
            Ok::<_, &'static str>((
                decimal(words.next())?,
                decimal(words.next())?,
                hex(words.next())?,
            ))
        };
        let alloc =
            |(size, align, block)| Event::Alloc { thread, block, size, align, is_zeroed: false };
        let point = self.points.get_mut(&id).ok_or("the point has no `point_new`");
        match call {
            b"pool_alloc" => return Ok(Some(alloc(block()?))),
            b"pool_free" => return Ok(Some(Event::Free { thread, block: block()?.2 })),
            b"point_alloc" => return Ok(Some(point?.born(alloc(block()?)))),
            b"point_free" => {
                let free = Event::Free { thread, block: block()?.2 };
                return Ok((!point?.has_frames).then_some(free));
            }
            b"commit" => {
                let (point, stands) = (point?, words.next() == Some(b"1"));
                return Ok(point.reserved.take().filter(|_| stands).map(|it| point.born(it)));
            }
            b"reserve" => point?.reserved = Some(alloc(block()?)),
            b"push" => point?.frames.push((hex(words.next())?, Vec::new())),
            b"pop" => {
                let (frames, mark) = (&mut point?.frames, hex(words.next())?);
                let first = frames.iter().rposition(|frame| frame.0 == mark);
                let popped = frames.drain(first.ok_or("the frame was never pushed")?..);
                let blocks = popped.flat_map(|frame| frame.1);
                self.popped.extend(blocks.map(|block| Event::Free { thread, block }));
            }
            b"pool_new" => match words.next() {
                Some(b"ams") => return Err("a collected pool cannot be replayed"),
                Some(b"mbr") => self.framed.push(id),
                _ => {}
            },
            b"point_new" => {
                let has_frames = self.framed.contains(&decimal(words.next())?);
                self.points.insert(id, Point { has_frames, ..Point::default() });
            }
            b"point_drop" => _ = self.points.remove(&id),
            b"cancel" | b"detach" | b"pool_trim" | b"pool_trap" | b"pool_drop" => {}
            _ => return Err("the call is unknown"),
        }
        Ok(None)
    }
}
