//! Exact unit conversion.

use bigdecimal::{BigDecimal, One};
use fhir_core::ucum::canonical;

/// The dimension of a quantity such as `1.5 g`, and its canonical value as a fraction.
fn measure(quantity: &str) -> (String, BigDecimal, BigDecimal) {
    let (value, code) = quantity.split_once(' ').unwrap();
    let unit = canonical(code).unwrap_or_else(|| panic!("{code} is not understood"));
    let value: BigDecimal = value.parse().unwrap();
    (unit.dimension.clone(), (value + &unit.offset) * &unit.numerator, unit.denominator.clone())
}

fn are_equal(left: &str, right: &str) -> bool {
    let (left, right) = (measure(left), measure(right));
    left.0 == right.0 && left.1 * right.2 == right.1 * left.2
}

fn atoms() -> impl Iterator<Item = &'static str> {
    let rows = include_str!("../definitions/ucum.tsv").lines().filter(|line| !line.starts_with('#'));
    rows.filter(|line| !line.contains("\tprefix\t")).filter_map(|line| line.split('\t').next())
}

#[test]
fn conversions_are_exact() {
    for (left, right) in [
        ("1500 mg", "1.5 g"),
        ("2 h", "120 min"),
        ("98.6 [degF]", "37 Cel"),
        ("-40 [degF]", "-40 Cel{core}"),
        ("0 Cel", "273.15 K"),
        ("37000 mCel", "37 Cel"),
        ("80 [degRe]", "100 Cel"),
        ("1 [lb_av]", "0.45359237 kg"),
        ("1 [in_i]", "2.54 cm"),
        ("3937 [ft_us]", "1200 m"),
        ("1 [gal_us]", "3.785411784 L"),
        ("120 mm[Hg]", "15.99864 kPa"),
        ("100 mg/dL", "1 g/l"),
        ("1 g%", "10 kg.m-3"),
        ("4.5 10*3/uL", "4.5 10^9/L"),
        ("60 /min", "1 Hz"),
        ("72 {beats}/min", "72 min-1"),
        ("50 %", "0.5 1"),
        ("1 a", "12 mo"),
        ("1 g/L.s", "1 g.s/L"),
        ("24 mg/(24.h)", "1 mg/h"),
        ("1 mL/min/{1.73_m2}", "60 cm+3/h"),
        ("1 /100{WBCs}", "1 %"),
        ("1000 m[IU]/mL", "1 k[iU]/L"),
        ("1 meq", "1 mmol"),
        ("60 U", "1 ukat"),
        ("1 KiBy", "8192 bit"),
        ("1 dam", "10 m"),
    ] {
        assert!(are_equal(left, right), "{left} is not {right}");
    }
    assert!(!are_equal("1500.00000000000000000000000000000001 mg", "1.5 g"));
}

#[test]
fn units_that_do_not_convert_have_different_dimensions() {
    let codes =
        ["1", "g", "m", "m2", "s", "/s", "mmol", "mg/dL", "mmol/L", "/L", "[IU]", "[arb'U]", "[CFU]", "Cel"];
    let dimensions: std::collections::HashSet<_> =
        codes.map(|code| canonical(code).unwrap().dimension.clone()).into();
    assert_eq!(dimensions.len(), codes.len());
    assert_eq!(canonical("mg/dL").unwrap().dimension, "g.m-3");
    assert_eq!(canonical("mg/g").unwrap().dimension, "1");
}

#[test]
fn only_a_factor_that_does_not_terminate_has_a_denominator() {
    for code in ["mg", "[lb_av]", "[oz_av]", "mm[Hg]", "/dL", "h/min", "/8"] {
        assert!(canonical(code).unwrap().denominator.is_one(), "{code}");
    }
    assert_eq!(canonical("/min").unwrap().denominator, BigDecimal::from(3));
}

#[test]
fn invalid_nonlinear_and_huge_codes_have_no_conversion() {
    let invalid = "mcg mmHg kh k[in_i] g/ .g g..m g//m (g g) () g{ g{{a}} {a}g g- g+-2 2-1 0 g/0 µg 1e3 (m)2";
    let nonlinear = "[pH] dB B[10.nV] Np Cel/h Cel2 g.Cel /[degF]";
    let huge = "m999999999999 10*400 Ym127 [pi]99";
    let nested = format!("{}g{}", "(".repeat(100), ")".repeat(100));
    let long = "g.".repeat(10_000) + "g";
    let listed = [invalid, nonlinear, huge].into_iter().flat_map(|codes| codes.split(' '));
    for code in listed.chain(["", " g", "g m", &nested, &long]) {
        assert_eq!(canonical(code), None, "{code}");
    }
}

#[test]
fn every_atom_in_the_table_converts() {
    assert_eq!(atoms().filter(|code| canonical(code).is_some()).count(), 294);
    assert_eq!(atoms().count(), 294);
}

#[test]
fn a_product_has_the_product_of_the_factors() {
    let atoms: Vec<_> = atoms().filter(|code| canonical(&format!("{code}2")).is_some()).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let [a, b] = [(); 2].map(|()| atoms[random.usize(..atoms.len())]);
        let [left, right, product] = [a, b, &format!("{a}.{b}")].map(|code| canonical(code).unwrap());
        assert_eq!(
            &left.numerator * &right.numerator * &product.denominator,
            &product.numerator * &left.denominator * &right.denominator
        );
        assert_eq!(canonical(&format!("{a}/{b}.{b}")), Some(left), "{a} {b}");
    }
}

#[test]
fn random_text_never_panics() {
    let pieces =
        ["m", "g", "k", "Cel", "10*", "[pi]", "[", ".", "/", "(", ")", "{", "}", "-", "+", "0", "9", "é"];
    let mut random = fastrand::Rng::with_seed(2);
    let mut code =
        || (0..random.usize(1..8)).map(|_| pieces[random.usize(..pieces.len())]).collect::<String>();
    let understood = (0..50_000).filter(|_| canonical(&code()).is_some()).count();
    assert!((1000..40_000).contains(&understood), "{understood}");
}

/// When this fails, the crate has improved and may be able to replace our table and parser.
#[test]
fn octofhir_ucum_is_still_not_exact() {
    for code in ["[ppm]", "mo", "[gal_us]", "[lb_av]", "ug"] {
        let theirs = octofhir_ucum::evaluate_owned(&octofhir_ucum::parse_expression(code).unwrap()).unwrap();
        let theirs: BigDecimal = theirs.factor.to_string().parse().unwrap();
        assert_ne!(theirs, canonical(code).unwrap().numerator, "{code}");
    }
}
