//! The manual's listeners, as they are printed there.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::{fs, thread};

use fhir_tests::{client_packages, project_root};

use super::*;

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn python_and_node_catch_up_and_then_follow() {
    let packages = client_packages();
    let page = fs::read_to_string(project_root().join("docs/subscriptions.md")).unwrap();
    let cluster = preloaded(&[]);
    for (language, program, file) in [("python", "python3", "listener.py"), ("js", "node", "listener.mjs")] {
        let db = cluster.database();
        let source =
            page.split("```").find_map(|block| block.strip_prefix(&format!("{language}\n"))).unwrap();
        let file = db.scratch_file(file, source);
        std::os::unix::fs::symlink(packages.join("node_modules"), db.scratch().join("node_modules")).unwrap();
        let id: String = db.value("SELECT fhir_subscribe('Encounter?status=finished', 'Ward 1')");
        put(&db, encounter("before", "finished", "p"));

        let mut command = db.command(program);
        command
            .arg(file)
            .args([&id, "Ward 1"])
            .env("PYTHONPATH", packages.join("python"))
            .stdout(Stdio::piped());
        let mut listener = Running(command.spawn().unwrap());
        let (sender, lines) = std::sync::mpsc::channel();
        let output = BufReader::new(listener.0.stdout.take().unwrap());
        thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        for (number, id) in (1..).zip(["before", "a", "b"]) {
            put(&db, encounter(id, "finished", "p"));
            assert_eq!(
                lines.recv_timeout(PATIENCE / 2).unwrap(),
                format!("{number} Encounter/{id}"),
                "{language}"
            );
            eventually("it acknowledges", || {
                db.value::<i64>("SELECT acknowledged FROM fhir_subscriptions()") == number
            });
        }
    }
}
