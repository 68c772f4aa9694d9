//! Where the sources, the build and PostgreSQL's programs are.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

pub fn project_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests are in a folder of the project")
}

/// The folder of the running program, or the one above it for a test, which Cargo keeps in `deps`.
pub fn build_folder() -> PathBuf {
    let mut folder = env::current_exe().expect("the path of this program");
    folder.pop();
    if folder.ends_with("deps") {
        folder.pop();
    }
    folder
}

/// The built `fhir-ext`.
pub fn cli_path() -> PathBuf {
    let path = build_folder().join("fhir-ext");
    assert!(path.is_file(), "{} is missing. Build it with: make build", path.display());
    path
}

/// An unpacked npm package of HL7's, such as `r4.examples`.
pub fn hl7_package(name: &str) -> PathBuf {
    crate::run(Command::new(project_root().join("scripts/hl7-package")).arg(name)).trim_end().into()
}

pub fn r4_examples() -> PathBuf {
    hl7_package("r4.examples")
}

/// Holds `python` and `node_modules`, with what `scripts/client-packages` installs.
pub fn client_packages() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        crate::run(&mut Command::new(project_root().join("scripts/client-packages"))).trim_end().into()
    });
    &FOLDER
}

pub(crate) fn postgres_program(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let pg_config = ["PG_CONFIG", "PGRX_PG_CONFIG_PATH"]
            .into_iter()
            .find_map(|name| env::var_os(name).filter(|value| !value.is_empty()))
            .unwrap_or("pg_config".into());
        crate::run(Command::new(pg_config).arg("--bindir")).trim_end().into()
    });
    FOLDER.join(name)
}
