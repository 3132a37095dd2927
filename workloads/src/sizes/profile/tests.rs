//! Tests of the reader of size profiles, on tables as spreadsheets save them.

use super::*;

#[test]
fn every_way_to_save_a_table_reads_the_same() {
    let expected = Profile::parse("16,2.5,100\n4096,0.5,3\n").unwrap();
    assert_eq!(expected.rows[1], Row { size: 4096, rate: 0.5, live: 3.0 });
    for text in [
        "Größen, März\nsize,rate,live\n\n16, 2.5, 100  \n4096,0.5,3,\n,,\n",
        "Größe;Rate;Anzahl\n16;2,5;100\n4096;0,5;3\n",
        "16\t2,5\t1e2\n\"4096\"\t0.5\t3",
        "live count,size,allocation rate\n100,16,2.5\n3,4096,0.5\n",
        "# live,size,rate\n100,16,2.500\n#1,8,1\n3,4096,0.5\n####\n# The end; really",
        "16;2,500;100\n4096;0,500;3\n",
    ] {
        assert!(Profile::recognizes(text), "{text}");
        assert_eq!(Profile::parse(text).as_ref(), Ok(&expected), "{text}");
    }
}

#[test]
fn a_doubtful_row_is_named_by_its_line() {
    for text in [
        "8,1,1\n\n16,2,5,100",
        "8;1;1\n\n1.000;1;1",
        "8,1,1\n\n16,-1,1",
        "8,1,1\n\n16,1",
        "8,1,1\n\nsize,rate,live",
        "a\nb\n1x,1,1",
        "8,1,1\n\n#DIV/0!,1,1",
        "8;1;1\n\n#NV;1;1",
        "8;0,5;1\n\n16;1;1.000",
        "8\t0.5\t1\n\n16\t1\t1,000",
        "8;0.5;1\n\n16;1;1,000",
        "8,\"0,5\",\"1,000,000\"\n\n16,1,\"1,000\"",
        "8,1,1\n\n16,1,\"1,00,0\"",
        "8,1,1\n\n16,1,1 2",
        "8,1,1\n\n1e30,1,1",
    ] {
        assert_eq!(Profile::parse(text).unwrap_err().line, Some(3), "{text}");
    }
    assert_eq!(problem("8,1,1\n16,,1"), "the cell of the allocation rate is empty");
}

fn problem(text: &str) -> String {
    assert!(Profile::recognizes(text), "{text}");
    Profile::parse(text).unwrap_err().problem
}

#[test]
fn marks_between_thousands_are_read_where_the_file_leaves_no_doubt() {
    let rows = vec![
        Row { size: 8192, rate: 1400.25, live: 7000.0 },
        Row { size: 32, rate: 0.5, live: 1234567.0 },
    ];
    for text in [
        "\"8,192\",\"1,400.25\",\"7,000\"\n32,0.5,\"1,234,567\"",
        "size,rate,live\n\"8,192\",1400.25,\"7,000\"\n32,0.5,1234567",
        "\"8,192\",\"1,400.25\",\"7,000\"\n32,0.5,\"12,34,567\"",
        "\"8.192\",\"1.400,25\",\"7.000\"\n32,\"0,5\",1.234.567",
        "8.192;1.400,25;7.000\n32;0,5;1.234.567",
        "8,192;1,400.25;7,000\n32;0.5;1,234,567",
        "\"8,192\"\t1400.25\t\"7,000\"\n32\t0.5\t1234567",
        "8 192;1\u{a0}400,25;7\u{202f}000\n32;0,5;1 234 567",
        "8'192;1'400.25;7’000\n32;0.5;1'234'567",
    ] {
        assert!(Profile::recognizes(text), "{text}");
        assert_eq!(Profile::parse(text).map(|profile| profile.rows).as_ref(), Ok(&rows), "{text}");
    }
}

#[test]
fn a_decimal_comma_in_quotes_is_not_taken_for_thousands() {
    let rows = Profile::parse("8,\"0,125\",1\n16,\"2,125\",1").unwrap().rows;
    assert_eq!(rows[1].rate, 2.125);
}

#[test]
fn a_missing_column_is_named() {
    for (text, missing) in [
        ("size,rate\n8,1", "no column for the live count (`live`)"),
        ("Size;Live\n8;1", "no column for the allocation rate (`rate`)"),
        ("rate\tlive\n8\t1", "no column for the size (`size`)"),
        ("size\n8", "no column for the allocation rate (`rate`) or the live count (`live`)"),
        ("size,live,thread\n8,1,1", "no column for the allocation rate (`rate`)"),
        ("name,size,rate,peak\nnode,8,1,1", "no column for the live count (`live`)"),
        ("size,rate,live\n8,1,", "the live count is missing"),
        ("live,size,rate\n8,1", "the allocation rate is missing"),
        ("8,1\n16,1", "the live count is missing"),
    ] {
        assert!(problem(text).contains(missing), "{text}: {}", problem(text));
    }
}

#[test]
fn the_share_above_2_gib_is_given_however_small() {
    let profile = Profile::parse("2147483648,999999,6\n4294967296,1,1").unwrap();
    assert_eq!(
        profile.left_out().unwrap(),
        "a run leaves out the sizes above 2 GiB, which are 1 of its 2 rows, 0.00010% of its \
         allocations and 25% of its live bytes"
    );
    assert_eq!(Profile::parse("2147483648,1,1").unwrap().left_out(), None);
}
