//! A Bundle, written as JSON text entry by entry.

use std::fmt::Write;

use crate::jsonb::{Json, write_string};
use crate::resource::new_id;
use crate::{Error, Result, memory};

/// The server cannot hold a value of 1 GB.
pub const MAX_BYTES: usize = 900 << 20;

/// Kept free after each resource for the short texts around the next, which would else double the whole.
const SPARE_BYTES: usize = 4 << 10;

fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_BYTES {
        return Err(
            Error::limit("the Bundle would be larger than 900 MB").with_hint("Ask for a smaller _count.")
        );
    }
    Ok(())
}

pub struct BundleWriter<'a> {
    base_url: &'a str,
    entries: String,
}

impl<'a> BundleWriter<'a> {
    pub fn new(base_url: &'a str) -> Self {
        Self { base_url: base_url.trim_end_matches('/'), entries: String::with_capacity(16 << 10) }
    }

    /// `members` is the JSON text of the entry's other members, such as `"search":{…}`.
    pub fn entry(&mut self, type_name: &str, id: &str, resource: Option<Json>, members: &str) -> Result<()> {
        let slash = if self.base_url.is_empty() { "" } else { "/" };
        self.open_entry(&format!("{}{slash}{type_name}/{id}", self.base_url));
        if let Some(resource) = resource {
            self.entries.push_str(",\"resource\":");
            let text = resource.to_text();
            check_size(self.entries.len() + text.len())?;
            memory::reserve(&mut self.entries, text.len() + SPARE_BYTES)?;
            self.entries.push_str(&text);
        }
        _ = write!(self.entries, ",{members}}}");
        check_size(self.entries.len())
    }

    pub fn warnings(&mut self, warnings: &[String]) {
        if warnings.is_empty() {
            return;
        }
        let issue =
            |text| serde_json::json!({"severity": "warning", "code": "processing", "diagnostics": text});
        let outcome = serde_json::json!({"resourceType": "OperationOutcome", "issue": Vec::from_iter(warnings.iter().map(issue))});
        self.open_entry(&format!("urn:uuid:{}", new_id()));
        _ = write!(self.entries, r#","resource":{outcome},"search":{{"mode":"outcome"}}}}"#);
    }

    fn open_entry(&mut self, full_url: &str) {
        self.entries.push_str(if self.entries.is_empty() { "{\"fullUrl\":" } else { ",{\"fullUrl\":" });
        _ = write_string(full_url, &mut self.entries);
    }

    pub fn finish(
        self,
        bundle_type: &str,
        total: Option<u64>,
        own_link: &str,
        next_link: Option<&str>,
    ) -> String {
        let mut text = String::with_capacity(512);
        _ = write!(text, r#"{{"resourceType":"Bundle","type":"{bundle_type}""#);
        if let Some(total) = total {
            _ = write!(text, r#","total":{total}"#);
        }
        text.push_str(r#","link":[{"relation":"self","url":"#);
        _ = write_string(own_link, &mut text);
        if let Some(next_link) = next_link {
            text.push_str(r#"},{"relation":"next","url":"#);
            _ = write_string(next_link, &mut text);
        }
        text.push_str("}]");
        if self.entries.is_empty() {
            return text + "}";
        }
        // In place, since the entries may take most of the memory that there is.
        text.push_str(r#","entry":["#);
        let mut whole = self.entries;
        whole.reserve_exact(text.len() + 2);
        whole.insert_str(0, &text);
        whole + "]}"
    }
}
