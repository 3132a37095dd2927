//! Writing [`Statistics`] as text, as JSON and for Prometheus. A figure has the same name in all three.

use core::fmt::{Formatter, Result};

use super::Statistics;
use crate::heap::breakdown::{Breakdown, ClassRow};

/// A number of bytes.
struct Figure {
    name: &'static str,
    meaning: &'static str,
    size: usize,
}

fn figure(name: &'static str, size: usize, meaning: &'static str) -> Figure {
    Figure { name, meaning, size }
}

/// The figures that add up to the total.
fn parts(parts: &Breakdown) -> [Figure; 7] {
    [
        figure("live", parts.live, "Blocks that the program has not freed"),
        figure("rounding", parts.rounding, "What size classes add to them, as estimated"),
        figure("thread_caches", parts.thread_caches, "Free blocks that threads hold"),
        figure("free_in_spans", parts.free_in_spans, "Free blocks beside live ones"),
        figure("purged_in_spans", parts.purged_in_spans, "Pages among those that are given back"),
        figure("spare", parts.spare, "Free memory that is kept for reuse"),
        figure("metadata", parts.metadata, "The allocator's own tables"),
    ]
}

/// The total, and the figures that are no part of that sum.
fn others(statistics: &Statistics) -> impl Iterator<Item = Figure> {
    let reading = &statistics.reading;
    let total = parts(&reading.parts).iter().map(|part| part.size).sum();
    let always = [
        figure("total", total, "All the parts of the heap"),
        figure("large", reading.large, "The part of live that has no size class"),
        figure("lazily_freed", reading.parts.lazily_freed, "The part of spare that may be taken"),
        figure("purged", reading.purged, "Beyond the total: given back, or never used"),
        figure("mapped", reading.mapped, "The heap's address space"),
    ];
    let resident = |size| figure("resident", size, "The whole process's anonymous memory");
    always.into_iter().chain(statistics.resident.map(resident))
}

/// A column of the table of size classes. Its cells are bytes.
struct Column {
    name: &'static str,
    cell: fn(&ClassRow) -> usize,
}

const COLUMNS: [Column; 4] = [
    Column { name: "live", cell: |row| row.live },
    Column { name: "rounding", cell: |row| row.rounding },
    Column { name: "thread_caches", cell: |row| row.thread_caches },
    Column { name: "free", cell: |row| row.free },
];

pub(super) fn write_text(statistics: &Statistics, out: &mut Formatter<'_>) -> Result {
    writeln!(out, "weir's heap in process {}, in bytes", statistics.process_id)?;
    let figures = parts(&statistics.reading.parts).into_iter().chain(others(statistics));
    for Figure { name, meaning, size } in figures {
        writeln!(out, "{name:<15} {size:>13}  {meaning}")?;
    }

    write!(out, "\nblock_size {:>13}", "live_blocks")?;
    for column in &COLUMNS {
        write!(out, " {:>13}", column.name)?;
    }
    writeln!(out)?;
    let is_used = |row: &ClassRow| COLUMNS.iter().any(|column| (column.cell)(row) > 0);
    for row in statistics.reading.rows().filter(is_used) {
        write!(out, "{:>10} {:>13}", row.block_size, row.live_blocks)?;
        for column in &COLUMNS {
            write!(out, " {:>13}", (column.cell)(&row))?;
        }
        writeln!(out)?;
    }
    Ok(())
}

pub(super) fn write_json(statistics: &Statistics, out: &mut Formatter<'_>) -> Result {
    let comma_before = |index: usize| if index == 0 { "" } else { "," };
    write!(out, r#"{{"process":{},"parts":{{"#, statistics.process_id)?;
    for (index, part) in parts(&statistics.reading.parts).iter().enumerate() {
        write!(out, r#"{}"{}":{}"#, comma_before(index), part.name, part.size)?;
    }
    write!(out, "}}")?;
    for Figure { name, size, .. } in others(statistics) {
        write!(out, r#","{name}":{size}"#)?;
    }

    write!(out, r#","classes":["#)?;
    for (index, row) in statistics.reading.rows().enumerate() {
        write!(out, r#"{}{{"block_size":{}"#, comma_before(index), row.block_size)?;
        write!(out, r#","live_blocks":{}"#, row.live_blocks)?;
        for column in &COLUMNS {
            write!(out, r#","{}":{}"#, column.name, (column.cell)(&row))?;
        }
        write!(out, "}}")?;
    }
    writeln!(out, "]}}")
}

pub(super) fn write_prometheus(statistics: &Statistics, out: &mut Formatter<'_>) -> Result {
    start_gauge(out, "heap", "The heap's memory, in parts that add up to the total")?;
    for Figure { name, size, .. } in parts(&statistics.reading.parts) {
        writeln!(out, r#"weir_heap_bytes{{part="{name}"}} {size}"#)?;
    }
    for Figure { name, meaning, size } in others(statistics) {
        start_gauge(out, name, meaning)?;
        writeln!(out, "weir_{name}_bytes {size}")?;
    }

    start_gauge(out, "class", "The memory of each size class")?;
    for row in statistics.reading.rows() {
        for Column { name, cell } in &COLUMNS {
            let size = row.block_size;
            writeln!(
                out,
                r#"weir_class_bytes{{block_size="{size}",part="{name}"}} {}"#,
                cell(&row)
            )?;
        }
    }
    Ok(())
}

fn start_gauge(out: &mut Formatter<'_>, name: &str, meaning: &str) -> Result {
    writeln!(out, "# HELP weir_{name}_bytes {meaning}.")?;
    writeln!(out, "# TYPE weir_{name}_bytes gauge")
}
