//! Values on their way into the server and out of it.

use std::marker::PhantomData;

use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Datum, Oid};

use super::EPOCH_OFFSET;

/// A parameter, a result or a column of one. Instants are Unix microseconds.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null(Oid),
    Bool(bool),
    Int2(i16),
    Int4(i32),
    Int8(i64),
    Oid(Oid),
    Float8(f64),
    Instant(i64),
    /// From its start, and up to its end. `None` is unbounded.
    InstantRange(Option<i64>, Option<i64>),
    /// Days since the start of 1970.
    Date(i32),
    /// With its length header, as jsonb holds one.
    Numeric(&'a [u8]),
    Text(&'a str),
    JsonText(&'a str),
    Bytes(&'a [u8]),
    /// The bytes of a `Jsonb`.
    Jsonb(&'a [u8]),
    Stored(StoredJsonb<'a>),
    Int2s(&'a [i16]),
    Int4s(&'a [i32]),
    Int8s(&'a [i64]),
    Instants(&'a [i64]),
    Texts(&'a [&'a str]),
    ByteStrings(&'a [&'a [u8]]),
    Jsonbs(&'a [&'a [u8]]),
}

impl<'a> Value<'a> {
    pub const NO_INT4: Self = Self::Null(pg_sys::INT4OID);
    pub const NO_JSONB: Self = Self::Null(pg_sys::JSONBOID);
    pub const NO_TEXT: Self = Self::Null(pg_sys::TEXTOID);
    pub const NO_INT8: Self = Self::Null(pg_sys::INT8OID);
    pub const NO_INSTANT: Self = Self::Null(pg_sys::TIMESTAMPTZOID);

    pub fn text_or_null(text: Option<&'a str>) -> Self {
        text.map_or(Self::Null(pg_sys::TEXTOID), Self::Text)
    }

    pub(super) fn type_oid(&self) -> Oid {
        match self {
            Self::Null(oid) => *oid,
            Self::Bool(_) => pg_sys::BOOLOID,
            Self::Int2(_) => pg_sys::INT2OID,
            Self::Int4(_) => pg_sys::INT4OID,
            Self::Int8(_) => pg_sys::INT8OID,
            Self::Oid(_) => pg_sys::OIDOID,
            Self::Float8(_) => pg_sys::FLOAT8OID,
            Self::Instant(_) => pg_sys::TIMESTAMPTZOID,
            Self::InstantRange(..) => pg_sys::TSTZRANGEOID,
            Self::Date(_) => pg_sys::DATEOID,
            Self::Numeric(_) => pg_sys::NUMERICOID,
            Self::Text(_) => pg_sys::TEXTOID,
            Self::JsonText(_) => pg_sys::JSONOID,
            Self::Bytes(_) => pg_sys::BYTEAOID,
            Self::Jsonb(_) | Self::Stored(_) => pg_sys::JSONBOID,
            Self::Int2s(_) => pg_sys::INT2ARRAYOID,
            Self::Int4s(_) => pg_sys::INT4ARRAYOID,
            Self::Int8s(_) => pg_sys::INT8ARRAYOID,
            Self::Instants(_) => pg_sys::TIMESTAMPTZARRAYOID,
            Self::Texts(_) => pg_sys::TEXTARRAYOID,
            Self::ByteStrings(_) => pg_sys::BYTEAARRAYOID,
            Self::Jsonbs(_) => pg_sys::JSONBARRAYOID,
        }
    }

    /// Allocates in the current memory context. `None` is SQL's NULL.
    pub(super) fn to_datum(self) -> Option<Datum> {
        Some(match self {
            Self::Null(_) => return None,
            Self::Bool(value) => value.into(),
            Self::Int2(value) => value.into(),
            Self::Int4(value) => value.into(),
            Self::Int8(value) => value.into(),
            Self::Oid(value) => value.into(),
            Self::Float8(value) => value.to_bits().into(),
            Self::Instant(value) => server_instant(value).into(),
            Self::InstantRange(start, end) => instant_range(start, end),
            Self::Date(days) => (days - (EPOCH_OFFSET / 86_400_000_000) as i32).into(),
            Self::Numeric(number) => varlena(&number[if number[0] & 1 == 1 { 1 } else { 4 }..]),
            Self::Text(text) | Self::JsonText(text) => varlena(text.as_bytes()),
            Self::Bytes(bytes) | Self::Jsonb(bytes) => varlena(bytes),
            Self::Stored(stored) => stored.0,
            Self::Int2s(values) => {
                fixed_array(pg_sys::INT2OID, values.iter().map(|value| value.to_ne_bytes()))
            }
            Self::Int4s(values) => {
                fixed_array(pg_sys::INT4OID, values.iter().map(|value| value.to_ne_bytes()))
            }
            Self::Int8s(values) => {
                fixed_array(pg_sys::INT8OID, values.iter().map(|value| value.to_ne_bytes()))
            }
            Self::Instants(values) => fixed_array(
                pg_sys::TIMESTAMPTZOID,
                values.iter().map(|value| server_instant(*value).to_ne_bytes()),
            ),
            Self::Texts(values) => varlena_array(pg_sys::TEXTOID, values.iter().map(|text| text.as_bytes())),
            Self::ByteStrings(values) => varlena_array(pg_sys::BYTEAOID, values.iter().copied()),
            Self::Jsonbs(values) => varlena_array(pg_sys::JSONBOID, values.iter().copied()),
        })
    }
}

/// The extremes of `i64` stand for the infinities, here and in the server.
fn server_instant(unix: i64) -> i64 {
    if unix == i64::MAX { unix } else { unix.saturating_sub(EPOCH_OFFSET) }
}

/// A range is its type, the bounds that it has, and a byte of flags.
fn instant_range(start: Option<i64>, end: Option<i64>) -> Datum {
    const INCLUDES_START: u8 = 0x02;
    const HAS_NO_START: u8 = 0x08;
    const HAS_NO_END: u8 = 0x10;
    let mut bytes = pg_sys::TSTZRANGEOID.to_u32().to_ne_bytes().to_vec();
    bytes.extend(start.into_iter().chain(end).flat_map(|bound| server_instant(bound).to_ne_bytes()));
    bytes.push(start.map_or(HAS_NO_START, |_| INCLUDES_START) | end.map_or(HAS_NO_END, |_| 0));
    varlena(&bytes)
}

fn header(size: usize) -> [u8; 4] {
    ((size as u32) << 2).to_le_bytes()
}

/// A zeroed varlena with room for `size` bytes, which `fill` writes.
fn allocate(size: usize, fill: impl FnOnce(&mut [u8])) -> Datum {
    // SAFETY: palloc0 returns that many zeroed bytes, or raises an error at 1 GB, which a header can hold.
    let bytes = unsafe { std::slice::from_raw_parts_mut(pg_sys::palloc0(size + 4).cast::<u8>(), size + 4) };
    bytes[..4].copy_from_slice(&header(size + 4));
    fill(&mut bytes[4..]);
    bytes.as_mut_ptr().into()
}

pub(super) fn varlena(bytes: &[u8]) -> Datum {
    allocate(bytes.len(), |out| out.copy_from_slice(bytes))
}

/// An array of one dimension without nulls: five words, then the elements.
fn array(element_type: Oid, count: usize, size: usize, fill: impl FnOnce(&mut [u8])) -> Datum {
    let words = [u32::from(count > 0), 0, element_type.to_u32(), count as u32, 1];
    let words = &words[..if count > 0 { 5 } else { 3 }];
    allocate(words.len() * 4 + size, |out| {
        let (head, elements) = out.split_at_mut(words.len() * 4);
        head.chunks_mut(4).zip(words).for_each(|(place, word)| place.copy_from_slice(&word.to_ne_bytes()));
        fill(elements);
    })
}

fn fixed_array<const SIZE: usize>(
    element_type: Oid,
    values: impl ExactSizeIterator<Item = [u8; SIZE]>,
) -> Datum {
    array(element_type, values.len(), values.len() * SIZE, |out| {
        out.chunks_mut(SIZE).zip(values).for_each(|(place, value)| place.copy_from_slice(&value));
    })
}

fn varlena_array<'a>(element_type: Oid, values: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> Datum {
    let room = |value: &[u8]| (value.len() + 4).next_multiple_of(4);
    array(element_type, values.len(), values.clone().map(room).sum(), |mut out| {
        for value in values {
            out[..4].copy_from_slice(&header(value.len() + 4));
            out[4..4 + value.len()].copy_from_slice(value);
            out = &mut out[room(value)..];
        }
    })
}

/// The contents of a varlena, unpacked into the current memory context if need be.
///
/// # Safety
/// `datum` must be a varlena. It and the current context must outlive `'a`.
#[inline]
pub(super) unsafe fn contents<'a>(datum: Datum) -> &'a [u8] {
    // SAFETY: as the caller promises.
    unsafe {
        let stored = datum.cast_mut_ptr::<pg_sys::varlena>();
        // Most values are plain, and a call into the server costs more than reading one.
        let first = *stored.cast::<u8>();
        let is_external_or_compressed = first == 0x01 || first & 0x03 == 0x02;
        pgrx::varlena_to_byte_slice(if is_external_or_compressed {
            pg_sys::pg_detoast_datum_packed(stored)
        } else {
            stored
        })
    }
}

/// A jsonb of the server's, which can be passed on without being unpacked.
#[derive(Clone, Copy)]
pub struct StoredJsonb<'a>(Datum, PhantomData<&'a ()>);

impl<'a> StoredJsonb<'a> {
    /// Each call unpacks a compressed value again.
    pub fn bytes(self) -> &'a [u8] {
        // SAFETY: it was read from a jsonb column or argument that lives for `'a`, as does the context.
        unsafe { contents(self.0) }
    }

    pub fn json(self) -> Json<'a> {
        Json::from_bytes(self.bytes())
    }

    /// The bytes that stand for a compressed value, or for one in a TOAST table. Equal ones unpack alike.
    #[inline]
    pub(super) fn packed(self) -> Option<&'a [u8]> {
        let start = self.0.cast_mut_ptr::<u8>();
        // SAFETY: it is a varlena that lives for `'a`, and one that is stored elsewhere has its tag next.
        unsafe {
            let is_on_disk =
                *start == 0x01 && u32::from(*start.add(1)) == pg_sys::vartag_external::VARTAG_ONDISK;
            let is_packed = is_on_disk || *start & 0x03 == 0x02;
            is_packed.then(|| std::slice::from_raw_parts(start, pgrx::varsize_any(start.cast())))
        }
    }

    /// A copy that outlasts the current memory context.
    pub(super) fn unpacked(self) -> Box<[u8]> {
        // SAFETY: it is a varlena, and what the server has allocated for it is freed only after the copy.
        unsafe {
            let stored = self.0.cast_mut_ptr();
            let plain = pg_sys::pg_detoast_datum_packed(stored);
            let bytes = pgrx::varlena_to_byte_slice(plain).into();
            if plain != stored {
                pg_sys::pfree(plain.cast());
            }
            bytes
        }
    }
}

/// A jsonb in the server's memory that is freed when it is dropped, and not only with its context.
pub struct OwnedJsonb(Datum);

impl OwnedJsonb {
    /// It must be dropped before the current context goes.
    pub fn new(document: Jsonb) -> Self {
        Self(varlena(document.as_bytes()))
    }

    pub fn stored(&self) -> StoredJsonb<'_> {
        StoredJsonb(self.0, PhantomData)
    }
}

