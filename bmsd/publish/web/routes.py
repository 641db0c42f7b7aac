"""The JSON answers. Each is small and made from memory."""

import json
from datetime import date

from aiohttp import web
from pydantic_core import to_json

from bmsd.publish.history.logbook import Logbook
from bmsd.publish.history.series import COLUMNS, SPANS_S


def health(logbook: Logbook, _: web.BaseRequest) -> web.Response:
    return _answer(logbook.board.condition(), status=200 if logbook.board.online else 503)


def status(logbook: Logbook, _: web.BaseRequest) -> web.Response:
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
    return web.json_response(text=f'{json.dumps(about)[:-1]}, "state": {state}}}')


def history(logbook: Logbook, request: web.BaseRequest) -> web.Response:
    span = request.query.get("span", next(iter(SPANS_S)))
    if span not in SPANS_S:
        return web.Response(status=400, text=f"span must be one of {', '.join(SPANS_S)}.")
    now = logbook.now()
    origin = now if logbook.origin is None else logbook.origin
    rows = logbook.series.table(span, origin, now)
    if rows and not logbook.board.online:
        rows.append(None)
    return _answer(
        {
            "origin": round(origin, 2),
            "now_s": round(now - origin, 2),
            "step_s": logbook.series.step_s(span),
            "columns": COLUMNS,
            "rows": rows,
        }
    )


def days(logbook: Logbook, _: web.BaseRequest) -> web.Response:
    today = date.fromtimestamp(logbook.now())
    return _answer({"today": today, "days": dict(sorted(logbook.meter.days.items()))})


def events(logbook: Logbook, _: web.BaseRequest) -> web.Response:
    return _answer({"events": list(reversed(logbook.log.events))})


def _answer(values: dict[str, object], status: int = 200) -> web.Response:
    return web.json_response(text=to_json(values, inf_nan_mode="null").decode(), status=status)
