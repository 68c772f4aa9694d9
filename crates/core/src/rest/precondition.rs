//! `If-Match` and `If-None-Match`.

use crate::error::quoted;
use crate::resource::is_id;
use crate::{Error, Result, SqlState};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tags {
    Any,
    Versions(Vec<i32>),
}

impl Tags {
    /// Takes `*`, `2`, `"2"`, `W/"2"`, or several of those with commas between.
    pub fn parse(text: &str) -> Result<Self> {
        if text.trim() == "*" {
            return Ok(Self::Any);
        }
        let version = |tag: &str| {
            let tag = tag.trim().strip_prefix("W/").unwrap_or(tag.trim());
            let bare = tag.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(tag);
            // A well-formed tag that is no number matches no version of ours.
            is_id(bare).then(|| bare.parse().unwrap_or(0))
        };
        text.split(',').map(version).collect::<Option<_>>().map(Self::Versions).ok_or_else(|| {
            Error::invalid(format!("{} is not a version", quoted(text))).with_hint("Write 2, W/\"2\" or *.")
        })
    }

    pub fn holds(&self, version: i32) -> bool {
        match self {
            Self::Any => true,
            Self::Versions(versions) => versions.contains(&version),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Preconditions {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
}

impl Preconditions {
    pub const ABSENT: Self = Self { if_match: None, if_none_match: Some(Tags::Any) };

    pub fn parse(if_match: Option<&str>, if_none_match: Option<&str>) -> Result<Self> {
        let tags =
            |text: Option<&str>, name| text.map(Tags::parse).transpose().map_err(|error| error.at(name));
        Ok(Self {
            if_match: tags(if_match, "if_match")?,
            if_none_match: tags(if_none_match, "if_none_match")?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    /// `current` is the version of the resource that `subject` describes, if there is one.
    pub fn check(&self, subject: &str, current: Option<i32>) -> Result<()> {
        let holds = |tags: &Tags| current.is_some_and(|version| tags.holds(version));
        if self.if_match.as_ref().is_none_or(holds) && !self.if_none_match.as_ref().is_some_and(holds) {
            return Ok(());
        }
        let state = current.map_or("does not exist".to_owned(), |version| format!("is at version {version}"));
        Err(Error::new(SqlState::PRECONDITION_FAILED, format!("precondition failed: {subject} {state}")))
    }
}
