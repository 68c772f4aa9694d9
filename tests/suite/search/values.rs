//! Each search type at its edges. `docs/search.md` has the plain cases.

use fhir_tests::Database;

fn check(resources: &str, searches: &str) {
    let db = Database::new();
    db.put_lines(resources);
    db.check_searches(searches);
}

#[test]
fn dates() {
    check(
        r#"{"resourceType":"Observation","id":"day","effectiveDateTime":"2020-05-05"}
        {"resourceType":"Observation","id":"edge","effectiveInstant":"2020-05-06T01:59:59.999+02:00"}
        {"resourceType":"Observation","id":"open","effectivePeriod":{"start":"2020-05-05T12:00:00Z"}}
        {"resourceType":"Observation","id":"timing","effectiveTiming":{"event":["2020-05-07","2020-05-03"]}}
        {"resourceType":"Observation","id":"unknown","_effectiveDateTime":{"extension":[{"url":"urn:absent"}]}}"#,
        "Observation?date=2020-05-05                    → day, edge
         Observation?date=ne2020-05-05                  → open, timing
         Observation?date=gt2020-05-05                  → open, timing
         Observation?date=lt2020-05-05                  → timing
         Observation?date=le2020-05-05                  → day, edge, timing
         Observation?date=ge2020-05-08                  → open
         Observation?date=sa2020-05-04                  → day, edge, open
         Observation?date=eb2020-05-06                  → day, edge
         Observation?date=gt9999                        → open
         Observation?date=ap2020-05-20                  → day, edge, open, timing
         Observation?date=ap2010                        → nothing
         Observation?date=2020-05-06T01:59 02:00        → edge
         Observation?_filter=date co 2020-05-04         → timing
         Observation?_filter=date po 2020-05-07         → open, timing
         Observation?date:missing=true                  → unknown
         Observation?_lastUpdated=lt2021                → nothing
         Observation?date=2020-05-05T12                 → ERROR 22023",
    );
}

#[test]
fn numbers_and_quantities() {
    check(
        r#"{"resourceType":"RiskAssessment","id":"low","prediction":[{"probabilityDecimal":99.5}]}
        {"resourceType":"RiskAssessment","id":"high","prediction":[{"probabilityDecimal":100.5}]}
        {"resourceType":"RiskAssessment","id":"fine","prediction":[{"probabilityDecimal":0.10000000000000000001}]}
        {"resourceType":"RiskAssessment","id":"range","prediction":[{"probabilityRange":{"low":{"value":1},"high":{"value":9}}}]}
        {"resourceType":"Observation","id":"under","valueQuantity":{"value":5,"comparator":"<","system":"http://unitsofmeasure.org","code":"mg"}}
        {"resourceType":"Observation","id":"fever","valueQuantity":{"value":100.4,"system":"http://unitsofmeasure.org","code":"[degF]"}}
        {"resourceType":"Observation","id":"local","valueQuantity":{"value":5,"system":"urn:units","code":"mg"}}
        {"resourceType":"Invoice","id":"bill","totalNet":{"value":12.50,"currency":"EUR"}}"#,
        "RiskAssessment?probability=100                                  → low
         RiskAssessment?probability=1e2                                  → high, low
         RiskAssessment?probability=gt0.1&probability=lt0.2              → fine
         RiskAssessment?probability=gt8&probability=lt2                  → range
         RiskAssessment?probability=ap5                                  → range
         RiskAssessment?probability=sa1                                  → high, low
         RiskAssessment?probability=1,5                                  → nothing
         RiskAssessment?probability=NaN                                  → ERROR 22023
         Observation?value-quantity=lt0.001|http://unitsofmeasure.org|g  → under
         Observation?value-quantity=ge5||mg                              → local
         Observation?value-quantity=5|urn:units|mg                       → local
         Observation?value-quantity=38.0|http://unitsofmeasure.org|Cel   → fever
         Observation?value-quantity=gt0|http://unitsofmeasure.org|m      → nothing
         Observation?value-quantity=5|mg                                 → ERROR 22023
         Invoice?totalnet=12.5|urn:iso:std:iso:4217|EUR                  → bill
         Invoice?totalnet=12.5||USD                                      → nothing",
    );
}

