#!/usr/bin/env python3
"""Generates the FHIR definitions that fhir_core embeds, from unpacked HL7 npm packages.

    tools/generate_definitions.py PACKAGE R4B_CORE [--check]

For a release such as R4 it writes two files to crates/core/definitions:

- r4.ndjson.gz has one line for each type, with its elements, search parameters and compartments.
  Each line is a gzip member of its own, so a process inflates only the types that it uses.
- r4.index.json names the types in the same order, each with the size of its member.

R4 has no SubscriptionTopic, so it adopts that of hl7.fhir.r4b.core.
"""

import argparse
import gzip
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

OUTPUT = Path(__file__).resolve().parent.parent / "crates/core/definitions"
RELEASES = {"4.0.1": "R4"}
KINDS = {"primitive-type": "primitive", "complex-type": "complex", "resource": "resource"}
COMPARTMENTS = ["device", "encounter", "patient", "practitioner", "relatedPerson"]
FHIR_TYPE_EXTENSION = "http://hl7.org/fhir/StructureDefinition/structuredefinition-fhir-type"


def read_json(path: Path) -> Json:
    content: Json = json.loads(path.read_text(encoding="utf-8"))
    return content


def read_bundles(package: Path, *names: str) -> list[Json]:
    bundles = [read_json(package / f"Bundle-{name}.json") for name in names]
    return [entry["resource"] for bundle in bundles for entry in bundle["entry"]]


class Terminology:
    """Finds the system that a binding implies for a bare `code`."""

    def __init__(self, resources: list[Json]) -> None:
        self.value_sets = {r["url"]: r for r in resources if r["resourceType"] == "ValueSet"}
        self.code_systems = {r["url"]: r for r in resources if r["resourceType"] == "CodeSystem"}

    def implied_systems(self, value_set: str) -> Json:
        includes = self.value_sets[value_set.split("|")[0]]["compose"]["include"]
        systems = {include["system"] for include in includes}
        if len(systems) == 1:
            return {"system": systems.pop()}
        by_code: dict[str, str] = {}
        for include in includes:
            listing = include if "concept" in include else self.code_systems[include["system"]]
            for code in nested_codes(listing):
                by_code.setdefault(code, include["system"])
        return {"systems": by_code}


def nested_codes(parent: Json) -> Iterator[str]:
    for concept in parent.get("concept", []):
        yield concept["code"]
        yield from nested_codes(concept)


def type_names(element: Json) -> list[str]:
    if "contentReference" in element:
        return [element["contentReference"].split("#")[1]]
    # Erratum: the snapshots call a resource's id a string, but the specification makes it an id.
    if element["base"]["path"] == "Resource.id":
        return ["id"]
    if element["base"]["path"] == "Element.id":
        return ["string"]
    names = []
    for declared in element["type"]:
        marks = {mark["url"]: mark.get("valueUrl") for mark in declared.get("extension", [])}
        name = marks.get(FHIR_TYPE_EXTENSION, declared["code"])
        names.append(element["path"] if name in ("BackboneElement", "Element") else name)
    return names


def elements_by_parent(structure: Json, terminology: Terminology) -> dict[str, list[Json]]:
    parents: dict[str, list[Json]] = {}
    for element in structure["snapshot"]["element"][1:]:
        parent, name = element["path"].rsplit(".", 1)
        # In JSON a primitive is its own value.
        if element["max"] == "0" or (structure["kind"] == "primitive-type" and name == "value"):
            continue
        entry: Json = {"name": name, "types": type_names(element)}
        flags = {
            "repeats": element["max"] != "1",
            "required": element["min"] > 0,
            "summary": element.get("isSummary", False),
            "modifier": element.get("isModifier", False),
        }
        entry |= {flag: True for flag, is_set in flags.items() if is_set}
        value_set = element.get("binding", {}).get("valueSet")
        if value_set and "code" in entry["types"]:
            entry |= terminology.implied_systems(value_set)
        parents.setdefault(parent, []).append(entry)
    return parents


def correct_r4_errata(parameters: list[Json]) -> None:
    by_id = {parameter["id"]: parameter for parameter in parameters}
    # Each component has the other's expression. The order stays: the target, then the relation.
    target, relation = by_id["DocumentReference-relationship"]["component"]
    target["expression"], relation["expression"] = "target", "code"
    value = by_id["Observation-code-value-date"]["component"][1]
    value["expression"] = value["expression"].replace("DateTime", "dateTime")


def union_arms(expression: str) -> list[str]:
    arms, depth = [""], 0
    for token in re.findall(r"'(?:[^'\\]|\\.)*'|.", expression, re.DOTALL):
        depth += (token == "(") - (token == ")")
        if token == "|" and depth == 0:
            arms.append("")
        else:
            arms[-1] += token
    return [arm.strip() for arm in arms]


def expression_for(base: str, parameter: Json) -> str:
    """The expression without the arms that belong to the parameter's other bases."""
    others = set(parameter["base"]) - {base}
    arms = [arm for arm in union_arms(parameter["expression"]) if re.findall(r"\w+", arm)[0] not in others]
    if not arms:
        raise ValueError(f"{parameter['id']} has no expression for {base}")
    return " | ".join(arms)


