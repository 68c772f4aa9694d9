#!/usr/bin/env python3
"""Generates the FHIR definitions that fhir_core embeds, from unpacked HL7 npm packages.

    tools/generate_definitions.py R4_EXAMPLES R4B_CORE R5_CORE [--check]

`scripts/hl7-package` downloads the packages. For each release, such as R4, it writes two files to
crates/core/definitions:

- r4.ndjson.gz has one line for each type, with its elements, search parameters and compartments.
  Each line is a gzip member of its own, so a process inflates only the types that it uses.
- r4.index.json names the types in the same order, each with the size of its member.

R4 has no SubscriptionTopic, so it adopts that of hl7.fhir.r4b.core.
"""

import argparse
import copy
import gzip
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from errata import correct

Json = dict[str, Any]

OUTPUT = Path(__file__).resolve().parent.parent / "crates/core/definitions"
RELEASES = {"4.0.1": "R4", "4.3.0": "R4B", "5.0.0": "R5"}
KINDS = {"primitive-type": "primitive", "complex-type": "complex", "resource": "resource"}
COMPARTMENTS = ["device", "encounter", "patient", "practitioner", "relatedPerson"]
FHIR_TYPE_EXTENSION = "http://hl7.org/fhir/StructureDefinition/structuredefinition-fhir-type"
IMPLEMENTS_EXTENSION = "http://hl7.org/fhir/StructureDefinition/structuredefinition-implements"
# Each `special` parameter has rules of its own. The type itself stands for those of `near`.
SPECIAL_TYPES = {"Composition-section-text": "narrative", "Location-contains": "boundary"}
# Other resources decide it, whatever its expression says.
MEMBERSHIP = "_in"
# What a release adds to R4's modifiers. Only the prose of the specification says which type takes which.
ADDED_MODIFIERS = {
    "R5": {
        "reference": ["code-text", "contains", "in", "not-in", "text", "text-advanced"],
        "string": ["text"],
        "token": ["code-text", "text-advanced"],
        "uri": ["contains"],
    }
}
# The core packages leave out HL7's own terminology.
FOREIGN_SYSTEMS = {
    "http://terminology.hl7.org/ValueSet/v3-Confidentiality": "http://terminology.hl7.org/CodeSystem/v3-Confidentiality"
}


def read_json(path: Path) -> Json:
    content: Json = json.loads(path.read_text(encoding="utf-8"))
    return content


