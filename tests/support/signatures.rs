//! Checks signatures with hickory, for tests that run without a validator.

use hickory_proto::dnssec::Verifier;
use hickory_proto::dnssec::rdata::{DNSKEY, RRSIG};
use hickory_proto::rr::Record;

use super::{Client, Folder, RecordType, assert_contains};

/// Asserts that there are records, and that a key which `zone` publishes has signed each set.
#[track_caller]
pub fn assert_signed(client: Client, zone: &str, records: &[Record]) {
    let keys = client.ask(zone, RecordType::DNSKEY).answers;
    let keys: Vec<_> = keys.iter().filter_map(Record::try_borrow::<DNSKEY>).collect();
    let signatures: Vec<_> = records.iter().filter_map(Record::try_borrow::<RRSIG>).collect();
    assert!(!signatures.is_empty(), "no signature in {records:?}");
    for record in records.iter().filter(|record| record.record_type() != RecordType::RRSIG) {
        let name = &record.name;
        let rtype = record.record_type();
        let verifies = |signature: &RRSIG| {
            let set = || records.iter().filter(|r| r.name == *name && r.record_type() == rtype);
            keys.iter().any(|key| {
                key.data().verify_rrsig(name, record.dns_class, signature, set()).is_ok()
            })
        };
        assert!(signatures.iter().any(|found| verifies(found.data())), "not signed: {record}");
    }
}

/// Has the checkers of BIND, ldns and Knot verify a zone file.
#[track_caller]
pub fn assert_verifies(apex: &str, text: &str) {
    let folder = Folder::new();
    folder.write("signed", text);
    folder.run("dnssec-verify", &format!("-z -o {apex} signed")).success();
    folder.run("ldns-verify-zone", "signed").success();
    let report = folder.run("kzonecheck", &format!("-v --dnssec on -o {apex} signed")).success();
    assert_contains(&report, &["No semantic error found"]);
}