def searchable(definition: Json, expression: str) -> Json:
    entry = {"type": definition["type"], "expression": expression}
    if "target" in definition:
        entry["targets"] = sorted(definition["target"])
    return entry


def parameters_of(base: str, by_url: dict[str, Json]) -> list[Json]:
    entries = []
    for parameter in by_url.values():
        if base in parameter["base"] and "expression" in parameter:
            entry = {"code": parameter["code"], "url": parameter["url"]}
            entry |= searchable(parameter, expression_for(base, parameter))
            if "component" in parameter:
                entry["components"] = [
                    searchable(by_url[part["definition"]], part["expression"])
                    for part in parameter["component"]
                ]
            entries.append(entry)
    return sorted(entries, key=lambda entry: entry["code"])


def compartments_of(member: str, compartments: list[Json]) -> dict[str, list[str]]:
    return {
        compartment["code"]: codes
        for compartment in compartments
        for listed in compartment["resource"]
        if listed["code"] == member and (codes := [c for c in listed.get("param", []) if c != "{def}"])
    }


def compact(content: Json) -> bytes:
    return json.dumps(content, separators=(",", ":"), sort_keys=True).encode()


def adopted_type(package: Path, name: str) -> tuple[Json, bytes]:
    """The index entry and the line of a resource type from a later release's core package."""

    def read_all(pattern: str) -> list[Json]:
        return [read_json(path) for path in sorted(package.glob(pattern))]

    terminology = Terminology(read_all("ValueSet-*.json") + read_all("CodeSystem-*.json"))
    by_url = {parameter["url"]: parameter for parameter in read_all(f"SearchParameter-{name}-*.json")}
    content = {
        "elements": elements_by_parent(read_json(package / f"StructureDefinition-{name}.json"), terminology),
        "parameters": parameters_of(name, by_url),
        "compartments": {},
    }
    entry = {"name": name, "kind": "resource", "base": "DomainResource", "adopted": True}
    return entry, compact(content) + b"\n"


def generate(package: Path, r4b_core: Path) -> tuple[Json, list[bytes]]:
    """The index, without the members' sizes, and the line of each type."""
    release = RELEASES[read_json(package / "package.json")["version"]]
    terminology = Terminology(read_bundles(package, "valuesets", "v3-valuesets"))
    compartments = [read_json(package / f"CompartmentDefinition-{name}.json") for name in COMPARTMENTS]
    parameters = read_bundles(package, "searchParams")
    if release == "R4":
        correct_r4_errata(parameters)
    by_url = {parameter["url"]: parameter for parameter in parameters}
    structures = [
        structure
        for structure in read_bundles(package, "types", "resources")
        if structure["resourceType"] == "StructureDefinition"
        and structure["kind"] in KINDS
        and structure.get("derivation") != "constraint"
    ]

    types, lines = [], []
    for structure in sorted(structures, key=lambda structure: structure["type"]):
        name = structure["type"]
        entry = {"name": name, "kind": "abstract" if structure["abstract"] else KINDS[structure["kind"]]}
        if "baseDefinition" in structure:
            entry["base"] = structure["baseDefinition"].rsplit("/", 1)[1]
        types.append(entry)
        content = {
            "elements": elements_by_parent(structure, terminology),
            "parameters": parameters_of(name, by_url),
            "compartments": compartments_of(name, compartments),
        }
        lines.append(compact(content) + b"\n")
    if release == "R4":
        adopted, line = adopted_type(r4b_core, "SubscriptionTopic")
        types.append(adopted)
        lines.append(line)
    return {"version": release, "compartments": [c["code"] for c in compartments], "types": types}, lines


def output_paths(index: Json) -> tuple[Path, Path]:
    stem = index["version"].lower()
    return OUTPUT / f"{stem}.index.json", OUTPUT / f"{stem}.ndjson.gz"


def write(index: Json, lines: list[bytes]) -> None:
    members = [gzip.compress(line, mtime=0) for line in lines]
    for entry, member in zip(index["types"], members, strict=True):
        entry["size"] = len(member)
    index_path, members_path = output_paths(index)
    index_path.write_bytes(compact(index).replace(b'{"', b'\n{"').lstrip() + b"\n")
    members_path.write_bytes(b"".join(members))


def is_current(index: Json, lines: list[bytes]) -> bool:
    """Compares inflated content, because zlib's versions do not all compress alike."""
    index_path, members_path = output_paths(index)
    committed = read_json(index_path)
    with members_path.open("rb") as members:
        committed_lines = [gzip.decompress(members.read(entry.pop("size"))) for entry in committed["types"]]
    return committed == index and committed_lines == lines


def main() -> None:
    parser = argparse.ArgumentParser(description="Generate the embedded FHIR definitions.")
    parser.add_argument("package", type=Path, help="the unpacked package, such as hl7.fhir.r4.examples")
    parser.add_argument("r4b_core", type=Path, help="the unpacked package hl7.fhir.r4b.core")
    parser.add_argument("--check", action="store_true", help="write nothing; fail if the files differ")
    arguments = parser.parse_args()
    index, lines = generate(arguments.package, arguments.r4b_core)
    if not arguments.check:
        write(index, lines)
    elif not is_current(index, lines):
        sys.exit(f"The {index['version']} definitions in {OUTPUT} are stale. Run this again without --check.")


if __name__ == "__main__":
    main()
