//! Resolves links by searching the store, with the caller's rights.

use fhir_core::Result;
use fhir_core::import::{Answer, DeferredReference, Destination, is_skippable};
use fhir_core::resource::Resource;
use fhir_core::rest::plus;

use crate::pg::transaction;
use crate::store::Store;
use crate::{search, write};

pub struct Resolver<'a>(pub &'a Store);

impl Resolver<'_> {
    fn answer(&self, text: &str) -> Result<Answer> {
        let Some(link) = DeferredReference::parse(text) else { return Ok(Answer::NoMatch) };
        if let Some(flaw) = link.flaw() {
            return Ok(Answer::Refused(flaw.into()));
        }
        let matches = match link {
            DeferredReference::Id(id) => {
                search::types_with_id(self.0, id)?.into_iter().map(|code| (code, id.into())).collect()
            }
            DeferredReference::Search { .. } => match search::find(self.0, &plus::as_either(text), 2) {
                Err(error) if is_skippable(error.state.0) => return Ok(Answer::Refused(error.message)),
                outcome => outcome?,
            },
        };
        Ok(Answer::of(matches.into_iter().map(|(code, id)| format!("{}/{id}", self.0.type_name(code)))))
    }
}

impl Destination for Resolver<'_> {
    fn resolve(&mut self, links: &[String]) -> Result<Vec<Answer>> {
        links.iter().map(|link| self.answer(link)).collect()
    }

    fn dry_run<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        transaction::rolled_back(|| work(self))
    }

    fn write_provisionally(&mut self, resources: Vec<Resource>) -> Result<()> {
        write::as_import(self.0, || write::put_all(self.0, &resources)).map(drop)
    }
}
