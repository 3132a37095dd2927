//! A reserve and its commit, in Rust and in C, against an allocation from the `bumpalo` crate.
//!
//! Each takes short turns with that in one process, so that a change in the machine's speed touches both.
//! `bench/c-interface` builds the C side from `programs/reserve.c`, and runs this.

use std::alloc::Layout;
use std::ffi::CString;
use std::hint::black_box;
use std::time::Instant;

use bumpalo::Bump;
use weir_alloc::classes::Mbr;
use weir_alloc::params::Config;
use weir_alloc::{AllocationPoint, Arena, Pool};

/// The objects fit in one buffer, and in the first-level cache.
const BLOCKS: u64 = 1000;
/// A turn takes about a tenth of a millisecond, so most are not interrupted.
const FRAMES_IN_TURN: usize = 100;
const TURNS: usize = 5000;

/// A typical small object, of 32 bytes.
type Object = [u64; 4];

type FillOneFrame = unsafe extern "C" fn(blocks: u64);

fn load_c_side(path: String) -> FillOneFrame {
    let path = CString::new(path).unwrap();
    // SAFETY: the library is `programs/reserve.c`, whose function has this type.
    unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "cannot load {path:?}");
        let function = libc::dlsym(library, c"fill_one_frame".as_ptr());
        assert!(!function.is_null());
        std::mem::transmute::<*mut libc::c_void, FillOneFrame>(function)
    }
}

/// Allocates and initializes objects in weir's bump pool, and frees them all by ending a frame. The C
/// side does the same.
#[inline(never)]
fn fill_in_rust(point: &mut AllocationPoint<Mbr>, blocks: u64) {
    point.frame(|point| {
        for number in 0..blocks {
            // A commit may fail, and the caller must then reserve again.
            let object = loop {
                let reservation = point.reserve(Layout::new::<Object>()).unwrap();
                // SAFETY: the memory fits an object.
                unsafe { reservation.start().cast::<Object>().write([number; 4]) };
                if let Some(object) = reservation.commit() {
                    break object;
                }
            };
            black_box(object);
        }
    });
}

/// The same work on `bumpalo`.
#[inline(never)]
fn fill_bumpalo(bump: &mut Bump, blocks: u64) {
    for number in 0..blocks {
        black_box(bump.alloc::<Object>([number; 4]));
    }
    bump.reset();
}

/// The seconds that one turn takes.
fn time_turn(mut fill_one_frame: impl FnMut()) -> f64 {
    let start = Instant::now();
    for _ in 0..FRAMES_IN_TURN {
        fill_one_frame();
    }
    start.elapsed().as_secs_f64()
}

/// Prints the time of weir's side, in this language, as a ratio to `bumpalo`'s.
fn compare(language: &str, mut fill_weir: impl FnMut()) {
    // Room for all the objects, so that it never grows.
    let mut bump = Bump::with_capacity(64 << 10);
    let mut ratios = Vec::with_capacity(TURNS);
    for _ in 0..TURNS {
        let weir = time_turn(&mut fill_weir);
        let bumpalo = time_turn(|| fill_bumpalo(&mut bump, black_box(BLOCKS)));
        ratios.push(weir / bumpalo);
    }
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quartile| ratios[TURNS * quartile / 4]);
    println!(
        "reserve and commit in {language} / bumpalo: {median:.2} (quartiles {low:.2} and {high:.2})"
    );
}

fn main() {
    let arena = Arena::new(&Config::new());
    let pool = Pool::<Mbr>::new(&arena, &Config::new()).unwrap();
    let mut point = pool.allocation_point().unwrap();
    compare("Rust", || fill_in_rust(&mut point, black_box(BLOCKS)));

    let Ok(path) = std::env::var("WEIR_BENCH_C_SIDE") else {
        return eprintln!("C is left out: bench/c-interface runs it");
    };
    let fill_in_c = load_c_side(path);
    // SAFETY: the function takes any count.
    compare("C", || unsafe { fill_in_c(BLOCKS) });
}