impl Drop for OwnedJsonb {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: `new` allocated it, and nothing borrows it any more.
            unsafe { pg_sys::pfree(self.0.cast_mut_ptr()) }
        }
    }
}

/// A Rust type that a column or an argument can be read as.
pub trait FromSql<'a>: Sized {
    const TYPE: Oid;

    /// # Safety
    /// `datum` must be of `TYPE`. It and the current memory context must outlive `'a`.
    unsafe fn read(datum: Datum) -> Result<Self>;

    fn null() -> Option<Self> {
        None
    }
}

/// Unix microseconds.
#[derive(Clone, Copy)]
pub struct Instant(pub i64);

macro_rules! by_value {
    ($($type:ty, $oid:ident, $convert:expr;)*) => {$(
        impl FromSql<'_> for $type {
            const TYPE: Oid = pg_sys::$oid;

            unsafe fn read(datum: Datum) -> Result<Self> {
                Ok($convert(datum.value()))
            }
        }
    )*};
}

by_value! {
    bool, BOOLOID, |word: usize| word as u8 != 0;
    i16, INT2OID, |word| word as i16;
    i32, INT4OID, |word| word as i32;
    i64, INT8OID, |word| word as i64;
    Oid, OIDOID, |word| Oid::from(word as u32);
    Instant, TIMESTAMPTZOID, |word| Instant((word as i64).saturating_add(EPOCH_OFFSET));
}

