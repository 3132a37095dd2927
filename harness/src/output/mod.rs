//! What goes to standard output and standard error.

mod streams;

pub(crate) use streams::print;
