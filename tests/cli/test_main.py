import shlex

import pytest
import typer
from typer.testing import CliRunner

import bmsd
from bmsd.cli.main import COMMANDS, build_app
from tests.support import run_bmsd


def test_the_version_is_printed():
    assert run_bmsd("--version").stdout == f"bmsd {bmsd.__version__}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_of_each_command_has_an_example_that_parses(name):
    app = build_app((name,))
    assert "Example" in CliRunner().invoke(app, [name, "--help"]).output
    command = typer.main.get_command(app).commands[name]
    example = command.help.partition(f"bmsd {name}")[2].split("\n\n")[0].split("\n")[0]
    assert command.make_context(name, shlex.split(example)).args == []
