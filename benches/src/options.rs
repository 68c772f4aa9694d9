//! What to measure, and for how long.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use crate::data::Data;
use crate::search::past::PAST;
use crate::search::shapes::SHAPES;
use crate::search::{Choice, deep};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// Import, its memory, and disk
    Load,
    /// The shapes before VACUUM and ANALYZE
    Fresh,
    /// The shapes, a late page, and a past t
    Search,
    /// The shapes of one patient with many Observations
    Big,
    Count,
    Stream,
    /// Memory after searching and while streaming
    Memory,
    /// Patient-scoped shapes at both sizes
    Growth,
    Put,
    /// FHIRPath over all Observations, against jsonb operators and jsonpath
    Values,
    /// The shapes after five updates of every resource
    Churn,
    Reindex,
    Subscriptions,
    /// The shim against SQL, and under 64 clients
    Http,
    /// A coordinator and two workers against one node; it runs only when named
    Citus,
    /// Both of the next two
    Peer,
    PeerImport,
    /// On a peer that an earlier run loaded
    PeerSearch,
}

#[derive(Args)]
pub struct Selection {
    /// The sections to run
    #[arg(long, value_delimiter = ',')]
    pub only: Vec<Section>,
    /// The shapes to time, by name; `chain*` takes all that start so
    #[arg(long, value_delimiter = ',')]
    shapes: Vec<String>,
    /// The time for each shape; other timings scale with it
    #[arg(long, default_value_t = 0.5, value_parser = seconds)]
    seconds: f64,
}

impl Selection {
    pub fn has(&self, section: Section) -> bool {
        let is_of_peer = matches!(section, Section::PeerImport | Section::PeerSearch);
        self.only.is_empty() && section != Section::Citus
            || self.only.contains(&section)
            || is_of_peer && self.only.contains(&Section::Peer)
    }

    pub fn choice(&self) -> Choice<'_> {
        Choice { names: &self.shapes, seconds: self.seconds }
    }

    pub fn check(&self) -> Result<()> {
        let others = PAST.iter().map(|(name, ..)| *name).chain([deep::NAME]);
        let known: Vec<&str> = SHAPES.iter().map(|shape| shape.name).chain(others).collect();
        for names in self.shapes.chunks(1) {
            let choice = Choice { names, ..self.choice() };
            ensure!(
                known.iter().any(|name| choice.has(name)),
                "no shape {}. There are: {}",
                names[0],
                known.join(" ")
            );
        }
        Ok(())
    }
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|seconds| (0.001..=86_400.0).contains(seconds)).ok_or("write 0.001 to 86400")
}

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub data: Data,
    #[command(flatten)]
    pub selection: Selection,
    /// With --times, measure only the larger size
    #[arg(long)]
    pub large_only: bool,
    /// How often to repeat each load and reindexing, at the smaller size
    #[arg(long, default_value = "1")]
    pub rounds: NonZeroUsize,
    /// How many Observations the big patient has
    #[arg(long, default_value = "100000")]
    pub big_patient: NonZeroUsize,
    /// About how many resources are updated five times
    #[arg(long, default_value = "20000")]
    pub churn: NonZeroUsize,
    /// The base URL of an empty FHIR server to load and search too
    #[arg(long)]
    pub peer: Option<String>,
    /// How long the peer may take over one search
    #[arg(long, default_value_t = 20.0, value_parser = seconds)]
    pub peer_seconds: f64,
    /// Where the report and the charts go
    #[arg(long, default_value = "target/bench")]
    pub out: PathBuf,
}
