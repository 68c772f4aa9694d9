//! `contains` on a Location. Each polygon of a GeoJSON attachment is packed as its rings of corners.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::Value as GeoJson;

use super::position::degrees;
use super::{ValueTest, decimal, syntax};
use crate::fhirpath::selection::Found;
use crate::packed::bytes::Writer;
use crate::packed::hash::SlotAddress;
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::resource::element::{has_content, text_member};
use crate::{Error, Result};

/// The outline, and then the holes. A corner is its longitude, its latitude and perhaps more.
type Polygon = Vec<Vec<Vec<f64>>>;

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    if found.type_name != "Attachment" {
        return Ok(());
    }
    let polygons = match text_member(found.value, "data")? {
        Some(data) => polygons(data).ok_or_else(|| Error::invalid("data: expected GeoJSON in base64"))?,
        None => Vec::new(),
    };
    for rings in &polygons {
        out.value(Tag::BOUNDARY, |out| {
            for ring in rings {
                out.number(ring.len() as _);
                ring.iter()
                    .flat_map(|corner| &corner[..2])
                    .for_each(|part| _ = out.word(part.to_bits() as i64));
            }
        });
    }
    if polygons.is_empty() && has_content(found.value) {
        out.value(Tag::PRESENT, |_| {});
    }
    Ok(())
}

/// Points and lines have no inside, and are left out.
fn polygons(data: &str) -> Option<Vec<Polygon>> {
    let bytes = STANDARD.decode(data.split_ascii_whitespace().collect::<String>()).ok()?;
    let root: GeoJson = serde_json::from_slice(&bytes).ok()?;
    let (mut polygons, mut pending) = (Vec::new(), vec![&root]);
    while let Some(object) = pending.pop() {
        let coordinates = &object["coordinates"];
        match object["type"].as_str()? {
            "FeatureCollection" => pending.extend(object["features"].as_array()?),
            "GeometryCollection" => pending.extend(object["geometries"].as_array()?),
            "Feature" => pending.extend(object.get("geometry").filter(|geometry| !geometry.is_null())),
            "Polygon" => polygons.push(polygon(coordinates)?),
            "MultiPolygon" => polygons.extend(each(coordinates, polygon)?),
            _ => {}
        }
    }
    Some(polygons)
}

fn polygon(rings: &GeoJson) -> Option<Polygon> {
    let corner = |corner: &GeoJson| each(corner, GeoJson::as_f64).filter(|parts| parts.len() >= 2);
    each(rings, |ring| each(ring, corner))
}

fn each<T>(array: &GeoJson, read: impl Fn(&GeoJson) -> Option<T>) -> Option<Vec<T>> {
    array.as_array()?.iter().map(read).collect()
}

#[derive(Serialize, Deserialize)]
pub struct Point {
    latitude: f64,
    longitude: f64,
}

impl Point {
    pub fn parse(value: &str) -> Result<Self> {
        let [latitude, longitude] = &syntax::fields(value)?[..] else {
            return Err(syntax::malformed(value, "of the form latitude|longitude"));
        };
        Ok(Self {
            latitude: degrees(&decimal::parse(latitude)?, 90.0, "latitude")?,
            longitude: degrees(&decimal::parse(longitude)?, 180.0, "longitude")?,
        })
    }
}

impl ValueTest for Point {
    /// From inside, a line due east crosses an odd number of edges. GeoJSON's edges are straight in degrees.
    fn accepts(&self, value: Value) -> bool {
        let Some(mut body) = value.read(Tag::BOUNDARY) else { return false };
        let mut is_inside = false;
        while !body.0.is_empty() {
            let count = body.number();
            let ring: Vec<_> = (0..count)
                .map(|_| [body.word(), body.word()].map(|bits| f64::from_bits(bits as u64)))
                .collect();
            for (&[x1, y1], &[x2, y2]) in ring.iter().zip(ring.iter().cycle().skip(1)) {
                is_inside ^= (y1 > self.latitude) != (y2 > self.latitude)
                    && self.longitude < x1 + (self.latitude - y1) / (y2 - y1) * (x2 - x1);
            }
        }
        is_inside
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.present(address);
    }
}
