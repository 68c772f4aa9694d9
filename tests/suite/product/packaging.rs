//! Installed from a package or from a clone, into a staging root, the README's first example runs.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, str};

use fhir_tests::{Database, build_folder, project_root, run};

const COMPLETIONS: [&str; 2] =
    ["bash-completion/completions/fhir-ext", "fish/vendor_completions.d/fhir-ext.fish"];

/// An empty root, and a database whose session looks for the extension there and not in the build.
struct Site {
    db: Database,
    root: PathBuf,
    major: i32,
}

impl Site {
    fn new() -> Self {
        let db = Database::empty();
        let major = db.value("SELECT current_setting('server_version_num')::int / 10000");
        Self { root: db.scratch().join("root"), major, db }
    }

    fn server_folder(&self, name: &str) -> String {
        self.db.value_with("SELECT setting FROM pg_config WHERE name = $1", &[&name])
    }

    fn path(&self, installed: &str) -> PathBuf {
        self.root.join(installed.trim_start_matches('/'))
    }

    /// Follows the absolute links of Debian's alternatives, as they would be followed without the root.
    fn resolved(&self, installed: &str) -> PathBuf {
        let path = self.path(installed);
        path.read_link().map_or(path, |target| self.resolved(target.to_str().unwrap()))
    }

    fn check_extension(&self, library_folder: &str, share_folder: &str) {
        let search_in = |setting: &str, folder: &Path| {
            self.db.query("SELECT set_config($1, $2, false)", &[&setting, &folder.to_str()]);
        };
        let look_below = |root: &Path| {
            let [library, share] = [library_folder, share_folder].map(|folder| root.join(&folder[1..]));
            search_in("dynamic_library_path", Path::new(&format!("{}:$libdir", library.display())));
            match self.major {
                18.. => search_in("extension_control_path", &share),
                _ => search_in("extension_destdir", root),
            }
        };
        // Before 18 the server falls back on its own folder, which may hold an installed fhir_ext.
        if !Path::new(&self.server_folder("SHAREDIR")).join("extension/fhir_ext.control").exists() {
            look_below(&self.db.scratch());
            assert_eq!(self.db.error("CREATE EXTENSION fhir_ext").0, "0A000");
        }
        look_below(&self.root);
        self.db.check_page("README.md");
        let loaded: String = self.db.value("SELECT pg_read_file('/proc/self/maps')");
        let library = self.path(library_folder).join("fhir_ext.so");
        assert!(loaded.contains(library.to_str().unwrap()), "the server did not load {}", library.display());
    }

    fn check_the_rest(&self, prefix: &str, manual: &str, zsh_folder: &str) {
        let version = run(Command::new(self.resolved(&format!("{prefix}/bin/fhir-ext"))).arg("--version"));
        assert_eq!(version.trim_end(), concat!("fhir-ext ", env!("CARGO_PKG_VERSION")));
        let read =
            |file: &str| fs::read_to_string(self.resolved(&format!("{prefix}/share/{file}"))).expect(file);
        for file in COMPLETIONS.into_iter().chain([&*format!("zsh/{zsh_folder}/_fhir-ext")]) {
            assert!(read(file).contains("reindex"), "{file}");
        }
        for file in ["README.md", "LICENSE", "docs/reference.md"] {
            assert!(
                read(&format!("doc/{manual}/{file}"))
                    == fs::read_to_string(project_root().join(file)).unwrap()
            );
        }
    }

    /// For what `make install` and the tarball lay out.
    fn check_installed_in(&self, prefix: &str) {
        self.check_extension(&self.server_folder("PKGLIBDIR"), &self.server_folder("SHAREDIR"));
        self.check_the_rest(prefix, "fhir_ext", "site-functions");
    }
}

#[test]
fn the_tarball_and_the_deb() {
    let folder = tempfile::tempdir().unwrap();
    let mut package = Command::new(project_root().join("scripts/package"));
    let files = run(package.arg(folder.path()).env("FHIR_BUILD_DIR", build_folder()));
    let file = |ending: &str| {
        files.lines().find(|file| file.ends_with(ending)).unwrap_or_else(|| panic!("no {ending} in: {files}"))
    };
    check_tarball(file(".tar.gz"), folder.path());
    check_deb(file(".deb"), folder.path());
}

