//! The value of `size_classes`: a short list of sizes, such as `1040+4368`.
//!
//! Every parameter's value is one `u64`. This one has a field of 16 bits for each size, which holds
//! it in units of [`MALLOC_ALIGN`]. The smallest size is in the lowest field, and unused fields are 0.

use core::fmt;

use super::units::{Bytes, parse_size, same_name};
use crate::size_class::{MALLOC_ALIGN, MAX_FITTED_CLASSES, MAX_SMALL, MIN_FITTED};

const FIELD_BITS: usize = 16;
const EMPTY_LIST: &str = "none";

/// The highest valid value, which is that of the largest sizes.
pub(super) const MAX_VALUE: u64 = {
    let largest = (MAX_SMALL / MALLOC_ALIGN) as u64;
    let mut value = 0;
    let mut count = 0;
    while count < MAX_FITTED_CLASSES as u64 {
        value = value << FIELD_BITS | (largest - count);
        count += 1;
    }
    value
};

/// The sizes in a value, smallest first.
pub(crate) fn sizes(value: u64) -> impl DoubleEndedIterator<Item = usize> {
    let fields = (0..MAX_FITTED_CLASSES).map(move |index| (value >> (index * FIELD_BITS)) as u16);
    fields.filter(|&field| field != 0).map(|field| usize::from(field) * MALLOC_ALIGN)
}

/// The value for these sizes, in any order. `None` if they are too many, if one comes twice, or if
/// no fitted class can have it.
fn pack(sizes: impl Iterator<Item = Option<usize>>) -> Option<u64> {
    let mut list = [0; MAX_FITTED_CLASSES];
    let mut count = 0;
    for size in sizes {
        let size = size?;
        let is_possible =
            (MIN_FITTED..=MAX_SMALL).contains(&size) && size.is_multiple_of(MALLOC_ALIGN);
        if !is_possible || list.contains(&size) {
            return None;
        }
        *list.get_mut(count)? = size;
        count += 1;
    }
    // Each size goes to the field of its rank.
    let list = &list[..count];
    let rank = |size| list.iter().filter(|&&other| other < size).count();
    Some(list.iter().map(|&size| ((size / MALLOC_ALIGN) as u64) << (rank(size) * FIELD_BITS)).sum())
}

/// Whether [`parse`] can give this value.
pub(super) fn is_valid(value: u64) -> bool {
    pack(sizes(value).map(Some)) == Some(value)
}

pub(super) fn parse(text: &str) -> Option<u64> {
    if same_name(text.trim(), EMPTY_LIST) {
        return Some(0);
    }
    pack(text.split('+').map(|word| usize::try_from(parse_size(word)?).ok()))
}

/// Writes a value as [`parse`] reads it.
pub(super) fn write_value(f: &mut fmt::Formatter<'_>, value: u64) -> fmt::Result {
    if value == 0 {
        return f.write_str(EMPTY_LIST);
    }
    for (index, size) in sizes(value).enumerate() {
        if index > 0 {
            f.write_str("+")?;
        }
        write!(f, "{}", Bytes(size as u64))?;
    }
    Ok(())
}

/// Says in words what [`parse`] accepts.
pub(super) fn write_rules(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    write!(
        f,
        "{EMPTY_LIST}, or up to {MAX_FITTED_CLASSES} different multiples of {MALLOC_ALIGN} from \
        {MIN_FITTED} to {}, joined by +",
        Bytes(MAX_SMALL as u64)
    )
}

#[cfg(test)]
mod tests {
    use crate::params::SIZE_CLASSES;

    #[test]
    fn a_list_is_read_in_any_order_and_shown_sorted() {
        let shown = |text| SIZE_CLASSES.kind.show(SIZE_CLASSES.parse(text).unwrap()).to_string();
        assert_eq!(shown("4368 + 144+64k+1040"), "144+1040+4368+64KiB");
        assert_eq!(shown("208"), "208");
        assert_eq!(SIZE_CLASSES.parse("65488+65504+65520+65536"), Ok(super::MAX_VALUE));
        assert_eq!(shown(" None"), "none");
    }

    #[test]
    fn a_list_that_cannot_be_size_classes_is_refused() {
        let too_many = "144+176+208+240+272";
        for text in ["", "+", "208+", "0", "128", "200", "65552", "1T", "208+208", "x", too_many] {
            assert!(SIZE_CLASSES.parse(text).is_err(), "{text}");
        }
        let unsorted = 20 | 10 << 16;
        let after_a_gap = 10 << 16;
        for value in [1, 4097, unsorted, after_a_gap, u64::MAX] {
            assert!(!SIZE_CLASSES.allows(value), "{value:#x}");
        }
    }
}
