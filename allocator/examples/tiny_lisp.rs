//! A tiny Lisp whose values live in a collected pool.
//!
//! It shows all that a runtime must do to use `ams`: describe its objects with a `Format`, register
//! its thread, and allocate by reserve and commit. The interpreter never frees anything. Its stack is
//! scanned, so it keeps its references in ordinary local variables.

use std::alloc::Layout;
use std::ptr::null_mut;

use weir_alloc::classes::Ams;
use weir_alloc::collect::{Format, Rank, RankBuffer, Stack};
use weir_alloc::params::{COMMIT_LIMIT, Config};
use weir_alloc::{AllocationPoint, Arena, Pool};

/// The 24th Fibonacci number. The language has no definitions, so `fib` is passed to itself.
const PROGRAM: &str = "
((lambda (fib) (fib fib 24))
 (lambda (fib n) (if (< n 2) n (+ (fib fib (+ n -1)) (fib fib (+ n -2))))))";

/// A reference to a cell; or null, which is the empty list.
type Value = *mut Cell;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number(i64),
    Symbol(&'static str),
    Pair,
}

/// The one type of object in the pool.
///
/// A list is a chain of pairs. A scope is a list of pairs of a symbol and its value. A function is a
/// pair of its definition and the scope that it was made in.
#[derive(Clone, Copy)]
#[repr(C)]
struct Cell {
    /// The object's size in bytes. Only padding is larger than a `Cell`.
    size: usize,
    kind: Kind,
    /// The two halves of a pair. They are null in a number or a symbol.
    head: Value,
    tail: Value,
}

// SAFETY: each object is a cell that knows its size, and whose halves are null or cells.
unsafe impl Format for Cell {
    unsafe fn skip(object: *mut u8) -> usize {
        // SAFETY: the object is a cell.
        unsafe { (*object.cast::<Self>()).size }
    }

    unsafe fn scan(object: *mut u8, mut fix: impl FnMut(*mut *mut u8)) {
        let cell = object.cast::<Self>();
        // SAFETY: the object is a cell.
        unsafe {
            fix((&raw mut (*cell).head).cast());
            fix((&raw mut (*cell).tail).cast());
        }
    }

    unsafe fn pad(start: *mut u8, size: usize) {
        let padding = Self { size, kind: Kind::Pair, head: null_mut(), tail: null_mut() };
        // SAFETY: there is room for a cell.
        unsafe { start.cast::<Self>().write(padding) }
    }
}

/// A copy of the cell that a value refers to.
fn cell(value: Value) -> Cell {
    // SAFETY: a value in a local variable is kept alive, since the stack is scanned.
    *unsafe { value.as_ref() }.expect("a list is too short")
}

/// The element of a list at an index from 0.
fn nth(mut list: Value, index: usize) -> Value {
    for _ in 0..index {
        list = cell(list).tail;
    }
    cell(list).head
}

/// The value of a variable.
fn look_up(name: &'static str, mut scope: Value) -> Value {
    loop {
        let binding = cell(cell(scope).head);
        if cell(binding.head).kind == Kind::Symbol(name) {
            return binding.tail;
        }
        scope = cell(scope).tail;
    }
}

struct Interpreter<'p> {
    point: AllocationPoint<'p, Ams<Cell>>,
}

impl Interpreter<'_> {
    /// Allocates a cell. The commit fails if a collection came after the reserve, hence the loop.
    fn make(&mut self, kind: Kind, head: Value, tail: Value) -> Value {
        let contents = Cell { size: size_of::<Cell>(), kind, head, tail };
        loop {
            let reservation = self.point.reserve(Layout::new::<Cell>()).expect("out of memory");
            // SAFETY: the memory fits a cell.
            unsafe { reservation.start().cast().write(contents) };
            if let Some(object) = reservation.commit() {
                return object.cast().as_ptr();
            }
        }
    }

    fn atom(&mut self, kind: Kind) -> Value {
        self.make(kind, null_mut(), null_mut())
    }

    fn pair(&mut self, head: Value, tail: Value) -> Value {
        self.make(Kind::Pair, head, tail)
    }

    /// Reads the elements of a list, up to its closing bracket or the end of the text.
    fn read_list(&mut self, tokens: &mut impl Iterator<Item = &'static str>) -> Value {
        let head = match tokens.next() {
            None | Some(")") => return null_mut(),
            Some("(") => self.read_list(tokens),
            Some(word) => self.atom(word.parse().map_or(Kind::Symbol(word), Kind::Number)),
        };
        let tail = self.read_list(tokens);
        self.pair(head, tail)
    }

    fn eval(&mut self, expression: Value, scope: Value) -> Value {
        let Cell { kind, head, tail, .. } = cell(expression);
        match kind {
            Kind::Number(_) => expression,
            Kind::Symbol(name) => look_up(name, scope),
            Kind::Pair => self.eval_form(head, tail, scope),
        }
    }

    fn eval_number(&mut self, expression: Value, scope: Value) -> i64 {
        match cell(self.eval(expression, scope)).kind {
            Kind::Number(number) => number,
            _ => panic!("a number is needed"),
        }
    }

    /// Evaluates `(operator operands…)`.
    fn eval_form(&mut self, operator: Value, operands: Value, scope: Value) -> Value {
        match cell(operator).kind {
            Kind::Symbol("lambda") => self.pair(operands, scope),
            Kind::Symbol("if") => {
                let condition = self.eval_number(nth(operands, 0), scope);
                let branch = if condition != 0 { nth(operands, 1) } else { nth(operands, 2) };
                self.eval(branch, scope)
            }
            Kind::Symbol(sign @ ("+" | "<")) => {
                let left = self.eval_number(nth(operands, 0), scope);
                let right = self.eval_number(nth(operands, 1), scope);
                let result = if sign == "+" { left + right } else { i64::from(left < right) };
                self.atom(Kind::Number(result))
            }
            _ => {
                let function = self.eval(operator, scope);
                self.call(function, operands, scope)
            }
        }
    }

    /// Binds a function's parameters to the values of `arguments`, and evaluates its body.
    fn call(&mut self, function: Value, mut arguments: Value, caller_scope: Value) -> Value {
        let definition = cell(function).head;
        let mut scope = cell(function).tail;
        let mut parameters = nth(definition, 0);
        while !parameters.is_null() {
            let value = self.eval(cell(arguments).head, caller_scope);
            let binding = self.pair(cell(parameters).head, value);
            scope = self.pair(binding, scope);
            parameters = cell(parameters).tail;
            arguments = cell(arguments).tail;
        }
        let body = nth(definition, 1);
        self.eval(body, scope)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // The program allocates far more than this limit, so it ends only if garbage is collected.
    let arena = Arena::new(&Config::new().with(&COMMIT_LIMIT, 4 << 20)?);
    let pool = Pool::<Ams<Cell>>::new(&arena, &Config::new())?;
    let _thread = pool.register_thread(Stack::Scanned)?;
    // SAFETY: this is the only thread, it is registered, and it commits only cells.
    let point = unsafe { pool.object_point(RankBuffer(Rank::Exact)) }?;
    let mut interpreter = Interpreter { point };

    // Symbols point into the text, so it is never freed.
    let text = PROGRAM.replace('(', " ( ").replace(')', " ) ").leak();
    let expressions = interpreter.read_list(&mut text.split_whitespace());
    let answer = interpreter.eval_number(nth(expressions, 0), null_mut());

    let collections = pool.collections().count;
    println!("{answer}, after {collections} collections");
    assert_eq!(answer, 46_368);
    assert!(collections > 10);
    Ok(())
}

#[test]
fn the_example_runs() {
    main().unwrap();
}
