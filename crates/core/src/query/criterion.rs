//! One parameter of a query, before its names are looked up: the steps of its chain, and the test at the chain's
//! end.

use super::MAX_CHAIN_DEPTH;
use super::filter::Expression;
use crate::{Error, Result};

pub enum ChainStep {
    Forward { code: String, target: Option<String>, condition: Option<Expression> },
    Reverse { source: String, code: String },
}

pub struct Criterion {
    pub links: Vec<ChainStep>,
    pub code: String,
    pub modifier: Option<String>,
    /// The operator of a `_filter`.
    pub operator: Option<String>,
    /// With its escapes.
    pub value: String,
}

impl Criterion {
    pub fn parse(name: &str, value: &str) -> Result<Box<Self>> {
        let mut links = Vec::new();
        let mut rest = name;
        loop {
            check_depth(links.len())?;
            if rest == "_has" || rest.starts_with("_has:") {
                let [_, source, code, last] = rest.splitn(4, ':').collect::<Vec<_>>()[..] else {
                    return Err(Error::invalid("expected _has:Type:reference:parameter"));
                };
                links.push(ChainStep::Reverse { source: source.to_owned(), code: code.to_owned() });
                rest = last;
            } else if let Some((link, last)) = rest.split_once('.') {
                let (code, target) = with_modifier(link);
                links.push(ChainStep::Forward { code, target, condition: None });
                rest = last;
            } else {
                let (code, modifier) = with_modifier(rest);
                return Ok(Box::new(Self { links, code, modifier, operator: None, value: value.to_owned() }));
            }
        }
    }
}

pub fn check_depth(links: usize) -> Result<()> {
    if links > MAX_CHAIN_DEPTH {
        return Err(Error::limit(format!("a chain can have at most {MAX_CHAIN_DEPTH} links")));
    }
    Ok(())
}

pub fn with_modifier(name: &str) -> (String, Option<String>) {
    match name.split_once(':') {
        Some((code, modifier)) => (code.to_owned(), Some(modifier.to_owned())),
        None => (name.to_owned(), None),
    }
}
