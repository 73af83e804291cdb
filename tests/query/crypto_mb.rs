//! The build that makes eight signatures at once.

use std::collections::HashSet;
use std::io::Write;

use hickory_proto::dnssec::rdata::RRSIG;
use hickory_proto::rr::Record;

use crate::support::*;

#[test]
fn a_burst_for_several_zones_is_signed_in_batches_that_validate() {
    let zones = ["one.test", "two.test", "three.test"];
    let server = Server::with_zones(&zones.map(|zone| (zone, "")));
    if !is_x86_feature_detected!("avx512ifma") {
        // The test harness hides what `eprintln!` prints, but not this.
        writeln!(std::io::stderr(), "SKIPPED: this processor has no AVX-512 IFMA").unwrap();
        return server.wait_for_log(&["made one by one"]);
    }
    server.wait_for_log(&["up to eight at once"]);
    let mut connection = Connection::open(server.address, 1);
    let mut r_values = HashSet::new();
    for size in 1..=30 {
        let questions =
            (0..size).map(|n| query(&format!("x{size}-{n}.{}.", zones[n % 3]), RecordType::A));
        let burst: Vec<u8> = questions.flat_map(|query| framed(&query.to_vec().unwrap())).collect();
        connection.write(&burst);
        for _ in 0..size {
            let reply = connection.receive();
            assert_eq!(reply.response_code, ResponseCode::NXDomain);
            let zone = reply.queries[0].name().base_name().to_string();
            assert_signed(server.client(), &zone, &reply.authorities);
            let rrsigs = reply.authorities.iter().filter_map(Record::try_borrow::<RRSIG>);
            r_values.extend(rrsigs.map(|rrsig| rrsig.data().sig()[..32].to_vec()));
        }
    }
    // Each zone also has an SOA and a denial of its wildcard.
    assert!(r_values.len() >= (1..=30).sum::<usize>() + 2 * zones.len());
}
