//! Runs a function's call frame instructions (DWARF 5, section 6.4), which give the rules that lead
//! from its registers to its caller's. Most rules are relative to the CFA, the canonical frame
//! address: the value of the stack pointer before the call.

use super::entry::Entry;
use super::memo::PlainRules;
use super::reader::Reader;
use super::registers::{COUNT, Registers, SP, without_signature};

/// How deep `DW_CFA_remember_state` may nest. Compilers use one level, and each takes stack.
const MAX_REMEMBERED: usize = 2;

/// Where a DWARF expression is: the offset of its length prefix from the start of the entry's
/// instructions. An offset keeps a rule smaller than a slice would.
#[derive(Clone, Copy)]
struct Expression(i32);

/// Where the caller's value of a register is.
#[derive(Clone, Copy)]
enum Rule {
    Unchanged,
    Undefined,
    SavedAtOffset(i32),
    IsOffset(i32),
    InRegister(u32),
    SavedAt(Expression),
    Is(Expression),
}

/// The rules at one instruction.
#[derive(Clone, Copy)]
pub(super) struct Row {
    cfa_register: usize,
    cfa_offset: isize,
    /// It takes the place of the two fields above.
    cfa_expression: Option<Expression>,
    rules: [Rule; COUNT],
}

/// Reads a word of the stack, or refuses its address.
pub(super) trait Load: Fn(usize) -> Option<usize> + Copy {}

impl<F: Fn(usize) -> Option<usize> + Copy> Load for F {}

/// Changes the registers of a frame to those of its caller, by the entry's row for that frame. `None`
/// if it has no caller, or if the entry cannot be followed.
pub(super) fn unwind(
    entry: &Entry<'_>,
    row: &Row,
    registers: &mut Registers,
    load: impl Load,
) -> Option<()> {
    let old = *registers;
    let value_of = |expression, initial| evaluate(entry, expression, &old, initial, load);
    let cfa = match row.cfa_expression {
        Some(expression) => value_of(expression, 0)?,
        None => old.values.get(row.cfa_register)?.wrapping_add_signed(row.cfa_offset),
    };
    // A caller's frame lies higher, but a signal handler may have a stack of its own.
    if cfa < old.sp() && !entry.common.is_signal_frame {
        return None;
    }
    registers.values[SP] = cfa;
    for (value, rule) in registers.values.iter_mut().zip(&row.rules) {
        *value = match *rule {
            Rule::Unchanged => continue,
            Rule::Undefined => 0,
            Rule::SavedAtOffset(offset) => load(cfa.wrapping_add_signed(offset as isize))?,
            Rule::IsOffset(offset) => cfa.wrapping_add_signed(offset as isize),
            Rule::InRegister(other) => *old.values.get(other as usize)?,
            Rule::SavedAt(expression) => load(value_of(expression, cfa)?)?,
            Rule::Is(expression) => value_of(expression, cfa)?,
        };
    }
    registers.pc = without_signature(*registers.values.get(entry.common.return_register)?);
    registers.is_after_call = !entry.common.is_signal_frame;
    is_caller(registers, old.pc, old.sp()).then_some(())
}

/// Whether these can be the registers of the caller of a frame that has this `pc` and `sp`. The
/// outermost frame returns to 0, and wrong rules can lead from a frame to itself.
fn is_caller(registers: &Registers, pc: usize, sp: usize) -> bool {
    registers.pc != 0 && (registers.pc != pc || registers.sp() != sp)
}

/// As [`unwind`], by rules that were remembered.
pub(super) fn unwind_plainly(
    rules: &PlainRules,
    registers: &mut Registers,
    load: impl Load,
) -> Option<()> {
    let base = registers.values.get(usize::from(rules.cfa_register))?;
    let cfa = base.wrapping_add_signed(rules.cfa_offset as isize);
    let old_pc = registers.pc;
    let old_sp = registers.sp();
    if cfa < old_sp {
        return None;
    }
    registers.values[SP] = cfa;
    for (value, &depth) in registers.values.iter_mut().zip(&rules.depths) {
        if depth != 0 {
            *value = load(cfa.wrapping_sub(usize::from(depth) * 8))?;
        }
    }
    registers.pc = without_signature(*registers.values.get(usize::from(rules.return_register))?);
    registers.is_after_call = true;
    is_caller(registers, old_pc, old_sp).then_some(())
}

