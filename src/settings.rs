//! The `fhir.*` settings.

use std::ffi::CString;
use std::time::Duration;

use fhir_core::query::{Handling, PartialIndex};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

#[derive(Clone, Copy, PostgresGucEnum)]
enum HandlingSetting {
    #[name = c"strict"]
    Strict,
    #[name = c"lenient"]
    Lenient,
}

#[derive(Clone, Copy, PostgresGucEnum)]
enum PartialSetting {
    #[name = c"refuse"]
    Refuse,
    #[name = c"allow"]
    Allow,
    #[name = c"evaluate"]
    Evaluate,
}

static PARTIAL_INDEX: GucSetting<PartialSetting> = GucSetting::<PartialSetting>::new(PartialSetting::Refuse);
static FAST_PATH: GucSetting<bool> = GucSetting::<bool>::new(true);
static AUTO_REINDEX: GucSetting<bool> = GucSetting::<bool>::new(true);
static CACHE_CAPACITY: GucSetting<i32> = GucSetting::<i32>::new(1000);
static REGISTRY_MEMORY: GucSetting<i32> = GucSetting::<i32>::new(8192);
static REINDEX_MAX_FAILURES: GucSetting<i32> = GucSetting::<i32>::new(5);
static STORE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c"fhir"));
static BASE_URL: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static HANDLING: GucSetting<HandlingSetting> = GucSetting::<HandlingSetting>::new(HandlingSetting::Strict);
static DEFAULT_COUNT: GucSetting<i32> = GucSetting::<i32>::new(10);
static MAX_COUNT: GucSetting<i32> = GucSetting::<i32>::new(1000);
static CHECK_REFERENCES: GucSetting<bool> = GucSetting::<bool>::new(false);
static MAX_WORKERS: GucSetting<i32> = GucSetting::<i32>::new(0);
static WORKER_IDLE_TIME: GucSetting<i32> = GucSetting::<i32>::new(10_000);
static EVENT_RETENTION: GucSetting<i32> = GucSetting::<i32>::new(7 * 24 * 3600);
static EVENT_REPLAY_TIME: GucSetting<i32> = GucSetting::<i32>::new(3600);

pub fn define() {
    GucRegistry::define_string_guc(
        c"fhir.store",
        c"The store that the fhir_ functions act on.",
        c"",
        &STORE,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_string_guc(
        c"fhir.base_url",
        c"The URL at which FHIR clients reach the store.",
        c"Links start with it, and a reference that starts with it is to this store.",
        &BASE_URL,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"fhir.handling",
        c"What a search does with a name that it does not know.",
        c"strict raises an error; lenient leaves the parameter out, with a warning.",
        &HANDLING,
        GucContext::Userset,
        GucFlags::default(),
    );
    let page_size = |name, description, setting| {
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            setting,
            1,
            1_000_000,
            GucContext::Userset,
            GucFlags::default(),
        );
    };
    page_size(
        c"fhir.default_count",
        c"The matches in a Bundle when the query has no _count.",
        &DEFAULT_COUNT,
    );
    page_size(c"fhir.max_count", c"The most matches in one Bundle.", &MAX_COUNT);
    GucRegistry::define_bool_guc(
        c"fhir.fast_path",
        c"Lets a search do only the work that its statement needs.",
        c"Results are the same either way.",
        &FAST_PATH,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"fhir.check_references",
        c"Refuses a write or a delete that leaves a reference without its target.",
        c"",
        &CHECK_REFERENCES,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"fhir.max_workers",
        c"The most background workers that fhir_ext runs at once, besides its launcher.",
        c"0 stands for half of max_worker_processes.",
        &MAX_WORKERS,
        0,
        64,
        GucContext::Sighup,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"fhir.worker_idle_time",
        c"How long a background worker waits for more work before it exits.",
        c"",
        &WORKER_IDLE_TIME,
        0,
        i32::MAX,
        GucContext::Sighup,
        GucFlags::UNIT_MS,
    );
    define_for_registry();
    let event_age = |name, description, setting| {
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            setting,
            0,
            i32::MAX,
            GucContext::Suset,
            GucFlags::UNIT_S,
        );
    };
    event_age(
        c"fhir.event_retention",
        c"How long a subscription's events wait to be acknowledged.",
        &EVENT_RETENTION,
    );
    event_age(
        c"fhir.event_replay_time",
        c"The age at which acknowledged events are removed.",
        &EVENT_REPLAY_TIME,
    );
    crate::pg::reserve_setting_prefix(c"fhir");
}

