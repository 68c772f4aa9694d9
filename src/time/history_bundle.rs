//! One page of a history, as a Bundle.

use fhir_core::error::quoted;
use fhir_core::params::date::Interval;
use fhir_core::params::syntax::malformed;
use fhir_core::query::page::Page;
use fhir_core::query::text::QueryText;
use fhir_core::resource::instant_text;
use fhir_core::search::bundle::BundleWriter;
use fhir_core::{Error, Result};

use super::feed::{self, Change};
use super::history::{self, Selection};
use super::moment;
use crate::pg::sql::Flow;
use crate::search::output::page_view;
use crate::settings;
use crate::store::Store;
use crate::store::head::Operation;
use crate::store::read::Body;

#[derive(Default)]
struct Options {
    count: Option<usize>,
    since: Option<i64>,
    page: Option<Page>,
}

impl Options {
    fn set(&mut self, name: &str, value: &str, store: &Store) -> Result<()> {
        match name {
            _ if value.is_empty() => {}
            "_count" => {
                self.count =
                    Some(value.parse::<u32>().map_err(|_| malformed(value, "a whole number from 0 up"))?
                        as usize)
            }
            "_since" => {
                let nanoseconds = Interval::parse(&value.replace(' ', "+"), &store.registry.time_zone)?.first;
                self.since = Some(nanoseconds.div_euclid(1000) as i64);
            }
            "_page" => self.page = Some(Page::decode(value)?),
            "_pretty" => {}
            "_format" if value.contains("json") => {}
            "_at" | "_list" | "_format" => return Err(Error::unsupported("a history does not support it")),
            _ => {
                return Err(
                    Error::invalid("a history has no such parameter").suggesting(name, ["_count", "_since"])
                );
            }
        }
        Ok(())
    }
}

/// The URL is `_history`, `Patient/_history` or `Patient/1/_history`, with its parameters.
pub fn history_bundle(store: &Store, url: &str, base_url: &str, as_of: Option<i64>) -> Result<String> {
    store.require_read()?;
    let mut query = QueryText::parse(url, base_url)?;
    let mut options = Options::default();
    for (name, value) in &query.parameters {
        options
            .set(name, value, store)
            .map_err(|error| error.at(format_args!("parameter {}", quoted(name))))?;
    }
    let scope = query
        .path
        .strip_suffix("_history")
        .filter(|rest| rest.is_empty() || rest.ends_with('/'))
        .unwrap_or(&query.path);
    let after = options.page.as_ref().map(|page| page.after.clone()).unwrap_or_default();
    let selection = Selection { since: options.since, after, ..Selection::of(store, scope, base_url)? };
    let view = page_view(store, options.page.as_ref(), as_of)?;

    let size = settings::page_size(options.count);
    let (mut changes, mut count) = (Vec::new(), 0);
    history::each(&view, &selection, &mut |batch| {
        count += batch.len();
        changes.extend(batch.iter().take(size - changes.len()).cloned());
        Ok(if size > 0 && count > size { Flow::Stop } else { Flow::Continue })
    })?;
    let has_more = size > 0 && count > size;
    let total = (!has_more && options.page.is_none()).then_some(count as u64);

    let mut writer = BundleWriter::new(base_url);
    feed::with_documents(store, &changes, &mut |change, body| {
        let (type_name, id) = (store.type_name(change.resource_type), change.values().id());
        writer.entry(type_name, &id, body.map(Body::json), &interaction(change, type_name, &id))
    })?;
    let own = query.to_url(base_url);
    let mut next = None;
    if let Some(last) = changes.last().filter(|_| has_more) {
        let page =
            Page::new(view.moment.clone().map_or_else(|| moment::current(store), Ok)?, last.position(true));
        query.parameters.retain(|(name, _)| name != "_page" && name != "_count");
        query
            .parameters
            .extend([("_count".to_owned(), size.to_string()), ("_page".to_owned(), page.encode())]);
        next = Some(query.to_url(base_url));
    }
    Ok(writer.finish("history", total, &own, next.as_deref()))
}

/// The request that would make this change, and its response. Types and ids need no escaping.
fn interaction(change: &Change, type_name: &str, id: &str) -> String {
    let (method, status) = match change.operation {
        Operation::Create => ("PUT", "201 Created"),
        Operation::Update => ("PUT", "200 OK"),
        Operation::Delete => ("DELETE", "204 No Content"),
    };
    let (version, instant) = (change.version, instant_text(change.last_updated));
    format!(
        r#""request":{{"method":"{method}","url":"{type_name}/{id}"}},"response":{{"status":"{status}","etag":"W/\"{version}\"","lastModified":"{instant}"}}"#
    )
}
