//! One page of a patient's `$everything`.
//!
//! A resource that the patient's record refers to must appear only once across all pages. So each page lists the whole
//! record from the index, as of the first page's logical snapshot, and reads only its own documents.

use fhir_core::Result;
use fhir_core::packed::{Slot, hash};
use fhir_core::params::date;
use fhir_core::predicate::Row;
use fhir_core::query::page::Page;
use fhir_core::query::text::QueryText;
use fhir_core::query::{Search, parse_everything};
use fhir_core::rest::operation::{Arguments, located};
use fhir_core::rest::{Body, FORMAT_PARAMETERS, Failure, Name, Response};
use fhir_core::search::bundle::BundleWriter;
use fhir_core::search::check_step_size;
use fhir_core::search::include::{self, Matches};
use fhir_core::search::resolve::{Expansions, Resolver};
use fhir_core::search::sort::Hit;

use super::read::{require_current, text_of};
use crate::log::snapshot;
use crate::search::output::{SearchRun, page_reader};
use crate::search::reader::SnapshotReader;
use crate::settings;
use crate::store::{Store, old_versions, read};

/// The parts of a patient's record, in the order of the result.
#[derive(Clone, Copy)]
enum Part {
    Patient,
    Compartment,
    Referred,
}

/// A resource's sort key within the result, and its encoded [`Hit`].
type Listed = (Vec<u8>, Vec<u8>);

pub fn page(store: &Store, patient: &Name, mut arguments: Arguments) -> Result<Response, Failure> {
    let base_url = settings::base_url();
    arguments.0.retain(|(_, value)| !value.is_empty());
    let size = settings::page_size(Some(arguments.number("_count")?.unwrap_or(usize::MAX)));
    let page =
        arguments.text("_page")?.map(Page::decode).transpose().map_err(|error| located(error, "_page"))?;
    let is_option = |name: &str| !["_count", "_page"].contains(&name) && !FORMAT_PARAMETERS.contains(&name);
    let options = arguments.0.iter().filter(|(name, _)| is_option(name)).cloned().collect();
    let options = QueryText { path: String::new(), parameters: options }.to_url("");
    let reader = page_reader(store, page.as_ref(), None)?;
    let search = store.parse_with(&base_url, settings::handling(), |environment| {
        parse_everything(&patient.1, &options, environment)
    })?;
    let reader = reader.for_search(&search);
    if page.is_none() {
        require_current(store, patient)?;
    }

    let (listed, warnings) = list(&reader, &search, patient, &base_url)?;
    let start = page.map_or(0, |page| listed.partition_point(|(position, _)| *position <= page.after));
    let shown = &listed[start..listed.len().min(start + size)];
    let mut writer = BundleWriter::new(&base_url);
    let hits = Vec::from_iter(shown.iter().map(|(_, record)| Hit::read(record)));
    read::each_document(store, &hits, &mut |document| {
        reader.snapshot.as_ref().map_or(Ok(()), |_| document.check_version())?;
        writer.entry(
            document.type_name,
            document.id,
            Some(document.body.json()),
            r#""search":{"mode":"match"}"#,
        )
    })?;
    writer.warnings(&warnings);

    let mut link =
        QueryText { path: format!("{}/$everything", text_of(store, patient)), parameters: arguments.0 };
    let (own, mut next) = (link.to_url(&base_url), None);
    if let Some((last, _)) = shown.last().filter(|_| start + size < listed.len()) {
        let page =
            Page::new(reader.snapshot.clone().map_or_else(|| snapshot::current(store), Ok)?, last.clone());
        link.turn_page(size, &page);
        next = Some(link.to_url(&base_url));
    }
    let text = writer.finish("searchset", Some(listed.len() as u64), &own, next.as_deref());
    Ok(Response { body: Body::Text(text), ..Response::new(200) })
}

/// Lists the patient's whole record in order. Also returns the warnings.
fn list(
    reader: &SnapshotReader,
    search: &Search,
    patient: &Name,
    base_url: &str,
) -> Result<(Vec<Listed>, Vec<String>)> {
    let mut listed = Vec::new();
    let mut add = |part: Part, row: Row| {
        if is_shown(reader.store, search, row)? {
            let record = Hit::unsorted(row);
            let position = [&[part as u8], Hit::read(&record).sort_key, &row.version.to_be_bytes()].concat();
            listed.push((position, record));
        }
        check_step_size(listed.len())
    };
    let (mut matches, own) = (Matches::new(), (patient.0, hash::key(&patient.1)));
    SearchRun::new(reader, search, base_url)?.each_match(&mut |row| {
        let (code, key) = (row.packed().resource_type, row.packed().key());
        matches.entry(code).or_default().insert(key, row.version);
        add(if (code, key) == own { Part::Patient } else { Part::Compartment }, row)
    })?;
    let expansions = Expansions::default();
    let resolver = Resolver::new(reader, &reader.store.registry, base_url, &expansions);
    let (referred, warning) = include::collect(&search.includes, &matches, &resolver)?;
    referred.iter().try_for_each(|included| add(Part::Referred, included.row()))?;
    listed.sort_unstable();
    Ok((listed, search.warnings.iter().cloned().chain(warning).collect()))
}

/// Applies `_type` and `_since`.
fn is_shown(store: &Store, search: &Search, row: Row) -> Result<bool> {
    let (values, Some(shown)) = (row.packed(), &search.result_filter) else { return Ok(true) };
    if shown.types.as_ref().is_some_and(|types| !types.contains(&values.resource_type)) {
        return Ok(false);
    }
    let Some(since) = shown.since else { return Ok(true) };
    let last_updated = match values.values(Slot::LAST_UPDATED).find_map(date::points) {
        Some([first, _]) => Some((date::from_point(first) / 1000) as i64),
        None => old_versions::instant(store, (values.resource_type, values.key()), row.version)?,
    };
    Ok(last_updated.is_none_or(|instant| instant >= since))
}
