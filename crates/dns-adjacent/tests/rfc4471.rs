//! The twenty examples of RFC 4471 §5, under `example.com`.

use dns_adjacent::{Depth, Name, Space};

fn name(relative: &str) -> Name {
    format!("{relative}.example.com").trim_start_matches('.').parse().unwrap()
}

macro_rules! examples {
    ($depth:ident $derive:ident: $($test:ident: $from:literal => $to:literal,)*) => {$(
        #[test]
        fn $test() {
            let space = Space::new(b"\x07example\x03com\0").unwrap().with_depth(Depth::$depth);
            assert_eq!(space.$derive(name($from).as_wire()), Ok(name($to)));
        }
    )*};
}

examples! { Any predecessor:
    p_of_a_typical_name: "foo" => r"\255{49}.\255{63}.\255{63}.fon\255{60}",
    p_drops_the_least_label: r"\000.foo" => "foo",
    p_drops_the_least_octet: r"foo\000" => r"\255{45}.\255{63}.\255{63}.\255{63}.foo",
    p_skips_upper_case: r"fo\[" => r"\255{49}.\255{63}.\255{63}.fo\@\255{60}",
    p_wraps_at_the_apex: "" => r"\255{49}.\255{63}.\255{63}.\255{63}",
}

examples! { Any successor:
    s_of_a_typical_name: "foo" => r"\000.foo",
    s_one_octet_short_of_the_limit: "fo{47}.o{63}.o{63}.o{63}" => r"fo{47}\000.o{63}.o{63}.o{63}",
    s_at_the_limit: "fo{48}.o{63}.o{63}.o{63}" => "fo{47}p.o{63}.o{63}.o{63}",
    s_drops_the_greatest_label: r"\255{49}.o{63}.o{63}.o{63}" => "o{62}p.o{63}.o{63}",
    s_drops_the_greatest_octets: r"fo{40}\255{8}.o{63}.o{63}.o{63}" => "fo{39}p.o{63}.o{63}.o{63}",
    s_skips_upper_case: r"fo{47}\@.o{63}.o{63}.o{63}" => r"fo{47}\[.o{63}.o{63}.o{63}",
    s_wraps_to_the_apex: r"\255{49}.\255{63}.\255{63}.\255{63}" => "",
}

examples! { One predecessor:
    modified_p_of_a_typical_name: "foo" => r"fon\255{60}",
    modified_p_strips_labels: "bar.foo" => "foo",
    modified_p_drops_the_least_octet: r"foo\000" => "foo",
    modified_p_drops_the_least_label: r"\000" => "",
    modified_p_wraps_at_the_apex: "" => r"\255{63}",
}

examples! { One successor:
    modified_s_of_a_typical_name: "foo" => r"foo\000",
    modified_s_strips_labels: "bar.foo" => r"foo\000",
    modified_s_wraps_to_the_apex: r"\255{63}" => "",
}
