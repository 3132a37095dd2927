//! Scenarios in which threads start, allocate beside each other, fork and exit.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::{hint::black_box, thread};

use weir_alloc::Weir;

use crate::common::{Shadow, any_layout};

pub fn everyday() {
    static FAREWELLS: Mutex<Vec<String>> = Mutex::new(Vec::new());
    struct Farewell(Vec<String>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            FAREWELLS.lock().unwrap().push(self.0.concat().to_uppercase());
        }
    }
    /// Sets itself again, and so runs in every round of destructors, also after weir's own.
    extern "C" fn late(key: *mut libc::c_void) {
        assert_eq!(black_box(vec![7u8; 100]), [7; 100]);
        // SAFETY: the value is the key, plus one.
        unsafe { libc::pthread_setspecific(key as libc::pthread_key_t - 1, key) };
    }
    thread_local!(static LAST: std::cell::RefCell<Farewell> = const { std::cell::RefCell::new(Farewell(Vec::new())) });
    let mut key = 0;
    // SAFETY: writes only to `key`.
    unsafe { libc::pthread_key_create(&mut key, Some(late)) };

    let (sender, receiver) = mpsc::sync_channel::<(usize, VecDeque<String>)>(16);
    let threads: Vec<_> = (0..12usize)
        .map(|id| {
            let sender = sender.clone();
            thread::spawn(move || {
                // SAFETY: the key is valid.
                unsafe { libc::pthread_setspecific(key, (key as usize + 1) as *mut _) };
                for round in 0..100 {
                    let words: HashMap<_, _> =
                        (0..round).map(|n| (n, format!("{id}-{n}").repeat(n % 7))).collect();
                    sender.send((id * round % 31, words.into_values().collect())).unwrap();
                    LAST.with_borrow_mut(|last| last.0.push(format!("x{}", id * round)));
                }
            })
        })
        .collect();
    drop(sender);
    let mut totals = BTreeMap::<usize, String>::new();
    receiver.into_iter().for_each(|(key, words)| totals.entry(key).or_default().extend(words));
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    for (key, text) in totals {
        println!("{key} {} {}", text.len(), text.bytes().map(u64::from).sum::<u64>());
    }
    let mut farewells = FAREWELLS.lock().unwrap();
    farewells.sort();
    println!("{farewells:?}");
}

pub fn stress() {
    let shadow = Shadow::default();
    for wave in 0..3 {
        thread::scope(|scope| {
            for seed in 0..24 {
                let shadow = &shadow;
                scope.spawn(move || shadow.drive(&Weir, wave * 100 + seed, 1500, any_layout));
            }
            shadow.drive(&Weir, wave, 10_000, any_layout);
            Weir.trim();
        });
        Weir.check().unwrap();
    }
}

pub fn pinned_threads() {
    // SAFETY: the set is plain bits, and the call reads within the size given.
    unsafe {
        let mut one: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut one);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&one), &one), 0);
    }
    let all_hold = std::sync::Barrier::new(7);
    let grain_of_a_block = || {
        let block = black_box(vec![1u8; 3000]);
        all_hold.wait();
        block.as_ptr().addr() / Weir.arena().grain()
    };
    let grains: std::collections::BTreeSet<_> = thread::scope(|scope| {
        [(); 7].map(|()| scope.spawn(grain_of_a_block)).map(|it| it.join().unwrap()).into()
    });
    println!("{}", grains.len());
}

pub fn forking() {
    static STOP: AtomicBool = AtomicBool::new(false);
    let churn = || _ = black_box((0..300).map(|n| vec![0u8; n * n]).collect::<Vec<_>>());
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !STOP.load(SeqCst) {
                    churn();
                }
            });
        }
        for _ in 0..40 {
            let mut status = 1;
            // SAFETY: the child only allocates, and exits without unwinding.
            unsafe {
                let child = libc::fork();
                if child == 0 {
                    libc::alarm(60);
                    churn();
                    libc::_exit(Weir.check().is_err().into());
                }
                libc::waitpid(child, &mut status, 0);
            }
            STOP.store(status != 0, SeqCst);
            assert_eq!(status, 0);
        }
        STOP.store(true, SeqCst);
    });
}
