//! Fuzzes the reader of unwind tables, which is private, and so out of the reach of `fuzz/`. It damages
//! a small table at random, and follows that over a made-up stack.
//!
//! For a longer search, set `WEIR_TEST_MUTATIONS` to the number of tables.

use fastrand::Rng;

use super::entry::{Entry, Tables};
use super::object::build_id_in;
use super::reader::Reader;
use super::registers::{Registers, SP};
use super::rules;

const DEFAULT_MUTATIONS: u64 = 100_000;

/// Where the functions start, as an offset from the table, and the bytes that each has.
const CODE_OFFSET: usize = 0x1000;
const FUNCTION_SIZE: usize = 16;

/// The made-up stack, and the value of most registers.
const STACK: std::ops::Range<usize> = 0x10_0000..0x10_1000;
const REGISTER: usize = 0x10_0800;

/// The part that all entries share (a CIE), with the augmentation `zPLR`, and alignment factors of
/// 1 and -8. The canonical frame address (CFA) is register 7 plus 8, and the return address,
/// register 16, is saved just below it.
const COMMON: &[u8] = b"\0\0\0\0\x01zPLR\0\x01\x78\x10\x07\x9b\0\0\0\0\x1b\x1b\x0c\x07\x08\x90\x01";

/// A function's instructions, and how far the CFA lies above [`REGISTER`] at its last byte.
struct Function {
    instructions: &'static [u8],
    frame_size: usize,
}

const FUNCTIONS: [Function; 5] = [
    // It saves a frame pointer, which then gives the CFA.
    Function { instructions: b"\x41\x0e\x10\x86\x02\x43\x0d\x06", frame_size: 16 },
    // It has an early return, after which the remembered rules hold again.
    Function {
        instructions: b"\x41\x0e\x20\x83\x02\x42\x0a\x0e\x08\xc3\x02\x01\x0b",
        frame_size: 32,
    },
    // Its CFA and two registers have expressions.
    Function {
        instructions: b"\x0f\x04\x76\x20\x23\x08\x10\x03\x02\x76\x78\x16\x0c\x03\x77\x00\x06",
        frame_size: 40,
    },
    // It has the signed operands, and the longer advances.
    Function {
        instructions: b"\x03\0\0\x12\x06\x7e\x04\0\0\0\0\x13\x7a\x11\x03\x03\x15\x0c\x7f",
        frame_size: 48,
    },
    // It has the rarer rules for registers.
    Function {
        instructions: b"\x05\x03\x02\x06\x03\x07\x01\x08\x02\x09\x04\x05\x14\x0d\x01\x2e\x10\x2d\0",
        frame_size: 8,
    },
];

/// `.eh_frame_hdr` and then `.eh_frame`. Their addresses are all relative, so it can be copied.
#[derive(Clone)]
struct Table(Vec<u8>);

impl Tables for Table {
    fn bytes_from(&self, address: usize) -> Option<&[u8]> {
        self.0.get(address.checked_sub(self.address())?..)
    }
}

fn word(value: usize) -> [u8; 4] {
    (value as u32).to_ne_bytes()
}

impl Table {
    fn new() -> Self {
        let index_size = 12 + 8 * FUNCTIONS.len();
        let mut index =
            [[1, 0x1b, 0x03, 0x3b], word(index_size - 4), word(FUNCTIONS.len())].concat();
        let mut records = [&word(COMMON.len()), COMMON].concat();
        for (number, function) in FUNCTIONS.iter().enumerate() {
            let start = CODE_OFFSET + number * FUNCTION_SIZE;
            let position = index_size + records.len();
            index.extend([word(start), word(position)].concat());

            let back_to_common = word(records.len() + 4);
            let relative_start = word(start - (position + 8));
            let fields = [back_to_common, relative_start, word(FUNCTION_SIZE)].concat();
            let extra_data = [4, 0, 0, 0, 0];
            let entry = [&fields[..], &extra_data, function.instructions].concat();
            records.extend(word(entry.len()));
            records.extend(entry);
        }
        Self([index, records].concat())
    }

    fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }

    /// The caller of the instruction that lies `offset` bytes into the code. It checks that the
    /// rules' short form, which `memo` remembers, would give the same.
    fn caller_of(&self, offset: usize) -> Option<Registers> {
        let pc = self.address() + CODE_OFFSET + offset;
        let mut frame = Registers { values: [REGISTER; _], pc, is_after_call: false };
        // An undamaged table reads none of these. They let a damaged one find a lower CFA.
        frame.values[..5].fill(REGISTER - 16);
        // Each word holds its own address, but one looks like a return to the same instruction.
        let load = |address| match address {
            _ if address == REGISTER - 8 => Some(pc),
            _ => STACK.contains(&address).then_some(address),
        };
        let entry = Entry::find(self, self.address(), pc)?;
        let row = rules::row_at(&entry, pc)?;
        let mut registers = frame;
        let caller = rules::unwind(&entry, &row, &mut registers, load).map(|()| registers);
        if let Some(plain) = row.as_plain(&entry) {
            let mut registers = frame;
            let recalled = rules::unwind_plainly(&plain, &mut registers, load).map(|()| registers);
            assert_eq!(recalled, caller, "at {offset} of {:x?}", self.0);
        }
        caller
    }
}

/// Damages bytes in one of several ways. The result is never empty.
fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    const LARGEST_NUMBERS: [&[u8]; 3] = [
        b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
        b"\x80\x80\x80\x80\x80\x80\x80\x80\x80\x7f",
        b"\x80\x80\x80\x80\x01",
    ];
    let position = rng.usize(..bytes.len());
    let replacement = match rng.u8(..16) {
        0 => return bytes.truncate(position + 1),
        1..3 => LARGEST_NUMBERS[rng.usize(..LARGEST_NUMBERS.len())].to_vec(),
        3..6 => bytes[rng.usize(..bytes.len())..].iter().copied().take(rng.usize(1..8)).collect(),
        6..9 => vec![bytes[position] ^ 1 << rng.u8(..8)],
        // Most instructions and registers have low numbers.
        9..13 => vec![rng.u8(..0x20)],
        _ => vec![rng.u8(..)],
    };
    for (byte, new) in bytes[position..].iter_mut().zip(replacement) {
        *byte = new;
    }
}

fn mutations() -> u64 {
    std::env::var("WEIR_TEST_MUTATIONS").map_or(DEFAULT_MUTATIONS, |count| count.parse().unwrap())
}

#[test]
fn the_whole_table_leads_to_each_caller() {
    let table = Table::new();
    for (number, function) in FUNCTIONS.iter().enumerate() {
        let caller = table.caller_of((number + 1) * FUNCTION_SIZE - 1).unwrap();
        assert_eq!(caller.values[SP], REGISTER + function.frame_size, "{number}");
        assert_eq!(caller.pc, caller.values[SP] - 8, "{number}");
    }
    assert_eq!(table.caller_of(FUNCTIONS.len() * FUNCTION_SIZE), None);
}

#[test]
fn no_frame_is_its_own_caller() {
    let mut table = Table::new();
    let instructions = FUNCTIONS[0].instructions;
    let start = table.0.windows(instructions.len()).position(|it| it == instructions).unwrap();
    // With register 3 as the frame pointer, the CFA is the frame's own stack pointer.
    table.0[start + instructions.len() - 1] = 3;
    assert_eq!(table.caller_of(FUNCTION_SIZE - 1), None);
}

#[test]
fn a_damaged_table_causes_no_panic_and_remembered_rules_agree() {
    let whole = Table::new();
    let mut callers = 0;
    for seed in 0..mutations() {
        let mut rng = Rng::with_seed(seed);
        let mut table = whole.clone();
        for _ in 0..rng.usize(1..6) {
            mutate(&mut table.0, &mut rng);
        }
        let offset = rng.usize(..FUNCTIONS.len() * FUNCTION_SIZE);
        callers += u64::from(table.caller_of(offset).is_some());
    }
    // The damage must be neither always fatal nor always harmless.
    assert!((10..90).contains(&(100 * callers / mutations())), "{callers}");
}

#[test]
fn damaged_notes_cause_no_panic() {
    let note = |kind, content: &[u8]| {
        [&word(4), &word(content.len()), &word(kind), b"GNU\0", content].concat()
    };
    let whole = [note(1, b"tags"), note(3, b"build id")].concat();
    assert_eq!(build_id_in(Reader(&whole)), Some(&b"build id"[..]));
    let mut rng = Rng::with_seed(1);
    for _ in 0..mutations() / 10 {
        let mut notes = whole.clone();
        mutate(&mut notes, &mut rng);
        let build_id = build_id_in(Reader(&notes)).unwrap_or_default();
        assert!(build_id.len() < notes.len());
    }
}
