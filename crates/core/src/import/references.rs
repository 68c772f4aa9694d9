//! Finds and rewrites the references in a resource.

use percent_encoding::percent_decode_str;

use crate::jsonb::Tree;

#[derive(Clone, Copy, PartialEq)]
pub enum Element {
    Reference,
    AttachmentUrl,
}

/// Replaces each text for which `replace` has another. The parser has bounded the depth.
pub fn rewrite(tree: &mut Tree, replace: &mut impl FnMut(Element, &str) -> Option<String>) {
    visit(tree, false, replace);
}

fn visit(tree: &mut Tree, is_attachment: bool, replace: &mut impl FnMut(Element, &str) -> Option<String>) {
    if matches!(tree, Tree::Stored(_)) {
        tree.open();
    }
    match tree {
        Tree::Array(items) => items.iter_mut().for_each(|item| visit(item, is_attachment, replace)),
        Tree::Object(members) => {
            let mut is_attachment = is_attachment;
            for (key, value) in members.iter() {
                match key.as_ref() {
                    // The references in a stored Bundle point at its own entries.
                    "resourceType" if value.as_str() == Some("Bundle") => return,
                    "contentType" => is_attachment = true,
                    _ => {}
                }
            }
            for (key, value) in members {
                let replacement = match (key.as_ref(), value.as_str()) {
                    ("reference", Some(text)) => replace(Element::Reference, text),
                    ("url", Some(text)) if is_attachment => replace(Element::AttachmentUrl, text),
                    (_, Some(_)) => None,
                    (key, None) => {
                        visit(value, key == "attachment" || key.ends_with("Attachment"), replace);
                        None
                    }
                };
                if let Some(text) = replacement {
                    *value = text.into();
                }
            }
        }
        _ => {}
    }
}

/// A reference that only the store can resolve.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeferredReference<'a> {
    /// The id after `urn:uuid:`.
    Id(&'a str),
    Search {
        resource_type: &'a str,
        parameters: &'a str,
    },
}

impl<'a> DeferredReference<'a> {
    pub fn parse(reference: &'a str) -> Option<Self> {
        if let Some(id) = reference.strip_prefix("urn:uuid:") {
            return Some(Self::Id(id));
        }
        let name_length = reference.bytes().take_while(u8::is_ascii_alphabetic).count();
        let (resource_type, rest) = reference.split_at(name_length);
        let parameters = rest.strip_prefix('?')?;
        resource_type.starts_with(char::is_uppercase).then_some(Self::Search { resource_type, parameters })
    }

    /// Why the reference must not be searched for, if so. A search ignores an empty parameter and obeys `_count`,
    /// and either could leave an unrelated resource as the only match.
    pub fn flaw(self) -> Option<&'static str> {
        if matches!(self, Self::Id(_)) {
            return None;
        }
        let mut parameters = self.parameters().peekable();
        if parameters.peek().is_none() {
            return Some("it has no search parameter");
        }
        parameters.find_map(|(name, value)| match name.split(':').next() {
            _ if value.is_empty() => Some("a search parameter has no value"),
            Some("_count" | "_sort" | "_include" | "_revinclude" | "_summary" | "_elements" | "_total") => {
                Some("it has a parameter that selects nothing")
            }
            _ => None,
        })
    }

    /// Whether resources of other types can decide what matches, as in a chain.
    pub(super) fn reads_other_types(self) -> bool {
        self.parameters().any(|(name, _)| name.contains(['.', ':']) || name.starts_with('_') && name != "_id")
    }

    /// Whether resolving a candidate's own deferred references could change what matches.
    pub(super) fn may_read_references(self) -> bool {
        self.parameters().any(|(name, _)| !matches!(name.as_str(), "identifier" | "_id" | "url" | "version"))
    }

    fn parameters(self) -> impl Iterator<Item = (String, &'a str)> {
        let all = if let Self::Search { parameters, .. } = self { parameters } else { "" };
        all.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            (percent_decode_str(name).decode_utf8_lossy().into_owned(), value)
        })
    }
}