impl<'a> FromSql<'a> for &'a [u8] {
    const TYPE: Oid = pg_sys::BYTEAOID;

    unsafe fn read(datum: Datum) -> Result<Self> {
        // SAFETY: a bytea is a varlena.
        Ok(unsafe { contents(datum) })
    }
}

impl<'a> FromSql<'a> for &'a str {
    const TYPE: Oid = pg_sys::TEXTOID;

    unsafe fn read(datum: Datum) -> Result<Self> {
        // SAFETY: a text is a varlena.
        std::str::from_utf8(unsafe { contents(datum) })
            .map_err(|_| Error::new(SqlState::INVALID_ENCODING, "text is not UTF-8"))
    }
}

impl<'a> FromSql<'a> for StoredJsonb<'a> {
    const TYPE: Oid = pg_sys::JSONBOID;

    unsafe fn read(datum: Datum) -> Result<Self> {
        Ok(Self(datum, PhantomData))
    }
}

impl<'a, T: FromSql<'a>> FromSql<'a> for Option<T> {
    const TYPE: Oid = T::TYPE;

    unsafe fn read(datum: Datum) -> Result<Self> {
        // SAFETY: as the caller promises.
        unsafe { T::read(datum) }.map(Some)
    }

    fn null() -> Option<Self> {
        Some(None)
    }
}

