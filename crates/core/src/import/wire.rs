//! A batch on its way from the command line to the server: each resource's origin, then its binary jsonb,
//! both after a 32-bit length. The text is thus parsed once, on the client.

use crate::definitions::Definitions;
use crate::jsonb::Jsonb;
use crate::resource::Resource;
use crate::{Error, Result, interrupt};

pub fn encode(resources: &[Resource]) -> Vec<u8> {
    let mut batch = Vec::new();
    for resource in resources {
        for part in [resource.origin.as_deref().unwrap_or_default().as_bytes(), resource.document.as_bytes()]
        {
            batch.extend((part.len() as u32).to_le_bytes());
            batch.extend_from_slice(part);
        }
    }
    batch
}

/// Trusts nothing: any role that may write can send any bytes.
pub fn decode(definitions: &'static Definitions, mut batch: &[u8]) -> Result<Vec<Resource>> {
    let malformed =
        || Error::invalid("the batch is malformed").with_hint("Use the fhir-ext of the server's version.");
    let mut resources = Vec::new();
    while !batch.is_empty() {
        interrupt::check();
        let origin = take_part(&mut batch).and_then(|part| str::from_utf8(part).ok());
        let origin = origin.filter(|origin| !origin.contains('\0')).ok_or_else(malformed)?;
        let document = Jsonb::from_untrusted(take_part(&mut batch).ok_or_else(malformed)?);
        let resource = document.and_then(|document| Resource::new(definitions, document));
        resources
            .push(Resource { origin: Some(origin.into()), ..resource.map_err(|error| error.at(origin))? });
    }
    Ok(resources)
}

fn take_part<'a>(batch: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = batch.split_first_chunk()?;
    *batch = rest;
    batch.split_off(..u32::from_le_bytes(*length) as usize)
}