fn check_tarball(tarball: &str, folder: &Path) {
    let site = Site::new();
    run(Command::new("tar").args(["--extract", "--file", tarball]).current_dir(folder));
    let contents = Path::new(tarball.strip_suffix(".tar.gz").unwrap());
    let install = || {
        let mut command = Command::new(contents.join("install"));
        command.current_dir("/").env("DESTDIR", &site.root).env("PREFIX", "/opt/our tools");
        command
    };

    let of_another_version = folder.join("pg_config");
    run(Command::new("sh")
        .args(["-c", r#"printf '#!/bin/sh\necho PostgreSQL 14.9\n' >"$0""#])
        .arg(&of_another_version));
    fs::set_permissions(&of_another_version, fs::Permissions::from_mode(0o755)).unwrap();
    let refused = install().env("PG_CONFIG", of_another_version).output().unwrap();
    assert!(str::from_utf8(&refused.stderr).unwrap().contains("is that of 14"));
    assert!(!refused.status.success() && !site.root.exists());

    run(install().env("PG_CONFIG", site.server_folder("BINDIR") + "/pg_config"));
    site.check_installed_in("/opt/our tools");
    let notices = run(Command::new("zcat").arg(contents.join("share/doc/fhir_ext/crate-licences.txt.gz")));
    assert!(notices.contains("===== pgrx ") && notices.contains("Permission is hereby granted"));
}

/// It unpacks and runs the scripts as dpkg would, since dpkg itself would also run the machine's hooks.
fn check_deb(deb: &str, folder: &Path) {
    let site = Site::new();
    let major = site.major;
    let depends = run(Command::new("dpkg-deb").args(["--field", deb, "Depends"]));
    assert!(depends.starts_with(&format!("postgresql-{major}, ")) && depends.contains("libssl"), "{depends}");
    let control = folder.join("control");
    run(Command::new("dpkg-deb").args(["--extract", deb]).arg(&site.root));
    run(Command::new("dpkg-deb").args(["--control", deb]).arg(&control));
    run(Command::new("md5sum").arg("--check").arg(control.join("md5sums")).current_dir(&site.root));
    for own in ["etc/alternatives", "var/lib/dpkg/alternatives", "var/log"] {
        fs::create_dir_all(site.path(own)).unwrap();
    }
    let script =
        |name, action| run(Command::new(control.join(name)).arg(action).env("DPKG_ROOT", &site.root));

    script("postinst", "configure");
    site.check_extension(
        &format!("/usr/lib/postgresql/{major}/lib"),
        &format!("/usr/share/postgresql/{major}"),
    );
    site.check_the_rest("/usr", &format!("postgresql-{major}-fhir-ext"), "vendor-completions");
    script("prerm", "remove");
    assert!(!site.path("/usr/bin/fhir-ext").is_symlink());
}

/// `make demo` builds two packages and `make test` the workspace. Cargo would compile a crate twice, and every crate
/// above it, if the tests or the benchmark turned on one more of its features.
#[test]
fn the_tests_reuse_what_the_demo_has_compiled() {
    let crates = |selection: &str| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["tree", "--locked", "--prefix", "none", "--format", "{p} {f}"])
            .args(selection.split(' '));
        let tree = run(cargo.current_dir(project_root()));
        BTreeSet::from_iter(tree.lines().map(|line| line.trim_end_matches("(*)").trim().to_owned()))
    };
    let of_demo = crates("--package fhir_ext --package fhir-cli --edges normal,build");
    assert!(of_demo.iter().any(|line| line.starts_with("pgrx ")), "{of_demo:?}");
    for edges in ["normal,build", "normal,build,dev"] {
        let of_workspace = crates(&format!("--workspace --edges {edges}"));
        assert_eq!(Vec::from_iter(of_demo.difference(&of_workspace)), [""; 0], "with {edges} dependencies");
    }
}

#[test]
fn a_clone_of_a_git_url() {
    let site = Site::new();
    let target = build_folder().parent().unwrap().to_owned();
    let folder = tempfile::tempdir().unwrap();
    let [origin, clone, own_target] = ["origin.git", "clone", "target"].map(|name| folder.path().join(name));

    // The repository is made of the files as they are now, committed or not.
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.env_clear().env("PATH", env::var_os("PATH").unwrap()).current_dir(project_root());
        git.env("GIT_DIR", &origin).env("GIT_WORK_TREE", project_root());
        run(git.args(["-c", "user.name=test", "-c", "user.email=test@example.org"]).args(arguments))
    };
    git(&["init", "--quiet"]);
    if let Ok(inside) = target.strip_prefix(project_root()) {
        fs::create_dir_all(origin.join("info")).unwrap();
        fs::write(origin.join("info/exclude"), format!("/{}\n", inside.display())).unwrap();
    }
    git(&["add", "--all"]);
    git(&["commit", "--quiet", "--message", "Test"]);
    run(Command::new("git").arg("clone").arg(format!("file://{}", origin.display())).arg(&clone));

    // With a copy of our build and our file times, Cargo compiles nothing unless the clone lacks a source.
    // In our own target folder it could replace the library under the other tests.
    for file in git(&["ls-files", "-z"]).split_terminator('\0') {
        let modified = project_root().join(file).metadata().unwrap().modified().unwrap();
        File::open(clone.join(file)).unwrap().set_modified(modified).unwrap();
    }
    fs::create_dir_all(own_target.join("release")).unwrap();
    let parts = [".fingerprint", "build", "deps"].map(|part| build_folder().join(part));
    run(Command::new("cp").args(["--archive", "--reflink=auto"]).args(parts).arg(own_target.join("release")));

    let mut make = Command::new("make");
    make.arg("install").current_dir(&clone).env("DESTDIR", &site.root).env("CARGO_TARGET_DIR", &own_target);
    for inherited in ["MAKEFLAGS", "PREFIX", "FHIR_BUILD_DIR"] {
        make.env_remove(inherited);
    }
    run(&mut make);
    drop(folder);
    site.check_installed_in("/usr/local");
}
