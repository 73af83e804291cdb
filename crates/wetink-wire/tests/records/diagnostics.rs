//! What is said about zone files that are wrong.

use std::io::{self, Read};

use wetink_wire::zonefile::{MAX_ERRORS, MAX_INCLUDE_DEPTH, MAX_WARNINGS, Severity};

use crate::{read, read_with};

#[test]
fn an_error_points_at_its_text_and_says_what_to_do() {
    for (line, offending_text, hint) in [
        ("www 300 IN", "IN", "<type>"),
        ("www AAA ::1", "AAA", "did you mean `AAAA`?"),
        ("www CNMAE a", "CNMAE", "did you mean `CNAME`?"),
        ("$ORGIN a", "$ORGIN", "did you mean `$ORIGIN`?"),
        ("  www A 192.0.2.1", "www", "remove the blanks"),
        ("# a comment", "comment", "starts with `;`"),
        ("www 192.0.2.1", "192.0.2.1", "<type>"),
        ("www 1h30 A 192.0.2.1", "1h30", "unit"),
        ("www CH TXT x", "CH", "write IN"),
        ("www ANY x", "ANY", "write IN"),
        ("www AXFR \\# 0", "AXFR", "private use"),
        ("a..b A 192.0.2.1", "a..b", "doubled dot"),
        ("www A 192.0.2.01", "192.0.2.01", "leading zeros"),
        ("www A ::1", "::1", "AAAA"),
        ("www A 192.0.2.1 x", "x", "`A <address>`"),
        ("www MX 65536 a", "65536", "`MX <preference> <host>`"),
        ("www CNAME \"a\"", "\"a\"", "remove the quotes"),
        ("www TXT \"a b", "\"a b", "close the quote"),
        ("www TXT a\\25", "a\\25", "three digits"),
        ("www TXT a )", ")", "first line"),
        ("www A6 0 ::1", "A6", "RFC 3597"),
        ("www TYPE999 \\# 3 abcd", "3", "number of octets"),
        ("www A \\# 1 00", "\\# 1 00", "valid"),
        ("www DS 1 13 2 ab cd", "ab cd", "<digest>"),
        ("www DHCID AA== AA==", "AA==", "<data>"),
        ("www DHCID AAA", "AAA", "missing or extra"),
        ("www RRSIG A 8 0 1 1 1 1 a. AA==", "AA==", "<labels>"),
        ("www LOC 91 N 0 E 0", "91", "latitude"),
        ("www NAPTR 1 1 u s \"!(a!b!\" .", "\"!(a!b!\"", "<regexp>"),
        ("www NAPTR 1 1 u s !a!\\\\1! .", "!a!\\\\1!", "<regexp>"),
        ("www HTTPS 1 . PORT=80", "PORT", "did you mean `port`?"),
        ("www HTTPS 1 . alpn=h2 alpn=h3", "alpn", "commas"),
        ("www HTTPS 1 . ipv4hint=\"192.0.2.1,x\"", "x", "four numbers"),
        ("www HTTPS 1 . mandatory=port", "mandatory=port", "<parameters>"),
        ("$INCLUDE missing", "missing", "check the path"),
        ("$GENERATE 2-1 a TXT x", "2-1", "<start>-<stop>"),
        ("$GENERATE 0-2147483647 a TXT x", "0-2147483647", "smaller range"),
        ("$GENERATE 256-999 a A 192.0.2.$", "192.0.2.$", "up to 255"),
        ("$GENERATE 1-2 ${0,1,q} TXT x", "${0,1,q}", "base"),
    ] {
        let outcome = read(format!("a 1 TXT before\n{line}\nz TXT after\n"));
        assert_eq!(outcome.records.len(), 2, "{line}");
        let problem = outcome.only_problem();
        assert_eq!((problem.severity, problem.place.line), (Severity::Error, 2), "{line}");
        assert_eq!(&line[problem.columns.clone().unwrap()], offending_text, "{problem:?}");
        assert!(problem.hint.as_ref().unwrap().contains(hint), "{problem:?}");
    }
}

