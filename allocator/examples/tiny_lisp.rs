//! A tiny language whose values live in a collected pool. The interpreter never frees anything, and
//! keeps its references in ordinary local variables.

use std::alloc::Layout;
use std::iter::Peekable;
use std::ptr::null_mut;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, Stack};
use weir_alloc::params::{COMMIT_LIMIT, Config};
use weir_alloc::{AllocationPoint, Arena, Pool};

const PROGRAM: &str = "
((lambda (fib) (fib fib 24))
 (lambda (fib n) (if (< n 2) n (+ (fib fib (+ n -1)) (fib fib (+ n -2))))))";

/// Every value is one of these. Null is the empty list.
#[derive(Clone, Copy)]
#[repr(C)]
struct Cell {
    size: usize,
    /// A number; or the index of a symbol's name.
    atom: Result<i64, usize>,
    /// A pair's two halves, or a function's code and variables.
    parts: [Value; 2],
}

type Value = *mut Cell;

// SAFETY: each object is a cell that knows its size, and whose parts are null or cells.
unsafe impl Format for Cell {
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: the object is a cell.
        unsafe { (*object.cast::<Self>()).size }
    }

    unsafe fn scan(object: *mut u8, mut fix: impl FnMut(*mut *mut u8)) {
        (0..2).for_each(|index| {
            // SAFETY: the object is a cell.
            fix(unsafe { (&raw mut (*object.cast::<Self>()).parts[index]).cast() })
        });
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        // SAFETY: there is room for a cell.
        unsafe { start.cast::<Self>().write(Self { size, atom: Ok(0), parts: [null_mut(); 2] }) }
    }
}

fn cell(value: Value) -> Cell {
    // SAFETY: a value in a local variable is kept alive, since the stack is scanned.
    *unsafe { value.as_ref() }.expect("a list is too short")
}

fn nth(list: Value, index: usize) -> Value {
    cell((0..index).fold(list, |list, _| cell(list).parts[1])).parts[0]
}

struct Interpreter<'p> {
    point: AllocationPoint<'p, Ams<Cell>>,
    names: Vec<&'static str>,
}

impl Interpreter<'_> {
    fn make(&mut self, atom: Result<i64, usize>, parts: [Value; 2]) -> Value {
        loop {
            let reservation = self.point.reserve(Layout::new::<Cell>()).expect("out of memory");
            // SAFETY: the memory fits a cell.
            unsafe {
                reservation.start().cast().write(Cell { size: size_of::<Cell>(), atom, parts })
            };
            if let Some(made) = reservation.commit() {
                return made.cast().as_ptr();
            }
        }
    }

    fn pair(&mut self, first: Value, second: Value) -> Value {
        self.make(Ok(0), [first, second])
    }

    /// Reads up to the closing bracket.
    fn read(&mut self, words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Value {
        let first = match words.next() {
            None | Some(")") => return null_mut(),
            Some("(") => self.read(words),
            Some(word) => {
                self.names.push(word);
                let atom = word
                    .parse()
                    .map_err(|_| self.names.iter().position(|&name| name == word).unwrap_or(0));
                self.make(atom, [null_mut(); 2])
            }
        };
        let rest = self.read(words);
        self.pair(first, rest)
    }

    fn number(&mut self, code: Value, scope: Value) -> i64 {
        cell(self.eval(code, scope)).atom.expect("a number is needed")
    }

    fn eval(&mut self, code: Value, mut scope: Value) -> Value {
        let Cell { atom, parts: [head, rest], .. } = cell(code);
        if head.is_null() {
            while atom.is_err() && cell(nth(nth(scope, 0), 0)).atom != atom {
                scope = cell(scope).parts[1];
            }
            return if atom.is_ok() { code } else { cell(nth(scope, 0)).parts[1] };
        }
        match cell(head).atom.err().map(|index| self.names[index]) {
            Some("lambda") => self.pair(rest, scope),
            Some("if") => {
                let branch = if self.number(nth(rest, 0), scope) != 0 { 1 } else { 2 };
                self.eval(nth(rest, branch), scope)
            }
            Some(sign @ ("+" | "<")) => {
                let [a, b] = [0, 1].map(|index| self.number(nth(rest, index), scope));
                self.make(Ok(if sign == "+" { a + b } else { (a < b).into() }), [null_mut(); 2])
            }
            _ => {
                let [function, mut inner] = cell(self.eval(head, scope)).parts;
                let (mut names, mut arguments) = (nth(function, 0), rest);
                while !names.is_null() {
                    let value = self.eval(nth(arguments, 0), scope);
                    let binding = self.pair(nth(names, 0), value);
                    (inner, names, arguments) =
                        (self.pair(binding, inner), cell(names).parts[1], cell(arguments).parts[1]);
                }
                self.eval(nth(function, 1), inner)
            }
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arena = Arena::new(&Config::new().with(&COMMIT_LIMIT, 4 << 20)?);
    let pool = Pool::<Ams<Cell>>::new(&arena, &Config::new())?;
    let _thread = pool.register_thread(Stack::Scanned)?;
    // SAFETY: this is the only thread, it is registered, and it commits only cells.
    let point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }?;
    let mut interpreter = Interpreter { point, names: Vec::new() };

    let spaced = PROGRAM.replace('(', " ( ").replace(')', " ) ").leak();
    let program = interpreter.read(&mut spaced.split_whitespace().peekable());
    let answer = interpreter.number(nth(program, 0), null_mut());
    println!("{answer}, after {} collections", pool.collections().count);
    assert!(answer == 46_368 && pool.collections().count > 10);
    Ok(())
}

#[test]
fn the_example_runs() {
    main().unwrap();
}
