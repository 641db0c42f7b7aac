import json
import re
import shutil
import tomllib

import pytest
from jsonschema import Draft202012Validator

from tests.support import ROOT
from tools.reference.__main__ import write_reference
from tools.reference.tables import reference_tables

DOCS = ROOT / "docs"
CONFIG = Draft202012Validator(json.loads((DOCS / "schemas" / "config.schema.json").read_text()))
SMALLEST = {"battery": {"cell": "lfp"}, "source": {"driver": "serial", "port": "/dev/ttyACM0"}}


def test_the_generated_docs_and_schemas_are_those_of_the_code(tmp_path):
    fresh = shutil.copytree(DOCS, tmp_path / "docs")
    write_reference(fresh)
    for name in ("configuration.md", "mqtt.md"):
        assert (DOCS / name).read_text() == (fresh / name).read_text(), "run `make reference`"
    for file in (fresh / "schemas").iterdir():
        kept = json.loads((DOCS / "schemas" / file.name).read_text())
        assert kept == json.loads(file.read_text()), "run `make reference`"


def test_every_key_and_field_has_a_meaning():
    lines = "\n".join(reference_tables().values()).splitlines()
    assert [line for line in lines if re.search(r"(\|  \||: ( \(.*\))?)$", line)] == []
    state = json.loads((DOCS / "schemas" / "state.schema.json").read_text())
    inner = [
        item for part in state["$defs"].values() for item in part.get("properties", {}).items()
    ]
    assert [key for key, field in inner if not field.get("description")] == []


def test_every_key_of_the_schema_is_on_the_page():
    page = (DOCS / "configuration.md").read_text()
    keys = {key for table in CONFIG.schema["$defs"].values() for key in table.get("properties", ())}
    assert [key for key in sorted(keys) if not re.search(rf"[`.]{key}`", page)] == []


@pytest.mark.parametrize("file", sorted(ROOT.glob("config/*.toml")), ids=lambda file: file.name)
def test_the_schema_accepts_each_example(file):
    CONFIG.validate(tomllib.loads(file.read_text()))


@pytest.mark.parametrize(
    "change",
    [
        {"batery": {}},
        {"battery": {"cell": "lfp", "series": 0}},
        {"source": {"driver": "serial"}},
        {"source": {"driver": "vedirect", "port": "x", "baud": 9600}},
        {"estimator": {"filter": "efk"}},
        {"charger": {"driver": "simulator", "supply_v": 12}},
    ],
)
def test_the_schema_refuses_mistakes(change):
    assert CONFIG.is_valid(SMALLEST)
    assert not CONFIG.is_valid(SMALLEST | change)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text()
    assert "-->\n<!-- /table -->" not in text
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
