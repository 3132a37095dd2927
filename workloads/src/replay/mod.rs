//! Replays a trace on real threads.
//!
//! A trace is translated once into a [`Script`]: a file of *segments*, each with some thousands of
//! operations sorted by thread. A run reads one segment at a time, outside the timing, so the trace
//! need not fit in memory. Within a segment a thread waits only for a block that it is about to
//! free or resize. That block was allocated earlier in the trace, so the waits cannot deadlock.
//!
//! | Module | Job |
//! |---|---|
//! | `script` | The operations, and the file that holds them |
//! | `translate` | Turns a trace into a script |
//! | `shared` | The live blocks, and how threads wait for each other |
//! | `worker` | The timed loop, which makes one thread's calls |
//! | `coordinator` | Reads segments, starts and ends threads, and keeps the time |

mod coordinator;
mod script;
mod shared;
mod translate;
mod worker;

pub(crate) use coordinator::Replay;
pub(crate) use script::Script;
pub(crate) use translate::translate;
