"""The JSON answers. Each is small and made from memory."""

import json
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from pydantic_core import to_json

from bmsd.publish.history.logbook import Logbook
from bmsd.publish.history.series import COLUMNS, SPANS_S

Query = Mapping[str, str]
_JSON = "application/json; charset=utf-8"


class Answer(NamedTuple):
    text: str
    status: int = 200
    content_type: str = "text/plain; charset=utf-8"


def health(logbook: Logbook, _: Query) -> Answer:
    return _as_json(logbook.board.condition(), status=200 if logbook.board.online else 503)


def status(logbook: Logbook, _: Query) -> Answer:
    battery, message = logbook.battery, logbook.board.message()
    about = logbook.board.condition() | {
        "now": round(logbook.now(), 3),
        "live": logbook.is_live,
        "battery": {
            "chemistry": battery.cell.chemistry,
            "series": battery.series,
            "capacity_ah": battery.capacity_ah,
        },
    }
    state = message.to_json() if message else "null"
    return Answer(f'{json.dumps(about)[:-1]}, "state": {state}}}', 200, _JSON)


def history(logbook: Logbook, query: Query) -> Answer:
    span = query.get("span", next(iter(SPANS_S)))
    if span not in SPANS_S:
        return Answer(f"span must be one of {', '.join(SPANS_S)}.", 400)
    now = logbook.now()
    origin = now if logbook.origin is None else logbook.origin
    rows = logbook.series.table(span, origin, now)
    if rows and not logbook.board.online:
        rows.append(None)
    return _as_json(
        {
            "origin": round(origin, 2),
            "now_s": round(now - origin, 2),
            "step_s": logbook.series.step_s(span),
            "columns": COLUMNS,
            "rows": rows,
        }
    )


def days(logbook: Logbook, _: Query) -> Answer:
    today = date.fromtimestamp(logbook.now())
    return _as_json({"today": today, "days": dict(sorted(logbook.meter.days.items()))})


def events(logbook: Logbook, _: Query) -> Answer:
    return _as_json({"events": list(reversed(logbook.log.events))})


def _as_json(values: dict[str, object], status: int = 200) -> Answer:
    return Answer(to_json(values, inf_nan_mode="null").decode(), status, _JSON)
