//! Our reader, writer and printer of jsonb agree with the server's.

use fastrand::Rng;
use fhir_core::jsonb::Jsonb;
use fhir_tests::Database;
use serde_json::Value;

fn digits(random: &mut Rng) -> String {
    let length = [1, 2, 4, 5, 9, 70, 300][random.usize(..7)];
    (0..random.usize(1..=length)).map(|_| if random.bool() { '0' } else { random.digit(10) }).collect()
}

fn number(random: &mut Rng) -> String {
    let whole =
        if random.u8(..3) == 0 { "0".to_owned() } else { format!("{}{}", random.u8(1..10), digits(random)) };
    let fraction = if random.bool() { format!(".{}", digits(random)) } else { String::new() };
    let size = [5, 70, 400][random.usize(..3)];
    let exponent = format!("{}{}", ["e", "E+", "e-", "E-0"][random.usize(..4)], random.u16(..size));
    format!("{}{whole}{fraction}{}", ["", "-"][random.usize(..2)], if random.bool() { &exponent } else { "" })
}

fn characters(random: &mut Rng) -> String {
    const PIECES: [&str; 12] =
        ["a", "bc", " ", "é", "語", "😀", r"\n", r"\\", r#"\""#, r"\/", r"\u001f", r"\ud83d\ude00"];
    (0..random.usize(..7)).map(|_| PIECES[random.usize(..PIECES.len())]).collect()
}

fn json(random: &mut Rng, depth: u8) -> String {
    // Every 32nd child is listed in another way.
    let children = if random.u8(..8) == 0 { random.usize(15..70) } else { random.usize(..4) };
    let depth_below = depth.saturating_sub(if children > 4 { 2 } else { 1 });
    match random.u8(..if depth == 0 { 4 } else { 8 }) {
        0 => ["null", "true", "false"][random.usize(..3)].to_owned(),
        1 => format!("\"{}\"", characters(random)),
        2 | 3 => number(random),
        4 | 5 => format!("[{}]", Vec::from_iter((0..children).map(|_| json(random, depth_below))).join(", ")),
        _ => {
            let member = |n| format!("\"{}{n}\":{}", characters(random), json(random, depth_below));
            format!("{{{}}}", Vec::from_iter((0..children).map(member)).join(","))
        }
    }
}

#[test]
fn random_json_has_the_same_bytes_and_the_same_text() {
    let db = Database::new();
    // The cast shows the server's own bytes.
    db.execute("CREATE CAST (jsonb AS bytea) WITHOUT FUNCTION");
    let mut random = Rng::with_seed(5);
    let texts: Vec<String> = (0..3000).map(|_| json(&mut random, 3)).collect();
    let sql = "SELECT text::jsonb::bytea, text::jsonb::text FROM unnest($1::text[]) WITH ORDINALITY t (text, n) ORDER BY n";
    let rows = db.query(sql, &[&texts]);
    assert_eq!(rows.len(), texts.len());
    for (text, row) in texts.iter().zip(rows) {
        let ours = Jsonb::parse(text.as_bytes()).expect(text);
        assert_eq!(ours.as_bytes(), row.get::<_, &[u8]>(0), "{text}");
        // serde_json keeps a number's text, so this leaves out only white space.
        let [ours, theirs] = [ours.to_string().as_str(), row.get(1)]
            .map(|text: &str| serde_json::from_str::<Value>(text).unwrap());
        assert_eq!(ours, theirs, "{text}");
    }
}
