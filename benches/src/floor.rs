//! The bare table: the store's documents under a primary key, and nothing else.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use postgres::Client;

use crate::data;

/// A store's resources as they were before it stamped them, so that the floor carries no extra bytes.
pub const UNSTAMPED: &str = "
    SELECT resource_type, id, CASE WHEN meta = '{}' THEN resource - 'meta'
                                   ELSE jsonb_set(resource, '{meta}', meta) END
    FROM fhir.resource, LATERAL (SELECT (resource -> 'meta') - 'versionId' - 'lastUpdated') AS m (meta)";

/// The patient whose record a row of the bare table is in, or NULL.
pub const OWNER: &str = "
    CASE WHEN resource_type = 'Patient' THEN 'Patient/' || id
         ELSE coalesce(resource #>> '{subject,reference}', resource #>> '{patient,reference}') END";

/// The statement that makes the bare table, with the compression of the session's store.
pub fn table_like_store(client: &mut Client) -> Result<String> {
    let row = client.query_one(
        "SELECT CASE attcompression WHEN 'l' THEN 'lz4' WHEN 'p' THEN 'pglz' ELSE 'default' END
         FROM pg_attribute WHERE attrelid = 'fhir.resource'::regclass AND attname = 'resource'",
        &[],
    )?;
    Ok(format!(
        r#"CREATE TABLE bare (
               resource_type text COLLATE "C", id text COLLATE "C", resource jsonb COMPRESSION {},
               PRIMARY KEY (resource_type, id))"#,
        row.get::<_, &str>(0)
    ))
}

/// COPY takes no parameters.
pub fn literal(file: &Path) -> String {
    format!("'{}'", file.to_string_lossy().replace('\'', "''"))
}

/// Files on the server that fill the bare table.
pub struct Floor {
    pub resources: u64,
    pub create_table: String,
    files: Vec<PathBuf>,
}

impl Floor {
    /// Writes a loaded store's resources to `file`: each once, with its references resolved.
    pub fn export(client: &mut Client, file: PathBuf) -> Result<Floor> {
        let resources = client.execute(&format!("COPY ({UNSTAMPED}) TO {}", literal(&file)), &[])?;
        ensure!(resources > 0, "the data holds no resources");
        Ok(Floor { resources, create_table: table_like_store(client)?, files: vec![file] })
    }

    pub fn multiplied(&self, folder: &Path, times: usize) -> Result<Floor> {
        data::multiply(&self.files[0], folder, times)?;
        let files = (0..times).map(|number| folder.join(number.to_string())).collect();
        Ok(Floor { resources: self.resources * times as u64, create_table: self.create_table.clone(), files })
    }

    /// Statements for one transaction.
    pub fn copy(&self) -> String {
        self.files.iter().map(|file| format!("COPY bare FROM {};", literal(file))).collect()
    }
}
