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
    crate::program::run(Command::new(project_root().join("scripts/hl7-package")).arg(name)).trim_end().into()
}

pub fn r4_examples() -> PathBuf {
    hl7_package("r4.examples")
}

/// Holds `python` and `node_modules`, with what `scripts/client-packages` installs.
pub fn client_packages() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        crate::program::run(&mut Command::new(project_root().join("scripts/client-packages")))
            .trim_end()
            .into()
    });
    &FOLDER
}

/// An installation of PostgreSQL, and the folder with the library that was built for it.
#[derive(Clone)]
pub struct Server {
    pg_config: PathBuf,
    pub build: PathBuf,
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

impl Server {
    pub fn current() -> Self {
        let pg_config = variable("PG_CONFIG").or_else(|| variable("PGRX_PG_CONFIG_PATH"));
        Self { pg_config: pg_config.unwrap_or("pg_config".into()), build: build_folder() }
    }

    /// The one that `make test-18` names to upgrade from, or else the current one.
    pub fn older() -> Self {
        let named = variable("FHIR_OLDER_PG_CONFIG").zip(variable("FHIR_OLDER_BUILD_DIR"));
        named.map_or_else(Self::current, |(pg_config, build)| Self { pg_config, build })
    }

    /// What makes the project's scripts use it.
    pub fn variables(&self) -> [(&'static str, &Path); 2] {
        [("PG_CONFIG", &self.pg_config), ("FHIR_BUILD_DIR", &self.build)]
    }

    pub(crate) fn program(&self, name: &str) -> PathBuf {
        Path::new(crate::program::run(Command::new(&self.pg_config).arg("--bindir")).trim_end()).join(name)
    }
}

pub(crate) fn postgres_program(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| Server::current().program(""));
    FOLDER.join(name)
}
