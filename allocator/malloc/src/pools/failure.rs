//! How a call tells C that it has failed: by `errno`, and a message for `weir_last_error`.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::fmt::{self, Write};
use std::ptr::{NonNull, null_mut};

use weir_alloc::params::ConfigError;
use weir_alloc::{Error, raw};

use crate::c::set_errno;

/// The most bytes in a message, with its final zero. Every thread of a program on `libweir.so` has
/// this much, so it is only enough for weir's own words and a parameter's name.
const MESSAGE_SIZE: usize = 128;

thread_local! {
    /// It is not on the heap, since the failure may be that there is no memory.
    static MESSAGE: Cell<[u8; MESSAGE_SIZE]> = const { Cell::new([0; MESSAGE_SIZE]) };
}

/// A C string that is being written. Every byte after the text is zero.
struct Message {
    bytes: [u8; MESSAGE_SIZE],
    length: usize,
}

impl Write for Message {
    fn write_char(&mut self, character: char) -> fmt::Result {
        let end = self.length + character.len_utf8();
        let place = self.bytes[..MESSAGE_SIZE - 1].get_mut(self.length..end).ok_or(fmt::Error)?;
        character.encode_utf8(place);
        self.length = end;
        Ok(())
    }

    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| self.write_char(character))
    }
}

/// Why a call did nothing. It may borrow the caller's configuration.
pub(super) enum Failure<'a> {
    /// The allocator refused.
    Refused(Error),
    Config(ConfigError<'a>),
    /// The parameter of this name belongs elsewhere, as the words say.
    Misplaced(&'static str, &'static str),
    /// The arguments are wrong, as the words say.
    Invalid(&'static str),
    /// A handle cannot be destroyed yet, as the words say.
    Busy(&'static str),
}

impl From<Error> for Failure<'_> {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl fmt::Display for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(error) => error.fmt(f),
            Self::Config(error) => error.fmt(f),
            Self::Misplaced(name, words) => write!(f, "`{name}` {words}"),
            Self::Invalid(words) | Self::Busy(words) => f.write_str(words),
        }
    }
}

impl Failure<'_> {
    fn errno(&self) -> c_int {
        match self {
            Self::Refused(Error::CommitLimit | Error::System) => libc::ENOMEM,
            Self::Busy(_) => libc::EBUSY,
            _ => libc::EINVAL,
        }
    }

    /// Sets `errno` and this thread's message.
    #[cold]
    #[inline(never)]
    fn record(self) {
        let mut message = Message { bytes: [0; MESSAGE_SIZE], length: 0 };
        // The only error is that the message is too long, and it is then cut.
        let _ = write!(message, "{self}");
        MESSAGE.set(message.bytes);
        set_errno(self.errno());
    }

    /// For a function with no result that could tell of the failure: also prints it.
    #[cold]
    #[inline(never)]
    pub fn report(self, function: &str) {
        raw::warn(format_args!("{function}: {self}; the call is ignored"));
        self.record();
    }
}

/// Does the work of a function that returns a pointer, and turns a failure into null.
#[inline(always)]
pub(super) fn or_null<'a, T>(work: impl FnOnce() -> Result<NonNull<T>, Failure<'a>>) -> *mut T {
    match work() {
        Ok(pointer) => pointer.as_ptr(),
        Err(failure) => {
            failure.record();
            null_mut()
        }
    }
}

/// Does the work of a function that returns nothing, and reports a failure.
#[inline(always)]
pub(super) fn or_report<'a>(function: &str, work: impl FnOnce() -> Result<(), Failure<'a>>) {
    if let Err(failure) = work() {
        failure.report(function);
    }
}

#[unsafe(no_mangle)]
extern "C" fn weir_last_error() -> *const c_char {
    MESSAGE.with(|message| message.as_ptr().cast_const().cast())
}
