//! Any bytes that people save JSON as, to UTF-8.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::rc::Rc;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE};
use flate2::bufread::GzDecoder;

use crate::Error;
use crate::limits::{GZIP_ALLOWANCE, MAX_GZIP_RATIO};

type Stream<'a> = Box<dyn Read + 'a>;

const CHUNK: usize = 64 * 1024;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// A download is sometimes gzipped twice. More layers only multiply the expansion.
const MAX_GZIP_LAYERS: usize = 2;

/// Byte-order marks stay in the text, since one can also begin each part of a joined file.
pub fn to_utf8(input: Stream<'_>) -> io::Result<Stream<'_>> {
    let packed = Rc::new(Cell::new(0));
    let mut stream: Stream = Box::new(Counted(input, packed.clone()));
    let mut layers = 0;
    loop {
        let mut head = Vec::new();
        stream.by_ref().take(4).read_to_end(&mut head)?;
        let (is_gzip, encoding) = (head.starts_with(GZIP_MAGIC), utf16_order(&head));
        stream = Box::new(Cursor::new(head).chain(stream));
        if is_gzip && layers < MAX_GZIP_LAYERS {
            layers += 1;
            let gzip = Gzip(Some(GzDecoder::new(BufReader::with_capacity(CHUNK, stream))));
            stream = Box::new(Bounded { gzip, packed: packed.clone(), unpacked: 0 });
        } else if let Some(encoding) = encoding {
            let decoder = Some(encoding.new_decoder_without_bom_handling());
            let input = BufReader::with_capacity(CHUNK, stream);
            return Ok(Box::new(Utf16 { input, decoder, decoded: Cursor::default() }));
        } else {
            return Ok(stream);
        }
    }
}

/// JSON begins with an ASCII character, so a zero byte gives away UTF-16 that has no mark.
fn utf16_order(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [_, _, 0, 0] | [0, 0, ..] => None,
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Names a format that is not read, from the first bytes that [`to_utf8`] gave.
pub fn foreign_format(head: &[u8]) -> Option<&'static str> {
    if head.get(257..262) == Some(b"ustar") {
        return Some("a tar archive");
    }
    match head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(head).trim_ascii_start() {
        [b'<', ..] => Some("XML or HTML"),
        [b'P', b'K', 3, 4, ..] => Some("a zip archive"),
        [b'B', b'Z', b'h', ..] => Some("compressed with bzip2"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Some("compressed with xz"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some("compressed with zstd"),
        [0x1f, 0x8b, ..] => Some("gzipped more than twice"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..] => {
            Some("UTF-32 or binary")
        }
        _ => None,
    }
}

/// Counts the bytes that are read.
struct Counted<'a>(Stream<'a>, Rc<Cell<u64>>);

impl Read for Counted<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).inspect(|count| self.1.update(|total| total + *count as u64))
    }
}

/// Ends a layer of gzip that has grown out of proportion to the outermost input.
struct Bounded<'a> {
    gzip: Gzip<'a>,
    packed: Rc<Cell<u64>>,
    unpacked: u64,
}

impl Read for Bounded<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.gzip.read(out)?;
        self.unpacked += count as u64;
        if self.unpacked <= GZIP_ALLOWANCE + self.packed.get() * MAX_GZIP_RATIO {
            return Ok(count);
        }
        let error =
            Error::limit(format!("the gzip data unpacks to more than {MAX_GZIP_RATIO} times its size"));
        Err(io::Error::other(error.with_hint("If the file is sound, unpack it first.")))
    }
}

/// Every member of a gzip file. Unlike flate2's own, it allows padding and line ends after a member.
struct Gzip<'a>(Option<GzDecoder<BufReader<Stream<'a>>>>);

impl Read for Gzip<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            crate::interrupt::check();
            let count = member.read(out)?;
            if count > 0 || out.is_empty() {
                return Ok(count);
            }
            let has_more = skip_padding(member.get_mut())?;
            self.0 = self.0.take().filter(|_| has_more).map(|ended| GzDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

/// Whether anything follows the padding.
fn skip_padding(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        crate::interrupt::check();
        let bytes = input.fill_buf()?;
        let padding = bytes.iter().take_while(|byte| matches!(byte, 0 | b'\n' | b'\r')).count();
        if padding == 0 {
            return Ok(!bytes.is_empty());
        }
        input.consume(padding);
    }
}

struct Utf16<'a> {
    input: BufReader<Stream<'a>>,
    /// None after the end of the input.
    decoder: Option<Decoder>,
    decoded: Cursor<Vec<u8>>,
}

impl Read for Utf16<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.decoded.read(out)?;
            let Some(decoder) = self.decoder.as_mut().filter(|_| count == 0 && !out.is_empty()) else {
                return Ok(count);
            };
            let input = self.input.fill_buf()?;
            let is_last = input.is_empty();
            let mut text = vec![0; input.len().min(CHUNK) * 2 + 16];
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(input, &mut text, is_last);
            text.truncate(written);
            match result {
                // No UTF-8 holds this byte, so the parser names the line, and the other lines survive.
                DecoderResult::Malformed(..) => text.push(0xff),
                DecoderResult::InputEmpty if is_last => self.decoder = None,
                _ => {}
            }
            self.input.consume(read);
            self.decoded = Cursor::new(text);
        }
    }
}
