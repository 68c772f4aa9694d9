//! Service files: `~/.pg_service.conf`, then the system's `pg_service.conf`.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::dsn::Pairs;

const DEBIAN_SYSTEM_FOLDER: &str = "/etc/postgresql-common";

/// The settings of a service, from the first file that defines it. A file or a line that cannot be read is
/// an error, since it may be the one that asks for TLS.
pub fn find(
    name: &str,
    home: Option<&Path>,
    environment: &dyn Fn(&str) -> Option<OsString>,
) -> Result<Pairs> {
    let user_file = match environment("PGSERVICEFILE") {
        Some(path) => Some(PathBuf::from(path)),
        None => home.map(|home| home.join(".pg_service.conf")).filter(|path| path.exists()),
    };
    let system_folder = PathBuf::from(environment("PGSYSCONFDIR").unwrap_or(DEBIAN_SYSTEM_FOLDER.into()));
    let system_file = Some(system_folder.join("pg_service.conf")).filter(|path| path.exists());
    for path in user_file.into_iter().chain(system_file) {
        let read = || section(&fs::read(&path)?, name);
        if let Some(pairs) =
            read().with_context(|| format!("could not read the service file {}", path.display()))?
        {
            return Ok(pairs);
        }
    }
    bail!("no service file defines \"{name}\"")
}

fn section(file: &[u8], name: &str) -> Result<Option<Pairs>> {
    let header = format!("[{name}]");
    let lines = (1..).zip(file.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii));
    let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with(b"#"));
    if !lines.any(|(_, line)| line.starts_with(header.as_bytes())) {
        return Ok(None);
    }
    let mut pairs = Pairs::new();
    for (number, line) in lines.take_while(|(_, line)| !line.starts_with(b"[")) {
        let pair = str::from_utf8(line).ok().and_then(|line| line.split_once('='));
        let (key, value) = pair.with_context(|| format!("line {number} is not keyword=value"))?;
        ensure!(key.trim() != "service", "line {number} names another service");
        pairs.push((key.trim().into(), value.trim().into()));
    }
    Ok(Some(pairs))
}
