//! Checks signatures with hickory, for tests that run without a validator.

use hickory_proto::dnssec::Verifier;
use hickory_proto::dnssec::rdata::{DNSKEY, RRSIG};
use hickory_proto::rr::Record;

use super::{Client, RecordType};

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
