//! Time for one derivation: `cargo bench -p dns-adjacent`.

use std::hint::black_box;

use criterion::Criterion;
use dns_adjacent::{Alphabet, Depth, Space};

fn main() -> Result<(), dns_adjacent::Error> {
    let mut criterion = Criterion::default().configure_from_args();
    let absolute = Space::new(b"\x07example\x03com\0")?;
    let modified = absolute.with_depth(Depth::One);
    let name = b"\x0cno-such-name\x07example\x03com\0";
    for (title, space) in [
        ("absolute", absolute),
        ("modified", modified),
        ("ldh", modified.with_alphabet(Alphabet::Ldh)),
        ("underscore", modified.with_underscore_region(Depth::Two)),
    ] {
        criterion.bench_function(&format!("{title}/predecessor"), |bencher| {
            bencher.iter(|| black_box(&space).predecessor(black_box(name)));
        });
        criterion.bench_function(&format!("{title}/successor"), |bencher| {
            bencher.iter(|| black_box(&space).successor(black_box(name)));
        });
    }
    criterion.final_summary();
    Ok(())
}