/// Evaluates the expressions that signal frames and realigned stacks have: a register or `initial`,
/// with additions and loads after it.
fn evaluate(
    entry: &Entry<'_>,
    expression: Expression,
    registers: &Registers,
    initial: usize,
    load: impl Load,
) -> Option<usize> {
    const DEREF: u8 = 0x06;
    const PLUS_UCONST: u8 = 0x23;
    const BREG_0: u8 = 0x70;
    const BREG_31: u8 = 0x8f;

    let address = entry.instructions.as_ptr().addr().wrapping_add_signed(expression.0 as isize);
    let rest = [entry.instructions, entry.common.instructions]
        .into_iter()
        .find_map(|bytes| bytes.get(address.wrapping_sub(bytes.as_ptr().addr())..))?;
    let mut code = Reader(Reader(rest).block()?);
    let mut value = initial;
    while let Some(operation) = code.u8() {
        value = match operation {
            DEREF => load(value)?,
            PLUS_UCONST => value.wrapping_add(code.unsigned()?),
            BREG_0..=BREG_31 => {
                let base = registers.values.get(usize::from(operation - BREG_0))?;
                base.wrapping_add_signed(code.signed()?)
            }
            _ => return None,
        };
    }
    Some(value)
}

/// The rules at an address in the entry's function.
pub(super) fn row_at(entry: &Entry<'_>, address: usize) -> Option<Row> {
    const BLANK: Row =
        Row { cfa_register: SP, cfa_offset: 0, cfa_expression: None, rules: [Rule::Unchanged; _] };
    let mut initial = BLANK;
    initial.run(entry, entry.common.instructions, usize::MAX, &BLANK)?;
    let mut row = initial;
    row.run(entry, entry.instructions, address.wrapping_sub(entry.start), &initial)?;
    Some(row)
}

/// The `DW_CFA` codes. Those of the first three have an operand in their low six bits.
mod code {
    pub const ADVANCE_LOC: u8 = 0x40;
    pub const OFFSET: u8 = 0x80;
    pub const RESTORE: u8 = 0xc0;
    pub const NOP: u8 = 0x00;
    pub const ADVANCE_LOC1: u8 = 0x02;
    pub const ADVANCE_LOC2: u8 = 0x03;
    pub const ADVANCE_LOC4: u8 = 0x04;
    pub const OFFSET_EXTENDED: u8 = 0x05;
    pub const RESTORE_EXTENDED: u8 = 0x06;
    pub const UNDEFINED: u8 = 0x07;
    pub const SAME_VALUE: u8 = 0x08;
    pub const REGISTER: u8 = 0x09;
    pub const REMEMBER_STATE: u8 = 0x0a;
    pub const RESTORE_STATE: u8 = 0x0b;
    pub const DEF_CFA: u8 = 0x0c;
    pub const DEF_CFA_REGISTER: u8 = 0x0d;
    pub const DEF_CFA_OFFSET: u8 = 0x0e;
    pub const DEF_CFA_EXPRESSION: u8 = 0x0f;
    pub const EXPRESSION: u8 = 0x10;
    pub const OFFSET_EXTENDED_SF: u8 = 0x11;
    pub const DEF_CFA_SF: u8 = 0x12;
    pub const DEF_CFA_OFFSET_SF: u8 = 0x13;
    pub const VAL_OFFSET: u8 = 0x14;
    pub const VAL_OFFSET_SF: u8 = 0x15;
    pub const VAL_EXPRESSION: u8 = 0x16;
    pub const AARCH64_NEGATE_RA_STATE: u8 = 0x2d;
    pub const GNU_ARGS_SIZE: u8 = 0x2e;
}

impl Row {
    /// The same rules in their short form, if they have one.
    pub fn as_plain(&self, entry: &Entry<'_>) -> Option<PlainRules> {
        if entry.common.is_signal_frame || self.cfa_expression.is_some() {
            return None;
        }
        let mut plain = PlainRules {
            cfa_offset: self.cfa_offset.try_into().ok()?,
            cfa_register: self.cfa_register.try_into().ok()?,
            return_register: entry.common.return_register.try_into().ok()?,
            depths: [0; _],
        };
        for (depth, rule) in plain.depths.iter_mut().zip(self.rules) {
            *depth = match rule {
                Rule::Unchanged => 0,
                Rule::SavedAtOffset(offset @ ..0) if offset % 8 == 0 => {
                    (offset / -8).try_into().ok()?
                }
                _ => return None,
            };
        }
        Some(plain)
    }

