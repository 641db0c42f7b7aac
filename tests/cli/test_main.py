import os
import shlex
import subprocess

import pytest
import typer
from typer.testing import CliRunner

import bmsd
from bmsd.cli.app import COMMANDS, build_app
from tests.support import BMSD, run_bmsd


def test_the_version_is_printed():
    assert run_bmsd("--version").stdout == f"bmsd {bmsd.__version__}\n"


def test_a_closed_pipe_ends_quietly_and_a_full_disk_with_one_message():
    def print_to(output):
        options = {"stderr": subprocess.PIPE, "env": os.environ | {"PYTHONUNBUFFERED": ""}}
        result = subprocess.run([BMSD, "cells"], stdout=output, **options)
        os.close(output)
        return result.returncode, result.stderr

    reader, writer = os.pipe()
    os.close(reader)
    assert print_to(writer) == (1, b"")
    full = os.open("/dev/full", os.O_WRONLY)
    assert print_to(full) == (2, b"bmsd: standard output: No space left on device\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_of_each_command_has_an_example_that_parses(name):
    app = build_app((name,))
    assert "Example" in CliRunner().invoke(app, [name, "--help"]).output
    command = typer.main.get_command(app).commands[name]
    example = command.help.partition(f"bmsd {name}")[2].split("\n\n")[0].split("\n")[0]
    assert command.make_context(name, shlex.split(example)).args == []
