//! The server's temporary files, which obey `temp_tablespaces` and `temp_file_limit`.

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys;

/// Open for as long as this value lives, which must be within one call of a function.
pub struct TemporaryFile(*mut pg_sys::BufFile);

impl TemporaryFile {
    pub fn create() -> Self {
        // SAFETY: this needs only a transaction, whose resource owner then holds the file.
        Self(unsafe { pg_sys::BufFileCreateTemp(false) })
    }

    fn seek(&mut self, offset: u64) -> Result<()> {
        const SEEK_SET: i32 = 0;
        // SAFETY: the file is open. The server finds the segment of an offset counted from segment 0.
        let status = unsafe { pg_sys::BufFileSeek(self.0, 0, offset as pg_sys::off_t, SEEK_SET) };
        if status == 0 { Ok(()) } else { Err(cut_short()) }
    }

    pub fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.seek(offset)?;
        // SAFETY: the file is open, and the server only reads the slice.
        unsafe { pg_sys::BufFileWrite(self.0, bytes.as_ptr().cast_mut().cast(), bytes.len()) };
        Ok(())
    }

    pub fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.seek(offset)?;
        // SAFETY: the file is open, and the server writes no more than the slice's length.
        let count = unsafe { pg_sys::BufFileRead(self.0, bytes.as_mut_ptr().cast(), bytes.len()) };
        if count == bytes.len() { Ok(()) } else { Err(cut_short()) }
    }
}

impl Drop for TemporaryFile {
    fn drop(&mut self) {
        // Closing flushes, which can raise a second error. The aborting transaction removes the file.
        if !std::thread::panicking() {
            // SAFETY: the file is open, and nothing uses it after this.
            unsafe { pg_sys::BufFileClose(self.0) }
        }
    }
}

fn cut_short() -> Error {
    Error::new(SqlState::IO, "a temporary file is shorter than what was written to it")
}
