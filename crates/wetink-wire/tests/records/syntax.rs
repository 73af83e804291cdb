//! What valid zone files mean.

use std::path::Path;

use crate::{EVERY_TYPE, read, read_with};

fn ttls(text: &str) -> Vec<u32> {
    read(text).valid().iter().map(|record| record.ttl).collect()
}

#[test]
fn the_zone_of_every_type_has_no_problems() {
    assert_eq!(read_with(EVERY_TYPE.as_bytes(), None, |_| None).summary.problems, []);
}

#[test]
fn one_record_has_many_spellings() {
    for text in [
        "a 60 IN MX 1 b\n",
        "a.example. in 1M mx 01 b.example.",
        "\u{feff}a 60 CLASS1 TYPE15 1 b\r\n",
        "\n ; é\r\n\t\na 60 MX(;)\r\n1\n\n(b));",
        "$origin .\r$Ttl 60\r\"\\097.example\" MX 1 b.example\r",
        "a 60 MX \\# 13 0001 0162 076578616d706c65 00",
    ] {
        assert_eq!(read(text).lines(), ["a.example. 60 MX 1 b.example."], "{text:?}");
    }
}

#[test]
fn a_blank_repeats_the_owner_even_after_a_new_origin() {
    let lines = read("A 1 TXT x\n$ORIGIN sub\n TXT y\n@ TXT z").lines();
    assert_eq!(
        lines,
        [r#"A.example. 1 TXT "x""#, r#"A.example. 1 TXT "y""#, r#"sub.example. 1 TXT "z""#]
    );
}

#[test]
fn quotes_hide_special_characters_and_an_escaped_line_end() {
    let outcome = read("a 1 TXT \"(;\\\n)\"x\nb TXT \\#");
    assert_eq!(outcome.places.iter().map(|place| place.line).collect::<Vec<_>>(), [1, 3]);
    assert_eq!(outcome.lines(), [r#"a.example. 1 TXT "(;\010)" "x""#, r##"b.example. 1 TXT "#""##]);
}

#[test]
fn a_missing_ttl_comes_from_the_directive_the_soa_or_the_last_record() {
    assert_eq!(ttls("$TTL 5\na 7 TXT x\nb TXT x"), [7, 5]);
    assert_eq!(ttls("@ SOA a b 1 2 3 4 5\na 7 TXT x\nb TXT x"), [5, 7, 5]);
    assert_eq!(ttls("@ 6 SOA a b 1 2 3 4 5\na TXT x\na 7 TXT x\nb TXT x"), [6, 6, 7, 7]);
    assert_eq!(ttls("a 2147483647 TXT x\nb 2147483648 TXT x"), [i32::MAX as u32, 0]);
}

#[test]
fn only_the_ttl_outlives_an_included_file() {
    let inner = " TXT 2\n$TTL 9\nb TXT 3\n$ORIGIN other.\n";
    let text = "a 1 TXT 1\n$INCLUDE \"in ner\" sub\n TXT 4\nc TXT 5";
    let outcome = read_with(text.as_bytes(), Some("example"), |_| Some(inner.into()));
    assert_eq!(outcome.summary.files, ["main", "in ner"].map(Path::new));
    let places: Vec<_> = outcome.places.iter().map(|place| (place.file, place.line)).collect();
    assert_eq!(places, [(0, 1), (1, 1), (1, 3), (0, 3), (0, 4)]);
    let expected = [
        r#"a.example. 1 TXT "1""#,
        r#"a.example. 1 TXT "2""#,
        r#"b.sub.example. 9 TXT "3""#,
        r#"a.example. 9 TXT "4""#,
        r#"c.example. 9 TXT "5""#,
    ];
    assert_eq!(outcome.lines(), expected);
}

#[test]
fn generate_steps_and_formats_its_number() {
    let text = r#"$GENERATE 26-28/2 h$ 1 TXT "${-20,3} ${0,0,o} ${0,3,x} ${0,0,X} ${0,5,n} ${0,4,N} \"$$ \$\"""#;
    let expected = [
        r#"h26.example. 1 TXT "006" "32" "01a" "1A" "a.1.0" "A.1." "$ $""#,
        r#"h28.example. 1 TXT "008" "34" "01c" "1C" "c.1.0" "C.1." "$ $""#,
    ];
    assert_eq!(read(text).lines(), expected);
}
