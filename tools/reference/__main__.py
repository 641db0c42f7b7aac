"""`python -m tools.reference DOCS_DIR` brings the generated parts of the docs up to date."""

import json
import sys
from pathlib import Path

from bmsd.base.files import write_atomically
from bmsd.bench.report import write_between_markers
from tools.reference.schemas import config_schema, state_schema
from tools.reference.tables import reference_tables


def write_reference(docs_dir: Path) -> None:
    for key, table in reference_tables().items():
        if not write_between_markers(key, table, docs_dir):
            raise SystemExit(f"no page in {docs_dir} has <!-- table:{key} -->")
    (docs_dir / "schemas").mkdir(exist_ok=True)
    for name, schema in {"config": config_schema(), "state": state_schema()}.items():
        text = json.dumps(schema, indent=1, ensure_ascii=False) + "\n"
        write_atomically(docs_dir / "schemas" / f"{name}.schema.json", text)


if __name__ == "__main__":
    write_reference(Path(sys.argv[1]))
