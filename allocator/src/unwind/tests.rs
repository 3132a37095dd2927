//! The oracle is the unwinder that the standard library links.

use core::ffi::{c_int, c_void};
use core::hint::black_box;
use std::sync::Mutex;

use super::entry::Common;
use super::reader::Reader;
use super::*;

/// The oracle's stack, from the caller of this function.
#[inline(never)]
fn expected_frames() -> Vec<usize> {
    type Visit = extern "C" fn(*mut c_void, *mut c_void) -> c_int;
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: Visit, frames: *mut c_void) -> c_int;
        fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    }
    extern "C" fn visit(frame: *mut c_void, frames: *mut c_void) -> c_int {
        // SAFETY: the argument is the vector below.
        let frames = unsafe { &mut *frames.cast::<Vec<usize>>() };
        // SAFETY: the unwinder gives a valid frame.
        frames.extend(unsafe { _Unwind_GetIP(frame) }.checked_sub(1));
        0
    }
    let mut frames = Vec::<usize>::new();
    // SAFETY: `visit` takes this argument.
    unsafe { _Unwind_Backtrace(visit, (&raw mut frames).cast()) };
    frames.split_off(1)
}

#[inline(never)]
fn compare_with_oracle() {
    let mut stack = Stack::EMPTY;
    let local = black_box(0);
    stack.capture(&local);
    let expected = expected_frames().split_off(1);
    // Static musl's first frames have no table. The oracle leaves such a frame out.
    let length = expected.len().min(MAX_FRAMES);
    assert!(length > 3 && stack.frames().len() <= length + 1);
    assert_eq!(stack.frames()[..length], expected[..length]);
}

#[inline(never)]
fn descend(depth: usize) {
    #[repr(align(256))]
    struct Realigned(#[expect(dead_code)] u8);
    let local = Realigned(0);
    if depth == 0 {
        compare_with_oracle();
    } else {
        descend(depth - 1);
    }
    black_box(&local);
}

/// `qemu-user` has no `process_vm_readv`, so only the loader can find a library there.
fn use_loader_if_emulated() {
    if std::env::var_os("WEIR_TEST_EMULATED").is_some() {
        use_loader();
    }
}

#[test]
fn stacks_match_the_oracle_with_and_without_the_loader() {
    use_loader_if_emulated();
    [0, 5, 100].into_iter().for_each(descend);
    use_loader();
    [0, 5, 100].into_iter().for_each(descend);
}

#[test]
fn a_signal_handler_sees_the_interrupted_stack() {
    static STACKS: Mutex<[Stack; 2]> = Mutex::new([Stack::EMPTY; 2]);
    extern "C" fn handler(_: c_int, _: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
        let mut stacks = STACKS.lock().unwrap();
        // SAFETY: this is the handler's context.
        unsafe { stacks[0].capture_at(context) };
        let local = black_box(0);
        stacks[1].capture(&local);
    }
    // musl's `raise` has no table, and the emulator's code for a handler's return is in no object.
    if cfg!(target_env = "musl") {
        return;
    }
    use_loader_if_emulated();
    // SAFETY: no other test uses the signal.
    unsafe {
        let mut action: libc::sigaction = core::mem::zeroed();
        action.sa_sigaction = handler as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGURG, &action, core::ptr::null_mut());
        libc::raise(libc::SIGURG);
    }
    let [from_context, through_handler] = *STACKS.lock().unwrap();
    assert!(from_context.frames().ends_with(&expected_frames()[1..]));
    if std::env::var_os("WEIR_TEST_EMULATED").is_none() {
        assert_eq!(&through_handler.frames()[1..], from_context.frames());
    }
}

#[test]
fn signed_numbers_are_those_of_the_standard() {
    let cases: [(&[u8], isize); 4] =
        [(&[2], 2), (&[0x7e], -2), (&[0xff, 0], 127), (&[0xff, 0x7e], -129)];
    for (bytes, value) in cases {
        assert_eq!(Reader(bytes).signed(), Some(value));
    }
}

#[test]
fn random_tables_cause_no_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rows = 0;
    for _ in 0..100_000 {
        let mut record = *b"\0\0\0\0\x01zR\0\x01\x78\x10\x01\x1b\x0c\x07\x08\x90\x01";
        record[rng.usize(..record.len())] = rng.u8(..);
        let Some(common) = Common::parse(Reader(&record)) else { continue };
        let highest = rng.u8(0x17..);
        let instructions: Vec<u8> = (0..rng.usize(..24)).map(|_| rng.u8(..=highest)).collect();
        let entry = Entry { common, start: 0, instructions: &instructions };
        rows += usize::from(rules::row_at(&entry, rng.usize(..300)).is_some());
    }
    assert!((1000..90_000).contains(&rows), "{rows}");
}
