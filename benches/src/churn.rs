//! The shapes on a store whose every resource was updated five times.

use anyhow::{Result, ensure};

use crate::additions::{ADDED_IDS, add_other_types};
use crate::floor::{OWNER, literal};
use crate::load::{Loaded, settle};
use crate::report::Report;
use crate::search::{self, Choice, Store, Timed};
use crate::table::Table;

const UPDATES: i32 = 5;

/// Works on a new store with whole records of `loaded`, about `resources` in all.
pub fn measure(loaded: &Loaded, resources: usize, choice: Choice, report: &mut Report) -> Result<()> {
    let db = loaded.db.cluster().database();
    let file = literal(&db.scratch().join("part.copy"));
    let share = (resources as f64 / loaded.floor.resources as f64).min(1.0);
    loaded.db.execute(&format!(
        "COPY (SELECT * FROM bare WHERE id !~ '{ADDED_IDS}'
               AND coalesce((hashtext({OWNER}) & 65535) < {share} * 65536, true)) TO {file}"
    ));
    db.execute(&loaded.floor.create_table);
    db.execute(&format!(
        "COPY bare FROM {file}; INSERT INTO fhir.resource (resource) SELECT resource FROM bare"
    ));
    add_other_types(&mut db.connect())?;
    db.execute("VACUUM ANALYZE");
    let store = Store::open(db.config(), None)?;
    let stage = |report: &mut Report| {
        settle(&db);
        search::measure(&store, choice.ordinary(), choice.seconds, report)
    };

    let before = stage(report)?;
    for number in 1..=UPDATES {
        db.execute(&format!(
            "UPDATE fhir.resource SET resource = jsonb_set(resource, '{{meta,tag}}',
                 '[{{\"system\": \"urn:example:round\", \"code\": \"{number}\"}}]')"
        ));
    }
    let updated: i64 =
        db.value(&format!("SELECT count(*) FROM fhir.resource WHERE version_id = {UPDATES} + 1"));
    ensure!(updated == db.value::<i64>("SELECT count(*) FROM bare"), "only {updated} resources were updated");
    let after = stage(report)?;
    db.execute("VACUUM ANALYZE");
    let vacuumed = stage(report)?;

    let mut table = Table::new(&["Ratio to the floor", "Before", "After the updates", "After `VACUUM`"]);
    for shape in &before {
        let ratio = |timings: &Vec<Timed>| {
            let same = timings.iter().find(|timed| timed.name == shape.name);
            same.map_or("failed".into(), |timed| format!("{:.2}", timed.comparison.ratio()))
        };
        table.push([shape.title.to_owned()].into_iter().chain([&before, &after, &vacuumed].map(ratio)));
    }
    report.table(&table);
    let which = if share < 1.0 { "a part of the data" } else { "all the data" };
    report.note("Updates", &format!("five of each resource in a store of {updated}, which is {which}."));
    search::summarise("After five updates", &after, report);
    search::summarise("After five updates and `VACUUM`", &vacuumed, report);
    Ok(())
}