#[test]
fn an_error_is_placed_within_a_record_of_several_lines_and_after_a_byte_order_mark() {
    let problem = read("a 1 MX (\n\n  x b )").only_problem();
    assert_eq!((problem.place.line, problem.columns), (3, Some(2..3)));
    let problem = read("\u{feff}a 1 TXT (\nb TXT x\n").only_problem();
    assert_eq!((problem.place.line, problem.columns), (1, Some(8..9)));
}

#[test]
fn one_cause_makes_one_error() {
    let problem = read_with(&b"a 1 TXT x\n TXT y\nb 1 TXT z"[..], None, |_| None).only_problem();
    assert!(problem.hint.unwrap().contains("--origin"));
    assert!(read("a TXT x\nb TXT x").only_problem().hint.unwrap().contains("$TTL"));
}

#[test]
fn a_probably_missing_final_dot_is_a_warning() {
    for text in ["www.Example 1 TXT x", "a 1 CNAME b.example", "a 1 MX 1 mail.provider.com"] {
        let problem = read(text).only_problem();
        assert_eq!(problem.severity, Severity::Warning);
        assert!(problem.message.contains("no final dot"), "{problem:?}");
    }
    for text in ["a.com 1 TXT x", "a 1 CNAME com", "a 1 CNAME b.myexample", "a.ample 1 NS b.com."] {
        assert_eq!(read(text).summary.problems, [], "{text}");
    }
}

#[test]
fn utf_16_is_named_with_or_without_its_mark() {
    for text in ["\u{feff}a 1 TXT x\n", "a 1 TXT x\n"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let octets: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            assert!(read(octets).only_problem().message.contains("UTF-16"));
        }
    }
}

#[test]
fn endless_input_is_refused() {
    let message = |input: &mut dyn Read| read_with(input, None, |_| None).only_problem().message;
    assert!(message(&mut io::repeat(0)).contains("longer than"));
    assert!(message(&mut b"a (".chain(io::repeat(b'\n'))).contains("not closed"));
}

#[test]
fn a_failed_read_is_an_error_and_its_partial_line_is_no_record() {
    struct FailingReader;
    impl Read for FailingReader {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("disk on fire"))
        }
    }
    let outcome = read_with(b"a. 1 A 192.0.2.1".chain(FailingReader), None, |_| None);
    assert_eq!(outcome.records, []);
    assert!(outcome.only_problem().message.contains("disk on fire"));
}

#[test]
fn includes_cannot_loop_nest_or_multiply_without_end() {
    let include = |files: fn(&str) -> String| {
        read_with(&b"$INCLUDE x"[..], None, |name| Some(files(name))).only_problem()
    };
    assert!(include(|_| "$INCLUDE main".into()).message.contains("include itself"));
    let deep = include(|name| format!("$INCLUDE {name}x"));
    assert_eq!(deep.place.file as usize, MAX_INCLUDE_DEPTH);
    let wide =
        include(|name| format!("$INCLUDE {name}x\n").repeat(if name.len() < 7 { 10 } else { 0 }));
    assert!(wide.message.contains("100000 files"), "{wide:?}");
}

#[test]
fn too_much_generated_text_is_refused_before_any_is_made() {
    let outcome = read(format!("$GENERATE 1-1000000 a 1 TXT \"{}\"", "${0,100} ".repeat(20)));
    assert_eq!(outcome.records, []);
    assert!(outcome.only_problem().message.contains("generated octets"));
}

#[test]
fn errors_stop_the_reading_at_their_cap_and_warnings_do_not() {
    let problems = read("a 1 A x\n".repeat(500)).summary.problems;
    assert_eq!(problems.len(), MAX_ERRORS + 1);
    assert!(problems[MAX_ERRORS].message.contains("stops here"));
    let outcome = read("a 1 NS b.example\n".repeat(500));
    assert_eq!((outcome.summary.problems.len(), outcome.records.len()), (MAX_WARNINGS + 1, 500));
}