#[test]
fn strings_and_tokens_stay_text() {
    check(
        r#"{"resourceType":"Patient","id":"sql","name":[{"family":"x'); DROP TABLE fhir.resource; --"}],"identifier":[{"value":"a|b,c$d\\e"}]}
        {"resourceType":"Patient","id":"like","name":[{"family":"100%_sure & co"}],"identifier":[{"system":"urn:s","value":"Éa"}]}
        {"resourceType":"Patient","id":"greek","name":[{"family":"Οδός"}],"address":[{"use":"home","line":["Große Straße"]}],"active":true}
        {"resourceType":"Patient","id":"phone","telecom":[{"system":"phone","value":"+47 555"}],"deceasedDateTime":"2020"}
        {"resourceType":"ValueSet","id":"versioned","version":"Draft-1"}
        {"resourceType":"DocumentReference","id":"note","content":[{"attachment":{"contentType":"text/plain; charset=utf-8"}}]}"#,
        r"Patient?family=x'); DROP TABLE fhir.resource; --  → sql
          Patient?family=' OR '1'='1                        → nothing
          Patient?_content=' | !x:* <-> y                   → nothing
          Patient?_sort=id;DROP TABLE x                     → ERROR 22023
          Patient?family=%25,_                              → nothing
          Patient?family:contains=%_sure %26                → like
          Patient?family=ΟΔΟΣ&address=grosse str            → greek
          Patient?family:exact=Οδο%CC%81ς                   → greek
          Patient?address=home                              → nothing
          Patient?identifier=|a\|b\,c\$d\\e                 → sql
          Patient?identifier=a\b                            → ERROR 22023
          Patient?identifier=Éa                             → like
          Patient?identifier=éa,Ea,|Éa,urn:S|Éa             → nothing
          Patient?identifier:not=Éa,x&_id:not=sql           → greek, phone
          Patient?phone=+47 555&deceased=true               → phone
          Patient?active=yes                                → ERROR 22023
          Patient?family=a,,b                               → ERROR 22023
          ValueSet?version=draft-1                          → versioned
          DocumentReference?contenttype:below=text/plain    → note
          DocumentReference?contenttype:below=text/pl       → nothing",
    );
}

#[test]
fn text_and_positions() {
    let db = Database::new();
    db.put_lines(
        r#"{"resourceType":"Condition","id":"a","text":{"div":"<div title='hidden'><p>Bone</p><p>meta<i>stases</i> &amp; caf&#233;</p></div>"}}
        {"resourceType":"Condition","id":"b","note":[{"text":"liver"},{"text":"bone"}]}
        {"resourceType":"Location","id":"east","position":{"latitude":0,"longitude":179.99}}
        {"resourceType":"Location","id":"pole","position":{"latitude":89.99,"longitude":10}}"#,
    );
    for enabled in [false, true] {
        db.execute(&format!("SELECT fhir_set_index('text', {enabled})"));
        db.check_searches(
            r#"Condition?_text=(bone OR liver) AND METASTASES  → a
            Condition?_text="metastases cafe"                  → a
            Condition?_text=hidden,div,amp,meta,liver          → nothing
            Condition?_content=bone                            → a, b
            Condition?_content=NOT liver                       → a
            Condition?_content="liver bone","bone liver",note  → nothing
            Condition?_content=(bone                           → ERROR 22023"#,
        );
    }
    db.check_searches(
        "Location?near=0|-179.99|2.3|km                   → east
         Location?near=0|-179.99|2200|m                   → nothing
         Location?near=89.99|-170|3                       → pole
         Location?near=60|180|30000&_sort=-near           → east, pole
         Location?near=0|0|5|kg                           → ERROR 22023
         Location?near=100|0                              → ERROR 22023
         Location?_sort=near                              → ERROR 22023",
    );
}

#[test]
fn filters() {
    check(
        r#"{"resourceType":"Patient","id":"p","gender":"male","name":[{"family":"Say \"or\" (now)"}]}
        {"resourceType":"Patient","id":"q","gender":"female"}
        {"resourceType":"Observation","id":"a","status":"final","subject":{"reference":"Patient/p","identifier":{"value":"1"}}}
        {"resourceType":"Observation","id":"b","status":"amended","subject":{"reference":"Patient/q"},"code":{"coding":[{"system":"http://loinc.org","code":"1"}]},"valueQuantity":{"value":90,"system":"http://unitsofmeasure.org","code":"mm[Hg]"}}"#,
        r#"Patient?_filter=family eq "say \"OR\" (now)"                                  → p
        Patient?_filter=gender eq male or gender eq female and name pr false             → q
        Patient?_filter=not(name pr true or gender eq other)                             → q
        Patient?_filter=_has:Observation:patient:status eq amended                       → q
        Observation?_filter=subject[gender eq male].name pr true                         → a
        Observation?_filter=subject re Patient/p                                         → a
        Observation?_filter=subject ne Patient/p                                         → b
        Observation?_filter=value-quantity gt 10|ucum|kPa                                → b
        Observation?_filter=code-value-quantity eq loinc|1$ge90|ucum|mm[Hg]              → b
        Observation?_filter=status co fin                                                → ERROR 22023
        Observation?_filter=status eq final and                                          → ERROR 22023"#,
    );
}
