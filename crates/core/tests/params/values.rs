//! Dates, decimals and folded text.

use bigdecimal::BigDecimal;
use fhir_core::params::date::{self, Interval};
use fhir_core::params::{decimal, fold};
use jiff::tz::TimeZone;

#[test]
fn a_date_lasts_as_long_as_its_precision() {
    let instant = |text: &str| text.parse::<jiff::Timestamp>().unwrap().as_nanosecond();
    for (zone, text, start, end) in [
        ("UTC", "2024", "2024-01-01T00:00Z", "2025-01-01T00:00Z"),
        ("UTC", "2024-02", "2024-02-01T00:00Z", "2024-03-01T00:00Z"),
        ("UTC", "0001-01-01", "0001-01-01T00:00Z", "0001-01-02T00:00Z"),
        ("UTC", "2024-02-29T10:15", "2024-02-29T10:15Z", "2024-02-29T10:16Z"),
        ("UTC", "1969-12-31T23:59:59.50Z", "1969-12-31T23:59:59.5Z", "1969-12-31T23:59:59.51Z"),
        ("UTC", "2016-12-31T23:59:60Z", "2016-12-31T23:59:59Z", "2017-01-01T00:00Z"),
        (
            "UTC",
            "2020-01-01T00:00:00.1234567899Z",
            "2020-01-01T00:00:00.123456789Z",
            "2020-01-01T00:00:00.12345679Z",
        ),
        ("Asia/Tokyo", "2020-01-01T00:00:00-03:30", "2020-01-01T03:30Z", "2020-01-01T03:30:01Z"),
        ("Europe/Berlin", "2024-03-31", "2024-03-30T23:00Z", "2024-03-31T22:00Z"),
        ("Europe/Berlin", "2024-10-27T02:30", "2024-10-27T00:30Z", "2024-10-27T00:31Z"),
        ("America/Sao_Paulo", "2018-11-04", "2018-11-04T03:00Z", "2018-11-05T02:00Z"),
    ] {
        let expected = Interval { first: instant(start), last: instant(end) - 1 };
        assert_eq!(Interval::parse(text, &TimeZone::get(zone).unwrap()), Ok(expected), "{text} in {zone}");
    }
    assert!(Interval::parse("9999", &TimeZone::UTC).is_ok());
}

#[test]
fn what_is_no_date_is_refused() {
    let texts = "24 0000 20240 2024-1 2024-13 2023-02-29 2024-01-01Z 2024-01-01T 2024-01-01T10 2024-01-01T24:00 2024-01-01T10:60 \
                 2024-01-01T10:00:61 2024-01-01T10:00:00. 2024-01-01T10:00+14:01 2024-01-01T10:00+0100 2024-01-01T10:00Zx ２０２４ -2024";
    for text in texts.split(' ').chain([""]) {
        assert_eq!(
            Interval::parse(text, &TimeZone::UTC).map_err(|error| error.state.0),
            Err("22023"),
            "{text}"
        );
    }
}

#[test]
fn the_points_of_dates_sort_as_time_does() {
    let instants = [-(1 << 68), -1, 0, 1, 255, 256, 1 << 68];
    assert!(instants.map(date::to_point).is_sorted_by(|a, b| a < b));
    assert_eq!(instants.map(|instant| date::from_point(&date::to_point(instant))), instants);
}

#[test]
fn sortable_bytes_order_as_the_numbers_do() {
    let mut random = fastrand::Rng::with_seed(3);
    let number = |_| {
        let digits: String =
            (0..random.usize(1..7)).map(|_| ['0', '0', '1', '5', '9'][random.usize(..5)]).collect();
        let exponent = if random.u8(..5) == 0 { random.i32(-900..900) } else { random.i32(-10..10) };
        decimal::parse(&format!("{}{digits}e{exponent}", ["", "-"][random.usize(..2)])).unwrap()
    };
    let mut numbers: Vec<BigDecimal> = (0..20_000).map(number).collect();
    numbers.sort();
    for pair in numbers.windows(2) {
        let [low, high] = [&pair[0], &pair[1]].map(decimal::sortable);
        assert_eq!(low.cmp(&high), pair[0].cmp(&pair[1]), "{pair:?}");
        assert!(decimal::BELOW_ALL < &low[..] && &high[..] < decimal::ABOVE_ALL);
        assert!(decimal::magnitude(&low) <= decimal::magnitude(&high), "{pair:?}");
    }
}

#[test]
fn a_number_has_the_precision_that_it_is_written_with() {
    for (text, half) in
        [("100", "0.5"), ("100.00", "0.005"), ("1e2", "50"), ("-5.40e-3", "0.000005"), ("1.0e 2", "5")]
    {
        assert_eq!(
            decimal::half_unit(&decimal::parse(text).unwrap()),
            half.parse::<BigDecimal>().unwrap(),
            "{text}"
        );
    }
    for text in ["", "-", "+1", ".5", "5.", "1e", "1,5", "1_0", "0x10", "NaN", "1e1.5", " 1"] {
        assert!(decimal::parse(text).is_err(), "{text}");
    }
}

#[test]
fn folding_drops_case_and_accents_and_keeps_letters() {
    let same = [
        ("MÜLLER", "muller"),
        ("Straße", "strasse"),
        ("İzmir", "izmir"),
        ("Łódź", "lodz"),
        ("ΟΔΌΣ", "οδοσ"),
        ("ﬁＡ", "fia"),
        ("Ёж", "еж"),
        ("שָׁלוֹם", "שלום"),
    ];
    let kept = ["o'neil-x_%", "が", "한", "कि"].map(|text| (text, text));
    for (text, folded) in same.into_iter().chain(kept) {
        assert_eq!(fold::without_case_or_accents(text), folded);
    }
    assert_eq!(fold::without_case("E\u{301}A"), "éa");
    assert_eq!(fold::composed("E\u{301}"), "É");
}
