//! The bare table: the store's documents under a primary key, and nothing else.

use std::path::Path;

use anyhow::{Context, Result};
use fhir_tests::Database;

/// A store's resources as they were before it stamped them, so that the floor carries no extra bytes.
const UNSTAMPED: &str = "
    SELECT resource_type, id, CASE WHEN meta = '{}' THEN resource - 'meta'
                                   ELSE jsonb_set(resource, '{meta}', meta) END
    FROM fhir.resource, LATERAL (SELECT (resource -> 'meta') - 'versionId' - 'lastUpdated') AS m (meta)";

pub struct Floor {
    pub resources: u64,
    /// As an SQL literal, since COPY takes no parameters.
    file: String,
    compression: String,
}

impl Floor {
    /// Writes a loaded store's resources to `file`: each once, with its references resolved.
    pub fn export(db: &Database, file: &Path) -> Result<Floor> {
        let file = file.to_str().context("the temporary folder's name is not UTF-8")?;
        let file: String = db.value_with("SELECT quote_literal($1::text)", &[&file]);
        let resources = db.connect().execute(&format!("COPY ({UNSTAMPED}) TO {file}"), &[])?;
        let compression = db.value(
            "SELECT CASE attcompression WHEN 'l' THEN 'lz4' WHEN 'p' THEN 'pglz' ELSE 'default' END
             FROM pg_attribute WHERE attrelid = 'fhir.resource'::regclass AND attname = 'resource'",
        );
        Ok(Floor { resources, file, compression })
    }

    pub fn create_table(&self) -> String {
        format!(
            r#"CREATE TABLE bare (
                   resource_type text COLLATE "C", id text COLLATE "C", resource jsonb COMPRESSION {},
                   PRIMARY KEY (resource_type, id))"#,
            self.compression
        )
    }

    pub fn copy(&self) -> String {
        format!("COPY bare FROM {}", self.file)
    }
}
