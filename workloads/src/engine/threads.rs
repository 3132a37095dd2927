//! Starting a workload's threads, and turning what goes wrong on them into a [`Failure`].

use std::any::Any;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::error::Failure;

/// A quarter of Rust's default, since a trace may have a thousand threads at once.
const STACK_SIZE: usize = 512 << 10;

/// A builder for one of a workload's threads.
pub(crate) fn thread_builder() -> std::thread::Builder {
    std::thread::Builder::new().stack_size(STACK_SIZE)
}

/// The failure for a thread that the system refused to start.
pub(crate) fn cannot_start_thread(cause: impl Display) -> Failure {
    Failure::system("start a thread", cause)
}

/// Runs `work`, and turns a panic in a heap or in a user's pattern into a failure. A thread that
/// unwound instead would never report back, and the others would wait for it for ever.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let message = panic_message(&*payload);
        Err(Failure::Other(format!("a thread of the workload panicked: {message}")))
    })
}

fn panic_message(payload: &dyn Any) -> &str {
    if let Some(formatted) = payload.downcast_ref::<String>() {
        formatted
    } else if let Some(literal) = payload.downcast_ref::<&str>() {
        literal
    } else {
        "no message"
    }
}
