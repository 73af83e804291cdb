//! Record data in wire form and as text.

use hickory_proto::rr::Record as TheirRecord;
use hickory_proto::serialize::binary::BinDecodable;
use wetink_wire::Rtype;
use wetink_wire::rdata::{self, RdataError};

use crate::{record, samples};

#[test]
fn the_samples_have_every_type_that_has_data_of_its_own() {
    let missing: Vec<_> = (0..=u16::MAX)
        .map(Rtype)
        .filter(|rtype| !rtype.is_meta() && !rtype.to_string().starts_with("TYPE"))
        .filter(|&rtype| samples().iter().all(|sample| sample.rtype != rtype))
        .collect();
    assert_eq!(
        missing,
        [Rtype::MD, Rtype::MF, Rtype::UINFO, Rtype::UID, Rtype::GID, Rtype::UNSPEC]
    );
}

#[test]
fn only_types_without_a_text_form_are_shown_in_the_generic_form() {
    let generic = samples().iter().filter(|sample| sample.text().contains(r"\#"));
    let types: Vec<_> = generic.map(|sample| sample.rtype.to_string()).collect();
    assert_eq!(types, ["NULL", "ATMA", "A6", "TYPE65280", "TYPE65281", "NXT", "APL"]);
}

#[test]
fn hickory_decodes_the_octets_to_what_the_text_said() {
    for text in [
        "A 192.0.2.1",
        "AAAA 2001:db8::1",
        "MX 258 mail.example.",
        "SOA ns.example. admin.example. 1 2 3 4 5",
        "SRV 1 2 3 sip.example.",
        "HINFO cpu os",
        "TXT hello",
        r#"CAA 128 issue "ca.example""#,
        r#"NAPTR 1 2 "s" "SIP+D2U" "" sip.example."#,
        "SSHFP 4 9 abcdef",
        "TLSA 3 1 0 abcdef",
        "CSYNC 7 3 A NS AAAA",
        "HTTPS 1 svc.example. port=8443",
    ] {
        let ours = record(text);
        let len = ours.rdata.len() as u16;
        let header =
            [&[0][..], &ours.rtype.0.to_be_bytes(), &[0, 1, 0, 0, 0, 1], &len.to_be_bytes()];
        let theirs = TheirRecord::from_bytes(&[header.concat(), ours.rdata].concat()).unwrap();
        assert_eq!(theirs.to_string(), format!(". 1 IN {text}"));
    }
}

#[test]
fn text_is_shown_in_its_usual_form() {
    for (written, shown) in [
        (r#"TXT é "a\"b" \;"#, r#"TXT "\195\169" "a\"b" ";""#),
        ("LOC 1 2 S 3 E -0.5 15", "LOC 1 2 0.000 S 3 0 0.000 E -0.50m 10m 10000m 10m"),
        ("NSEC @ CAA a TYPE2 A", "NSEC example. A NS CAA"),
        ("SVCB 1 . ohttp key3=\\000\\080 alpn=h2", r#"SVCB 1 . alpn="h2" port=80 key8"#),
        (r"A \# 4 c0 00 0 201", "A 192.0.2.1"),
        (r"LOC \# 2 0102", r"LOC \# 2 0102"),
        (r"APL \# 5 0003080101", r"APL \# 5 0003080101"),
    ] {
        assert_eq!(record(written).text(), format!("example. 1 {shown}"));
    }
}

#[test]
fn only_the_names_of_rfc_1035_types_are_compressible() {
    let ranges = |text| {
        let record = record(text);
        let ranges = rdata::compressible_names(record.rtype, &record.rdata);
        ranges.map(|range| (range.start, range.end)).collect::<Vec<_>>()
    };
    assert_eq!(ranges("SOA a. bc. 1 2 3 4 5"), [(0, 3), (3, 7)]);
    assert_eq!(ranges("MX 1 a."), [(2, 5)]);
    for text in ["A 1.97.0.0", "SRV 1 2 3 a.", "DNAME a.", "NSEC a. A", "RP a. b."] {
        assert_eq!(ranges(text), [], "{text}");
    }
}

#[test]
fn canonical_form_folds_the_listed_names_and_nothing_else() {
    for (text, canonical) in [
        ("MX 65 A.", "MX 65 a."),
        (r"KX \# 5 0041 014100", "KX 65 a."),
        (r#"NAPTR 1 1 "S" "X" "" A."#, r#"NAPTR 1 1 "S" "X" "" a."#),
        ("RRSIG A 8 1 1 1 1 1 A. QUFB", "RRSIG A 8 1 1 1 1 1 a. QUFB"),
        (r"A6 \# 4 80 014100", r"A6 \# 4 80 016100"),
        ("NSEC A. A", "NSEC A. A"),
        ("HTTPS 0 A.", "HTTPS 0 A."),
        ("HINFO A B", "HINFO A B"),
    ] {
        let mut folded = record(text);
        rdata::canonicalize(folded.rtype, &mut folded.rdata);
        assert_eq!(folded, record(canonical));
    }
}

#[test]
fn decompression_follows_pointers_and_stays_within_the_record() {
    let message = b"\x01A\0\0\x05\x01b\xc0\0\xff";
    let mut out = vec![9];
    assert_eq!(rdata::decompress(Rtype::MX, message, 3..9, &mut out), Ok(()));
    assert_eq!(out, b"\x09\0\x05\x01b\x01A\0");
    for range in [3..8, 3..10, 3..11, 3..4] {
        assert!(rdata::decompress(Rtype::MX, message, range, &mut out).is_err());
        assert_eq!(out.len(), 8);
    }
}

#[test]
fn malformed_octets_are_refused() {
    assert_eq!(rdata::validate(Rtype::A, &[1, 2, 3]), Err(RdataError::Truncated("address")));
    assert_eq!(rdata::validate(Rtype::A, &[1, 2, 3, 4, 5]), Err(RdataError::TrailingOctets));
    assert_eq!(rdata::validate(Rtype(999), &[0; 65513]), Err(RdataError::TooLong));
    for (rtype, octets) in [
        (Rtype::TXT, &b""[..]),
        (Rtype::TXT, b"\x02a"),
        (Rtype::NS, b"\xc0\0"),
        (Rtype::NSEC, b"\0\0\x02\x40\0"),
        (Rtype::NSEC, b"\0\x01\x01\x40\0\x01\x40"),
        (Rtype::SVCB, b"\0\x01\0\0\x09\0\0\0\x08\0\0"),
        (Rtype::IPSECKEY, b"\0\x04\0\x01"),
        (Rtype::APL, b"\0\x01\x08\x01\0"),
        (Rtype::NXT, b"\0\x80"),
        (Rtype::ATMA, b"\x01x"),
        (Rtype::A6, b"\x79\xff\0"),
        (Rtype::RKEY, b"\0\x01\x03\x08\x01"),
    ] {
        assert!(rdata::validate(rtype, octets).is_err(), "{rtype} {octets:?}");
    }
}

#[test]
fn a_type_bitmap_is_appended_window_by_window() {
    let mut out = vec![0];
    rdata::write_type_bitmap([Rtype::A, Rtype::A, Rtype::MX, Rtype::CAA], &mut out);
    assert_eq!(out, [0, 0, 2, 0x40, 0x01, 1, 1, 0x40]);
}