/// One row of a query or of a trigger.
#[derive(Clone, Copy)]
pub struct Row<'a>(*mut pg_sys::TupleTableSlot, PhantomData<&'a ()>);

impl<'a> Row<'a> {
    /// # Safety
    /// The slot must hold a tuple. It and the current memory context must outlive `'a`.
    pub(super) unsafe fn new(slot: *mut pg_sys::TupleTableSlot) -> Self {
        // SAFETY: as the caller promises.
        unsafe {
            let columns = (*(*slot).tts_tupleDescriptor).natts;
            if i32::from((*slot).tts_nvalid) < columns {
                pg_sys::slot_getsomeattrs_int(slot, columns);
            }
        }
        Self(slot, PhantomData)
    }

    /// Every column, each of which must be of a type that a store's tables have.
    pub fn values(self) -> Result<Vec<Value<'a>>> {
        // SAFETY: the wrapper only borrows the slot's descriptor.
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*self.0).tts_tupleDescriptor) };
        let value = |(column, kind): (usize, Oid)| {
            let value = match kind {
                pg_sys::BOOLOID => self.get::<Option<_>>(column)?.map(Value::Bool),
                pg_sys::INT2OID => self.get::<Option<_>>(column)?.map(Value::Int2),
                pg_sys::INT4OID => self.get::<Option<_>>(column)?.map(Value::Int4),
                pg_sys::INT8OID => self.get::<Option<_>>(column)?.map(Value::Int8),
                pg_sys::TIMESTAMPTZOID => {
                    self.get::<Option<_>>(column)?.map(|Instant(at)| Value::Instant(at))
                }
                pg_sys::TEXTOID => self.get::<Option<_>>(column)?.map(Value::Text),
                pg_sys::BYTEAOID => self.get::<Option<_>>(column)?.map(Value::Bytes),
                _ => self.get::<Option<StoredJsonb>>(column)?.map(|stored| Value::Jsonb(stored.bytes())),
            };
            Ok(value.unwrap_or(Value::Null(kind)))
        };
        columns.iter().map(|attribute| attribute.atttypid).enumerate().map(value).collect()
    }

    /// The type is checked, since a store's owner can alter its tables.
    pub fn get<T: FromSql<'a>>(self, column: usize) -> Result<T> {
        let altered = || Error::new(SqlState::DAMAGED, "a table of the store has been altered");
        // SAFETY: every column was read into the slot, and `has_column` checks the position and the type.
        unsafe {
            let slot = &*self.0;
            if !has_column(slot.tts_tupleDescriptor, column, T::TYPE) {
                return Err(altered());
            }
            if *slot.tts_isnull.add(column) {
                T::null().ok_or_else(altered)
            } else {
                T::read(*slot.tts_values.add(column))
            }
        }
    }
}

/// Lends `read` a row of these values, in the current memory context.
pub fn with_row<T>(values: &[Value], read: impl FnOnce(Row) -> T) -> T {
    // SAFETY: each column is described with the type of the value that it gets, and `read` cannot keep the row.
    unsafe {
        let columns = pg_sys::CreateTemplateTupleDesc(values.len() as i32);
        for (number, value) in (1..).zip(values) {
            pg_sys::TupleDescInitEntry(columns, number, std::ptr::null(), value.type_oid(), -1, 0);
        }
        let slot = pg_sys::MakeSingleTupleTableSlot(columns, &raw const pg_sys::TTSOpsVirtual);
        for (column, datum) in values.iter().map(|value| value.to_datum()).enumerate() {
            (*slot).tts_values.add(column).write(datum.unwrap_or(Datum::null()));
            (*slot).tts_isnull.add(column).write(datum.is_none());
        }
        read(Row::new(pg_sys::ExecStoreVirtualTuple(slot)))
    }
}

/// # Safety
/// `descriptor` must be valid.
pub(super) unsafe fn has_column(descriptor: pg_sys::TupleDesc, column: usize, type_oid: Oid) -> bool {
    // SAFETY: the wrapper only borrows the descriptor.
    let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked(descriptor) };
    columns.get(column).is_some_and(|attribute| attribute.atttypid == type_oid)
}
