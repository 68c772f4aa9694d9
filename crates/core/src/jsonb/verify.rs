//! Checks binary jsonb that a client made, at a fraction of the cost of parsing its text.
//!
//! The server follows jsonb's lengths blindly. So nothing passes but the very bytes that [`Tree::to_jsonb`]
//! writes for some object or array.

use super::*;
use crate::{Error, SqlState};

impl Jsonb {
    pub fn from_untrusted(bytes: &[u8]) -> Result<Self> {
        match verify_container(bytes, MAX_DEPTH) {
            Some(()) if bytes.len() <= LENGTH_MASK as usize => Ok(Self(bytes.to_vec())),
            _ => Err(Error::new(SqlState::INVALID_JSON, "the binary jsonb is malformed")),
        }
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn verify_container(bytes: &[u8], levels_left: usize) -> Option<()> {
    let levels_left = levels_left.checked_sub(1)?;
    let (header, rest) = bytes.split_first_chunk()?;
    let header = u32::from_le_bytes(*header);
    let count = (header & COUNT_MASK) as usize;
    let key_count = match header & !COUNT_MASK {
        OBJECT_FLAG => count,
        ARRAY_FLAG => 0,
        _ => return None,
    };
    let (entries, data) = rest.split_at_checked((key_count + count) * 4)?;

    let (mut offset, mut previous_key) = (0, None);
    for (index, entry) in entries.as_chunks().0.iter().copied().map(u32::from_le_bytes).enumerate() {
        let (entry_type, length) = (entry & TYPE_MASK, (entry & LENGTH_MASK) as usize);
        let has_offset = entry & HAS_OFFSET != 0;
        require(has_offset == index.is_multiple_of(OFFSET_STRIDE))?;
        let end = if has_offset { length } else { offset + length };
        let child = data.get(offset..end)?;
        let aligned = || {
            let (padding, value) = child.split_at_checked(offset.next_multiple_of(4) - offset)?;
            padding.iter().all(|byte| *byte == 0).then_some(value)
        };
        if index < key_count {
            require(entry_type == STRING_ENTRY)?;
            require(previous_key.replace(child).is_none_or(|previous| key_order(previous, child).is_lt()))?;
        }
        match entry_type {
            STRING_ENTRY => require(is_text(child))?,
            NUMBER_ENTRY => verify_number(aligned()?)?,
            CONTAINER_ENTRY => verify_container(aligned()?, levels_left)?,
            FALSE_ENTRY | TRUE_ENTRY | NULL_ENTRY => require(child.is_empty())?,
            _ => return None,
        }
        offset = end;
    }
    require(offset == data.len())
}

fn is_text(bytes: &[u8]) -> bool {
    // Without a branch for each byte, this loop is vectorized.
    let is_ascii_without_zero = bytes.iter().fold(0, |seen, byte| seen | byte | byte.wrapping_sub(1)) < 0x80;
    is_ascii_without_zero || !bytes.contains(&0) && std::str::from_utf8(bytes).is_ok()
}

fn verify_number(varlena: &[u8]) -> Option<()> {
    // The reader needs a four-byte length, then a short header or a long one.
    let has_header = matches!(varlena, [_, _, _, _, _, 0x80..=0xff]) || varlena.len() >= 8;
    require(has_header && varlena[0] & 1 == 0)?;
    numeric::checked_digits(varlena).ok()?;
    let mut rewritten = Vec::with_capacity(varlena.len());
    numeric::write(&numeric::to_text(varlena), &mut rewritten).ok()?;
    require(rewritten == varlena)
}