fn define_for_registry() {
    GucRegistry::define_enum_guc(
        c"fhir.partial_index",
        c"What a search does with a parameter that is not fully indexed.",
        c"refuse raises an error; allow gives a partial result and a warning; evaluate gives an exact one, slowly.",
        &PARTIAL_INDEX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"fhir.auto_reindex",
        c"Queues a reindex job when a search parameter changes.",
        c"",
        &AUTO_REINDEX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"fhir.cache_capacity",
        c"How many parsed queries each connection keeps.",
        c"0 turns the cache off.",
        &CACHE_CAPACITY,
        0,
        100_000,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"fhir.reindex_max_failures",
        c"How many batches in a row must fail for a reindex job to fail.",
        c"",
        &REINDEX_MAX_FAILURES,
        1,
        1000,
        GucContext::Sighup,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"fhir.registry_memory",
        c"The shared memory for the custom search parameters of all stores.",
        c"Beyond it, each connection reads a store's parameters from the tables.",
        &REGISTRY_MEMORY,
        0,
        1 << 20,
        // The server takes a setting that needs a restart only from a preloaded library.
        if crate::pg::shared::is_preloading() { GucContext::Postmaster } else { GucContext::Sighup },
        GucFlags::UNIT_KB,
    );
}

fn text(setting: &GucSetting<Option<CString>>) -> String {
    setting.get().map(|value| value.to_string_lossy().into_owned()).unwrap_or_default()
}

pub fn store() -> String {
    text(&STORE)
}

pub fn base_url() -> String {
    text(&BASE_URL)
}

pub fn handling() -> Handling {
    match HANDLING.get() {
        HandlingSetting::Strict => Handling::Strict,
        HandlingSetting::Lenient => Handling::Lenient,
    }
}

/// The size of a Bundle's page, given the query's `_count`.
pub fn page_size(asked: Option<usize>) -> usize {
    asked.unwrap_or(DEFAULT_COUNT.get() as usize).min(MAX_COUNT.get() as usize)
}

pub fn fast_path() -> bool {
    FAST_PATH.get()
}

pub fn checks_references() -> bool {
    CHECK_REFERENCES.get()
}

/// `None` leaves it to the launcher.
pub fn max_workers() -> Option<usize> {
    Some(MAX_WORKERS.get() as usize).filter(|count| *count > 0)
}

pub fn worker_idle_time() -> Duration {
    Duration::from_millis(WORKER_IDLE_TIME.get() as u64)
}

pub fn partial_index() -> PartialIndex {
    match PARTIAL_INDEX.get() {
        PartialSetting::Refuse => PartialIndex::Refuse,
        PartialSetting::Allow => PartialIndex::Allow,
        PartialSetting::Evaluate => PartialIndex::Evaluate,
    }
}

pub fn auto_reindex() -> bool {
    AUTO_REINDEX.get()
}

pub fn cache_capacity() -> usize {
    CACHE_CAPACITY.get() as usize
}

/// In bytes.
pub fn registry_memory() -> usize {
    REGISTRY_MEMORY.get() as usize * 1024
}

pub fn reindex_max_failures() -> i32 {
    REINDEX_MAX_FAILURES.get()
}

pub fn event_retention() -> Duration {
    Duration::from_secs(EVENT_RETENTION.get() as u64)
}

pub fn event_replay_time() -> Duration {
    Duration::from_secs(EVENT_REPLAY_TIME.get() as u64)
}
