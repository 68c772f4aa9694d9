use fhir_core::definitions::Definitions;
use fhir_core::import::wire;
use fhir_core::jsonb::{Jsonb, MAX_DEPTH};

use crate::read;

fn sample() -> String {
    let many: Vec<_> = (0..40).map(|n| format!(r#""k{n}":{n}"#)).collect();
    let values = r#"[0,0.00,-1.50,1e80,1e-80,12345678.9,true,false,null,"","é",[],{},[[1]]]"#;
    format!(r#"{{"resourceType":"Basic","id":"a","":{values},"many":{{{}}}}}"#, many.join(","))
}

#[test]
fn a_batch_arrives_as_it_left_and_a_cut_one_is_refused() {
    let resource = read(sample()).records.remove(0).resource;
    let batch = wire::encode(&[resource.clone(), resource.clone()]);
    let arrived = wire::decode(Definitions::r4(), &batch).unwrap();
    assert_eq!(
        (arrived.len(), &arrived[1].document, &arrived[1].origin),
        (2, &resource.document, &resource.origin)
    );
    for length in 1..batch.len() / 2 {
        assert!(wire::decode(Definitions::r4(), &batch[..length]).is_err());
    }
}

#[test]
fn untrusted_jsonb_passes_only_if_parsing_would_give_the_same_bytes() {
    let (sound, mut rng) = (Jsonb::parse(sample().as_bytes()).unwrap(), fastrand::Rng::with_seed(1));
    let mut passed = 0;
    for _ in 0..200_000 {
        let mut bytes = sound.as_bytes().to_vec();
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..10) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, 0),
                2 => bytes[at] = 0,
                3 | 4 => bytes[at] = rng.u8(..),
                _ => bytes[at] ^= 1 << rng.u8(..8),
            }
        }
        if let Ok(accepted) = Jsonb::from_untrusted(&bytes) {
            assert_eq!(Jsonb::parse(accepted.to_string().as_bytes()).unwrap().as_bytes(), bytes);
            passed += 1;
        }
    }
    assert!((1000..100_000).contains(&passed), "{passed}");
}

#[test]
fn untrusted_jsonb_has_the_same_depth_limit() {
    let deepest = Jsonb::parse(("[".repeat(MAX_DEPTH) + &"]".repeat(MAX_DEPTH)).as_bytes()).unwrap();
    assert!(Jsonb::from_untrusted(deepest.as_bytes()).is_ok());
    let (array_of_one, container_entry) = (0x4000_0001_u32, 0xd000_0000 | deepest.as_bytes().len() as u32);
    let deeper = [&array_of_one.to_le_bytes(), &container_entry.to_le_bytes(), deepest.as_bytes()].concat();
    assert!(Jsonb::from_untrusted(&deeper).is_err());
}
