"""The flags that settle what a log does not say, for every command that reads logs."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

import typer

from bmsd.cli.options import from_flags
from bmsd.logs.options import LogOptions


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `log_options: LogOptions` parameter by one flag for each field."""
    LogOptions.model_rebuild()
    signature = inspect.signature(command, eval_str=True)
    parameters = [item for item in signature.parameters.values() if item.name != "log_options"]
    parameters += [_flag(name) for name in LogOptions.model_fields]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in LogOptions.model_fields}
        command(**arguments, log_options=from_flags(LogOptions, **given))

    # Typer builds the command line from these two.
    with_flags.__dict__["__signature__"] = signature.replace(parameters=parameters)
    with_flags.__annotations__ = {item.name: item.annotation for item in parameters}
    return with_flags


def _flag(name: str) -> inspect.Parameter:
    field = LogOptions.model_fields[name]
    choices = get_args(get_args(field.annotation)[0])
    option = typer.Option(
        help=(field.description or "").replace("`", "'"),
        metavar="|".join(choices) or "NAME",
        show_default=False,
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]
    )
