//! One page of a history, as a Bundle.

use fhir_core::error::quoted;
use fhir_core::jsonb::Jsonb;
use fhir_core::params::date::Interval;
use fhir_core::params::syntax::{Prefix, malformed};
use fhir_core::query::page::Page;
use fhir_core::query::text::QueryText;
use fhir_core::query::{Handling, modifier};
use fhir_core::resource::instant_text;
use fhir_core::rest::subsetting::Subsetting;
use fhir_core::search::bundle::BundleWriter;
use fhir_core::{Error, Result};

use super::Selection;
use super::feed::{self, Change};
use crate::log::{self, snapshot};
use crate::pg::sql::Flow;
use crate::search::output::page_reader;
use crate::search::reader::SnapshotReader;
use crate::store::head::Operation;
use crate::store::read::Body;
use crate::store::{Store, old_versions};
use crate::{history, settings};

const ALWAYS: Interval = Interval { first: i128::MIN, last: i128::MAX };

#[derive(Default)]
struct Options {
    count: Option<usize>,
    since: Option<i64>,
    at: Option<Interval>,
    page: Option<Page>,
}

impl Options {
    /// Applies one parameter, and returns whether the Bundle's links must repeat it.
    fn set(&mut self, name: &str, value: &str, store: &Store) -> Result<bool> {
        let interval = |text: &str| Interval::parse(&text.replace(' ', "+"), &store.registry.time_zone);
        match name {
            _ if value.is_empty() => {}
            "_count" => {
                self.count =
                    Some(value.parse::<u32>().map_err(|_| malformed(value, "a whole number from 0 up"))?
                        as usize)
            }
            "_since" => {
                let nanoseconds = interval(value)?.first;
                self.since = self.since.max(Some(nanoseconds.div_euclid(1000) as i64));
            }
            "_at" => {
                let (prefix, text) = Prefix::strip(value);
                let (Interval { first, last }, known) =
                    (bounds(prefix, interval(text)?)?, self.at.unwrap_or(ALWAYS));
                self.at = Some(Interval { first: first.max(known.first), last: last.min(known.last) });
            }
            "_page" => self.page = Some(Page::decode(value)?),
            "_pretty" | "_summary" | "_elements" => {}
            "_sort" if value == "-_lastUpdated" || value == "none" => {}
            "_sort" => return Err(Error::unsupported("a history comes newest first")),
            "_format" if value.contains("json") => {}
            "_list" | "_format" => return Err(Error::unsupported("a history does not support it")),
            _ if settings::handling() == Handling::Lenient => {
                return modifier::check_general(name).map(|()| false);
            }
            _ => {
                return Err(Error::invalid("a history has no such parameter")
                    .suggesting(name, ["_count", "_since", "_at"]));
            }
        }
        Ok(true)
    }
}

fn bounds(prefix: Prefix, Interval { first, last }: Interval) -> Result<Interval> {
    Ok(match prefix {
        Prefix::Equal => Interval { first, last },
        Prefix::GreaterOrEqual => Interval { first, ..ALWAYS },
        Prefix::Greater | Prefix::StartsAfter => Interval { first: last + 1, ..ALWAYS },
        Prefix::LessOrEqual => Interval { last, ..ALWAYS },
        Prefix::Less | Prefix::EndsBefore => Interval { last: first - 1, ..ALWAYS },
        Prefix::Unequal | Prefix::Approximately => {
            return Err(Error::unsupported("it takes neither ne nor ap"));
        }
    })
}

/// For `_at`. A version is current from its own `lastUpdated` until the next version's, since those are the times that
/// a client can see.
fn was_current(reader: &SnapshotReader, change: &Change, period: Interval) -> Result<bool> {
    let nanoseconds = |instant: i64| i128::from(instant) * 1000;
    if period.first > period.last || nanoseconds(change.last_updated) > period.last {
        return Ok(false);
    }
    if !change.is_past || nanoseconds(change.last_updated) >= period.first {
        return Ok(true);
    }
    let (store, identity) = (reader.store, (change.resource_type, change.key));
    let Some((_, replaced_by)) = old_versions::version(store, identity, change.version)? else {
        return Ok(false);
    };
    if !reader.sees(replaced_by)? {
        return Ok(true);
    }
    let until = match old_versions::instant(store, identity, change.version + 1)? {
        // The next version has been erased.
        None => log::with_tx(store, &[replaced_by])?.pop().map(|row| row.instant),
        known => known,
    };
    Ok(until.is_none_or(|until| nanoseconds(until) > period.first))
}

/// The URL is `_history`, `Patient/_history` or `Patient/1/_history`, with its parameters.
pub fn history_bundle(store: &Store, url: &str, base_url: &str, as_of: Option<i64>) -> Result<String> {
    store.require_read()?;
    let mut query = QueryText::parse(url, base_url)?;
    let mut options = Options::default();
    for (name, value) in std::mem::take(&mut query.parameters) {
        let is_kept = options.set(&name, &value, store);
        if is_kept.map_err(|error| error.at(format_args!("parameter {}", quoted(&name))))? {
            query.parameters.push((name, value));
        }
    }
    let scope = query
        .path
        .strip_suffix("_history")
        .filter(|rest| rest.is_empty() || rest.ends_with('/'))
        .unwrap_or(&query.path);
    let after = options.page.as_ref().map(|page| page.after.clone()).unwrap_or_default();
    let selection = Selection { since: options.since, after, ..Selection::of(store, scope, base_url)? };
    let reader = page_reader(store, options.page.as_ref(), as_of)?;

    let type_name = selection.resource_type.map_or("", |code| store.type_name(code));
    let subsetting =
        Subsetting::of_list(&query.parameters, type_name, store.environment("", settings::handling()))?;
    let size = if subsetting.is_count() { 0 } else { settings::page_size(options.count) };
    let (mut changes, mut count) = (Vec::new(), 0);
    history::each(&reader, &selection, &mut |batch| {
        for change in batch {
            if options.at.map_or(Ok(true), |period| was_current(&reader, change, period))? {
                count += 1;
                changes.extend((count <= size).then(|| change.clone()));
            }
            if size > 0 && count > size {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    })?;
    let has_more = size > 0 && count > size;
    let total = (!has_more && options.page.is_none()).then_some(count as u64);

    let mut writer = BundleWriter::new(base_url);
    feed::with_documents(store, &changes, &mut |change, body| {
        let (type_name, id) = (store.type_name(change.resource_type), change.values().id());
        let whole = body.map(Body::json);
        let part = whole.map_or(Ok(None), |resource| subsetting.part(resource))?;
        writer.entry(
            type_name,
            &id,
            part.as_ref().map(Jsonb::root).or(whole),
            &interaction(change, type_name, &id),
        )
    })?;
    let own = query.to_url(base_url);
    let mut next = None;
    if let Some(last) = changes.last().filter(|_| has_more) {
        let page = Page::new(
            reader.snapshot.clone().map_or_else(|| snapshot::current(store), Ok)?,
            last.position(true),
        );
        query.turn_page(size, &page);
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