    /// Runs instructions until this row holds the rules at `distance` bytes into the function.
    /// `initial` has the rules that `DW_CFA_restore` goes back to.
    fn run(
        &mut self,
        entry: &Entry<'_>,
        instructions: &[u8],
        mut distance: usize,
        initial: &Self,
    ) -> Option<()> {
        let mut input = Reader(instructions);
        let mut remembered = [None; MAX_REMEMBERED];
        let mut depth = 0;
        while let Some(operation) = input.u8() {
            let advance = match operation {
                code::ADVANCE_LOC..code::OFFSET => usize::from(operation - code::ADVANCE_LOC),
                code::ADVANCE_LOC1 => input.u8()?.into(),
                code::ADVANCE_LOC2 => input.u16()?.into(),
                code::ADVANCE_LOC4 => input.u32()? as usize,
                code::REMEMBER_STATE => {
                    *remembered.get_mut(depth)? = Some(*self);
                    depth += 1;
                    continue;
                }
                code::RESTORE_STATE => {
                    depth = depth.checked_sub(1)?;
                    *self = remembered[depth]?;
                    continue;
                }
                _ => {
                    self.change(entry, operation, &mut input, initial)?;
                    continue;
                }
            };
            match distance.checked_sub(advance.checked_mul(entry.common.code_unit)?) {
                Some(rest) => distance = rest,
                None => break,
            }
        }
        Some(())
    }

    /// Runs an instruction that changes the rule of the CFA or of a register.
    #[inline(always)]
    fn change(
        &mut self,
        entry: &Entry<'_>,
        operation: u8,
        input: &mut Reader<'_>,
        initial: &Self,
    ) -> Option<()> {
        let unit = entry.common.data_unit;
        match operation {
            // Every return address has its signature removed, so that state needs no tracking.
            code::NOP | code::AARCH64_NEGATE_RA_STATE => {}
            code::GNU_ARGS_SIZE => _ = input.unsigned()?,
            code::DEF_CFA_OFFSET => self.cfa_offset = input.unsigned()? as isize,
            code::DEF_CFA_OFFSET_SF => self.cfa_offset = input.signed()?.checked_mul(unit)?,
            code::DEF_CFA_EXPRESSION => self.cfa_expression = Some(read_expression(entry, input)?),
            code::DEF_CFA | code::DEF_CFA_SF | code::DEF_CFA_REGISTER => {
                self.cfa_register = input.unsigned()?;
                self.cfa_expression = None;
                self.cfa_offset = match operation {
                    code::DEF_CFA => input.unsigned()? as isize,
                    code::DEF_CFA_SF => input.signed()?.checked_mul(unit)?,
                    _ => self.cfa_offset,
                };
            }
            _ => self.change_register(entry, operation, input, initial)?,
        }
        Some(())
    }

    #[inline(always)]
    fn change_register(
        &mut self,
        entry: &Entry<'_>,
        operation: u8,
        input: &mut Reader<'_>,
        initial: &Self,
    ) -> Option<()> {
        let offset = |units: isize| i32::try_from(units.checked_mul(entry.common.data_unit)?).ok();
        let register = if operation >= code::OFFSET {
            usize::from(operation & 0x3f)
        } else {
            input.unsigned()?
        };
        let rule = match operation {
            code::OFFSET..code::RESTORE | code::OFFSET_EXTENDED => {
                Rule::SavedAtOffset(offset(input.unsigned()? as isize)?)
            }
            code::RESTORE.. | code::RESTORE_EXTENDED => {
                *initial.rules.get(register).unwrap_or(&Rule::Unchanged)
            }
            code::OFFSET_EXTENDED_SF => Rule::SavedAtOffset(offset(input.signed()?)?),
            code::VAL_OFFSET => Rule::IsOffset(offset(input.unsigned()? as isize)?),
            code::VAL_OFFSET_SF => Rule::IsOffset(offset(input.signed()?)?),
            code::UNDEFINED => Rule::Undefined,
            code::SAME_VALUE => Rule::Unchanged,
            code::REGISTER => Rule::InRegister(input.unsigned()?.try_into().ok()?),
            code::EXPRESSION => Rule::SavedAt(read_expression(entry, input)?),
            code::VAL_EXPRESSION => Rule::Is(read_expression(entry, input)?),
            _ => return None,
        };
        // The others are vector registers, which lead to no frame.
        if let Some(slot) = self.rules.get_mut(register) {
            *slot = rule;
        }
        Some(())
    }
}

fn read_expression(entry: &Entry<'_>, input: &mut Reader<'_>) -> Option<Expression> {
    let distance = input.0.as_ptr().addr().wrapping_sub(entry.instructions.as_ptr().addr());
    input.block()?;
    i32::try_from(distance as isize).ok().map(Expression)
}
