-- The store is an ordinary table.
SELECT coalesce(resource_type, 'Total') AS type, count(*)
FROM fhir.resource GROUP BY ROLLUP (resource_type) ORDER BY resource_type IS NULL, count(*) DESC;

-- Women born before 1980.
SELECT id, resource #>> '{name,0,family}' AS family, resource ->> 'birthDate' AS born
FROM fhir_search('Patient?gender=female&birthdate=lt1980&_count=5');

-- Names match from their start, without case or accents.
SELECT id, resource #>> '{name,0,family}' AS family
FROM fhir_search('Patient?family=mu&_count=5');

-- Units convert: these weights are stored in kilograms and asked for in pounds.
SELECT resource #>> '{subject,reference}' AS patient, round((resource #> '{valueQuantity,value}')::numeric, 1) AS kg
FROM fhir_search('Observation?code=29463-7&value-quantity=gt200|http://unitsofmeasure.org|[lb_av]&_count=5');

-- Counts are exact.
SELECT fhir_count('Observation?category=laboratory&date=ge2015') AS lab_results_since_2015;

-- A search joins to your own tables like any other set of rows.
CREATE TABLE care_program (name text, snomed_code text);
INSERT INTO care_program VALUES ('Blood pressure', '38341003'), ('Blood pressure', '59621000'),
    ('Diabetes', '44054006'), ('Prediabetes', '15777000'), ('Weight', '162864005');
SELECT program.name AS program, count(DISTINCT found.resource #>> '{subject,reference}') AS eligible_patients
FROM fhir_search('Condition?clinical-status=active') AS found
JOIN care_program AS program ON program.snomed_code = found.resource #>> '{code,coding,0,code}'
GROUP BY program.name ORDER BY eligible_patients DESC;
