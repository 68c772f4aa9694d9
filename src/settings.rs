//! The `fhir.*` settings.

use std::ffi::CString;
use std::time::Duration;

use fhir_core::query::Handling;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

#[derive(Clone, Copy, PostgresGucEnum)]
enum HandlingSetting {
    #[name = c"strict"]
    Strict,
    #[name = c"lenient"]
    Lenient,
}

static STORE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c"fhir"));
static BASE_URL: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static HANDLING: GucSetting<HandlingSetting> = GucSetting::<HandlingSetting>::new(HandlingSetting::Strict);
static DEFAULT_COUNT: GucSetting<i32> = GucSetting::<i32>::new(10);
static MAX_COUNT: GucSetting<i32> = GucSetting::<i32>::new(1000);
static CHECK_REFERENCES: GucSetting<bool> = GucSetting::<bool>::new(false);
static MAX_WORKERS: GucSetting<i32> = GucSetting::<i32>::new(0);
static WORKER_IDLE_TIME: GucSetting<i32> = GucSetting::<i32>::new(10_000);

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
    crate::pg::reserve_setting_prefix(c"fhir");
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
