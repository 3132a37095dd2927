//! With the feature `checked`, each planted misuse stops the program with its name.

use std::alloc::{GlobalAlloc, Layout};
use std::process::Command;

use weir_alloc::classes::Mfs;
use weir_alloc::params::Config;
use weir_alloc::{Pool, Weir};

#[global_allocator]
static GLOBAL: Weir = Weir;

fn commit(fault: &str) {
    let layout = Layout::new::<[u8; 21]>();
    // SAFETY: none. These are the planted faults, each in a process of its own.
    unsafe {
        let block = std::hint::black_box(Weir.alloc(layout));
        match fault {
            "double free" => (0..2).for_each(|_| Weir.dealloc(block, layout)),
            "wrong size" => Weir.dealloc(block, Layout::new::<[u8; 22]>()),
            "overrun" => {
                block.add(21).write_volatile(0);
                Weir.dealloc(block, layout);
            }
            "write after free to" => {
                Weir.dealloc(block, layout);
                block.add(20).write_volatile(0);
                (0..2000).for_each(|number| drop(std::hint::black_box(Box::new(number))));
            }
            "write after free: the free block" => {
                let pool = Pool::<Mfs>::new(Weir.arena(), &Config::new()).unwrap();
                let unit = pool.alloc(layout).unwrap();
                pool.free(unit, layout);
                unit.cast::<*mut u8>().write_volatile(block);
                pool.alloc(layout).unwrap();
            }
            _ => {
                let mut words: Vec<_> =
                    (0..5000).map(|number| "x".repeat(number * 17 % 70_000)).collect();
                words.iter_mut().for_each(|word| word.push('y'));
                assert!(words.iter().all(|word| word.ends_with('y')) && Weir.check().is_ok());
            }
        }
    }
}

#[test]
fn misuse_is_named_and_a_sound_program_runs() {
    if let Ok(fault) = std::env::var("FAULT") {
        return commit(&fault);
    }
    let run = |fault| {
        Command::new(std::env::current_exe().unwrap()).env("FAULT", fault).output().unwrap()
    };
    for fault in [
        "double free",
        "wrong size",
        "overrun",
        "write after free to",
        "write after free: the free block",
    ] {
        let output = run(fault);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(fault),
            "{fault}: {output:?}"
        );
    }
    assert!(run("none").status.success());
}
