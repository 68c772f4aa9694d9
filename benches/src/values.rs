//! FHIRPath over every Observation, against the jsonb operators and the jsonpath that give the same values.

use anyhow::{Result, ensure};

use crate::report::Report;
use crate::search::Store;
use crate::timing::Comparison;

struct Case {
    name: &'static str,
    ours: &'static str,
    floor: &'static str,
    target: f64,
}

const CASES: [Case; 7] = [
    Case {
        name: "A plain path, against `#>>`",
        ours: "fhir_text(resource, 'subject.reference')",
        floor: "resource #>> '{subject,reference}'",
        target: 1.5,
    },
    Case {
        name: "A path with an index, against `#>>`",
        ours: "fhir_text(resource, 'code.coding[0].code')",
        floor: "resource #>> '{code,coding,0,code}'",
        target: 1.5,
    },
    Case {
        name: "A number in a choice element, against `#>>`",
        ours: "fhir_numeric(resource, 'value.ofType(Quantity).value')",
        floor: "(resource #>> '{valueQuantity,value}')::numeric",
        target: 1.5,
    },
    Case {
        name: "A `where()` on a string, against jsonpath",
        ours: "fhir_text(resource, $$code.coding.where(system = 'http://loinc.org').code.first()$$)",
        floor: r#"jsonb_path_query_first(resource, '$.code.coding[*] ? (@.system == "http://loinc.org").code') #>> '{}'"#,
        target: 1.2,
    },
    Case {
        name: "A `where()` on a number, against jsonpath",
        ours: "fhir_numeric(resource, 'value.ofType(Quantity).where(value > 100).value')",
        floor: "jsonb_path_query_first(resource, '$.valueQuantity ? (@.value > 100).value')::numeric",
        target: 1.2,
    },
    Case {
        name: "`fhir_path` for one value, against `jsonb_path_query`",
        ours: "fhir_path(resource, 'code.coding.code')",
        floor: "jsonb_path_query(resource, '$.code.coding[*].code')",
        target: 2.0,
    },
    Case {
        name: "`fhir_path` for several or none, against `jsonb_path_query`",
        ours: "fhir_path(resource, 'component.code.coding')",
        floor: "jsonb_path_query(resource, '$.component[*].code.coding[*]')",
        target: 2.0,
    },
];

pub fn measure(store: &Store, seconds: f64, report: &mut Report) -> Result<()> {
    let (mut ours, mut floor) = (store.connect()?, store.connect()?);
    for session in [&mut ours, &mut floor] {
        session.batch_execute("SET max_parallel_workers_per_gather = 0; SET jit = off")?;
    }
    let over_all = |aggregate: &str, value: &str| {
        format!(
            "SELECT {aggregate} FROM (SELECT {value} FROM bare WHERE resource_type = 'Observation') AS found (value)"
        )
    };
    for case in &CASES {
        let digest = |value| over_all("format('%s %s', count(value), sum(hashtext(value::text)))", value);
        let found: String = ours.query_one(&digest(case.ours), &[])?.get(0);
        let expected: String = floor.query_one(&digest(case.floor), &[])?.get(0);
        ensure!(found == expected, "WRONG ANSWER: {} gives other values than {}", case.ours, case.floor);
        let comparison = Comparison::within(
            seconds * 4.0,
            &[[case.ours, case.floor].map(|value| over_all("count(value)", value))],
            |[sql, _]| Ok(ours.batch_execute(sql)?),
            |[_, sql]| Ok(floor.batch_execute(sql)?),
        )?;
        report.times(case.name, &comparison, Some(case.target));
    }
    Ok(())
}
