//! A reserve and its commit in C, against an allocation from the `bumpalo` crate.
//!
//! The two take short turns in one process, so that a change in the machine's speed touches both.
//! `bench/c-interface` builds the C side from `programs/reserve.c`, and runs this.

use std::ffi::CString;
use std::hint::black_box;
use std::time::Instant;

use bumpalo::Bump;

/// As in the benchmark `fast_path`: the objects fit in one buffer, and in the first-level cache.
const BLOCKS: u64 = 1000;
/// A turn takes about a tenth of a millisecond, so most are not interrupted.
const FRAMES_IN_TURN: usize = 100;
const TURNS: usize = 5000;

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

/// The same work as the C side's.
#[inline(never)]
fn fill_bumpalo(bump: &mut Bump, blocks: u64) {
    for number in 0..blocks {
        black_box(bump.alloc([number; 4]));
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

fn main() {
    let Ok(path) = std::env::var("WEIR_BENCH_C_SIDE") else {
        return eprintln!("c_reserve is left out: bench/c-interface runs it");
    };
    let fill_weir = load_c_side(path);
    // Room for all the objects, so that it never grows.
    let mut bump = Bump::with_capacity(64 << 10);

    let mut ratios = Vec::with_capacity(TURNS);
    for _ in 0..TURNS {
        // SAFETY: the function takes any count.
        let weir = time_turn(|| unsafe { fill_weir(BLOCKS) });
        let bumpalo = time_turn(|| fill_bumpalo(&mut bump, black_box(BLOCKS)));
        ratios.push(weir / bumpalo);
    }
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quartile| ratios[TURNS * quartile / 4]);
    println!("reserve and commit in C / bumpalo: {median:.2} (quartiles {low:.2} and {high:.2})");
}