class Package:
    """The definitions of one release: Bundles in R4's package of examples, single files in the later ones."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.number = read_json(folder / "package.json")["version"]
        self.release = RELEASES[self.number]
        self.terminology = Terminology(self.read(["valuesets", "v3-valuesets"], ["ValueSet", "CodeSystem"]))
        self.structures = {
            structure["type"]: structure
            for structure in self.read(["types", "resources"], ["StructureDefinition"])
            if structure["kind"] in KINDS and structure.get("derivation") != "constraint"
        }
        self.compartments = [
            read_json(folder / f"CompartmentDefinition-{name}.json") for name in COMPARTMENTS
        ]
        parameters = list(filter(self.is_built_in, self.read(["searchParams"], ["SearchParameter"])))
        published = copy.deepcopy(parameters)
        correct(self.release, {parameter["id"]: parameter for parameter in parameters})
        self.errata = {
            old["url"]: [
                old["code"],
                *(part.get("expression", "") for part in [old, *old.get("component", [])]),
            ]
            for old, new in zip(published, parameters, strict=True)
            if old != new and old["status"] == "active"
        }
        for parameter in parameters:
            parameter["type"] = SPECIAL_TYPES.get(parameter["id"], parameter["type"])
        self.parameters = {parameter["url"]: parameter for parameter in parameters}

    def read(self, bundles: list[str], types: list[str]) -> list[Json]:
        if self.release != "R4":
            return [read_json(path) for name in types for path in sorted(self.folder.glob(f"{name}-*.json"))]
        entries = [
            entry for name in bundles for entry in read_json(self.folder / f"Bundle-{name}.json")["entry"]
        ]
        return [entry["resource"] for entry in entries if entry["resource"]["resourceType"] in types]

    def is_built_in(self, parameter: Json) -> bool:
        """A core package also holds examples, and in R4B the parameters of extensions."""
        is_of_extension = self.release == "R4B" and parameter.get("experimental", False)
        return parameter.get("version") == self.number and not is_of_extension

    def index_entry(self, name: str) -> Json:
        structure = self.structures[name]
        entry = {"name": name, "kind": "abstract" if structure["abstract"] else KINDS[structure["kind"]]}
        # An interface such as CanonicalResource stands between a type and its base.
        marks = [mark for mark in structure.get("extension", []) if mark["url"] == IMPLEMENTS_EXTENSION]
        base = (
            marks[0].get("valueUri", marks[0].get("valueCanonical"))
            if marks
            else structure.get("baseDefinition")
        )
        return entry | ({"base": base.rsplit("/", 1)[1]} if base else {})

    def line(self, name: str, compartments: list[Json]) -> bytes:
        content = {
            "elements": elements_by_parent(self.structures[name], self.terminology),
            "parameters": parameters_of(name, self.parameters),
            "compartments": compartments_of(name, compartments),
        }
        return compact(content) + b"\n"


class Terminology:
    """Finds the system that a binding implies for a bare `code`."""

    def __init__(self, resources: list[Json]) -> None:
        self.value_sets = {r["url"]: r for r in resources if r["resourceType"] == "ValueSet"}
        self.code_systems = {r["url"]: r for r in resources if r["resourceType"] == "CodeSystem"}

    def includes(self, value_set: str) -> Iterator[Json]:
        url = value_set.split("|")[0]
        if url not in self.value_sets:
            yield {"system": FOREIGN_SYSTEMS[url]}
            return
        for include in self.value_sets[url]["compose"]["include"]:
            if "system" in include:
                yield include
            else:
                yield from (inner for imported in include["valueSet"] for inner in self.includes(imported))

    def implied_systems(self, value_set: str) -> Json:
        includes = list(self.includes(value_set))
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
    parents: dict[str, list[Json]] = {structure["type"]: []}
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
        if base in parameter["base"] and "expression" in parameter and parameter["code"] != MEMBERSHIP:
            entry = {"code": parameter["code"], "url": parameter["url"]}
            entry |= searchable(parameter, expression_for(base, parameter))
            if "component" in parameter:
                entry["components"] = [
                    searchable(by_url.get(part["definition"], {}) | part, part["expression"])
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


def generate(package: Package, r4b: Package) -> tuple[Json, list[bytes]]:
    """The index, without the members' sizes, and the line of each type."""
    names = sorted(package.structures)
    types = [package.index_entry(name) for name in names]
    lines = [package.line(name, package.compartments) for name in names]
    if "SubscriptionTopic" not in names:
        types.append(r4b.index_entry("SubscriptionTopic") | {"adopted": True})
        lines.append(r4b.line("SubscriptionTopic", []))
    index = {
        "version": package.release,
        "number": package.number,
        "compartments": [compartment["code"] for compartment in package.compartments],
        "modifiers": ADDED_MODIFIERS.get(package.release, {}),
        "membership": any(parameter["code"] == MEMBERSHIP for parameter in package.parameters.values()),
        "errata": package.errata,
        "types": types,
    }
    return index, lines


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
    names = ["r4.examples", "r4b.core", "r5.core"]
    for name in names:
        parser.add_argument(name, type=Path, help=f"the unpacked package hl7.fhir.{name}")
    parser.add_argument("--check", action="store_true", help="write nothing; fail if the files differ")
    arguments = parser.parse_args()
    r4, r4b, r5 = (Package(getattr(arguments, name)) for name in names)
    for package in (r4, r4b, r5):
        index, lines = generate(package, r4b)
        if not arguments.check:
            write(index, lines)
        elif not is_current(index, lines):
            sys.exit(
                f"The {package.release} definitions in {OUTPUT} are stale. Run this again without --check."
            )


if __name__ == "__main__":
    main()
