// Uses the empty server at the URL in the first argument through fhir-kit-client.

import assert from "node:assert/strict";
import { CapabilityTool, Client } from "fhir-kit-client";

const client = new Client({ baseUrl: process.argv[2] });
const resourceType = "Patient";
const idsOf = (bundle) => bundle.entry.map((entry) => entry.resource.id);

const capabilities = new CapabilityTool(await client.capabilityStatement());
assert(capabilities.serverCan("transaction") && capabilities.resourceSearch(resourceType, "birthdate"));

const ids = [];
for (let n = 0; n < 7; n++) {
  const body = { resourceType, name: [{ family: "Lind" }], birthDate: `197${n}` };
  ids.push((await client.create({ resourceType, body })).id);
}

const id = ids[0];
const patient = await client.read({ resourceType, id });
await client.update({ resourceType, id, body: { ...patient, gender: "female" } });
await client.patch({ resourceType, id, jsonPatch: [{ op: "add", path: "/active", value: true }] });
assert.deepEqual(await client.vread({ resourceType, id, version: "1" }), patient);
assert.equal((await client.history({ resourceType, id })).entry.length, 3);

for (const postSearch of [false, true]) {
  const searchParams = { family: "lind", _sort: "birthdate", _count: 3 };
  const pages = [];
  let bundle = await client.search({ resourceType, searchParams, options: { postSearch } });
  for (; bundle; bundle = await client.nextPage({ bundle })) pages.push(idsOf(bundle));
  assert.deepEqual(pages, [ids.slice(0, 3), ids.slice(3, 6), ids.slice(6)]);
}

const fullUrl = "urn:uuid:0b0f6c1e-5c58-4a0e-9d0c-3f1f6a3b7a11";
const pulse = { status: "final", code: { text: "pulse" }, subject: { reference: fullUrl } };
const post = (resource) => ({ resource, request: { method: "POST", url: resource.resourceType } });
const entry = [
  { fullUrl, ...post({ resourceType, name: [{ family: "Berg" }] }) },
  post({ resourceType: "Observation", ...pulse }),
];
const response = await client.transaction({ body: { resourceType: "Bundle", type: "transaction", entry } });
assert.deepEqual(
  response.entry.map((entry) => entry.response.status.slice(0, 3)),
  ["201", "201"],
);
const compartment = { resourceType, id: response.entry[0].response.location.match(/Patient\/([^/]+)/)[1] };
assert.equal(idsOf(await client.search({ resourceType: "Observation", compartment })).length, 1);

const gone = { resourceType, id: (await client.create({ resourceType, body: { resourceType } })).id };
await client.delete(gone);
await assert.rejects(client.read(gone), (error) => error.response.status === 410);
