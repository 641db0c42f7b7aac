"""A pipeline as plain, versioned values: what the state file and the Python API store."""

from collections.abc import Mapping
from typing import Any

from bmsd.cell.battery import Battery
from bmsd.pipeline.step import Pipeline

VERSION = 1


class UnfitStateError(ValueError):
    verdict = "damaged"


class MismatchedStateError(UnfitStateError):
    """Nothing is wrong with the state, but it describes another battery."""

    verdict = "mismatched"


def save_pipeline(pipeline: Pipeline) -> dict[str, Any]:
    """The values share nothing with the pipeline, so a thread may write them."""
    return {"version": VERSION, "battery": _identity(pipeline.battery), "pipeline": pipeline.save()}


def restore_pipeline(pipeline: Pipeline, saved: Mapping[str, Any]) -> bool:
    """False where the filter kept only the SOC. After an error, take a new pipeline."""
    try:
        if saved["version"] != VERSION:
            raise UnfitStateError(
                f"it has version {saved['version']}, and this bmsd reads {VERSION}"
            )
        for key, value in _identity(pipeline.battery).items():
            if (theirs := saved["battery"][key]) != value:
                raise MismatchedStateError(f"its {key} is {theirs}, not {value}")
        return pipeline.restore(saved["pipeline"])
    except UnfitStateError:
        raise
    # Damage can surface as any error at all.
    except Exception as error:
        raise UnfitStateError("an entry is missing or wrong") from error


def inherit_safeguards(pipeline: Pipeline, saved: Mapping[str, Any]) -> None:
    """From a mismatched state: a refitted cell must not clear a fault or switch a charger on."""
    try:
        pipeline.supervisor.inherit(saved["pipeline"]["supervisor"])
    except (KeyError, TypeError, ValueError):
        pipeline.supervisor.distrust_history()


def _identity(battery: Battery) -> dict[str, str | float]:
    return {
        "chemistry": battery.cell.chemistry,
        "capacity_ah": battery.cell.capacity_ah,
        "series": battery.series,
        "parallel": battery.parallel,
    }
