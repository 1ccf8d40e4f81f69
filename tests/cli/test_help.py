"""What `--help` shows."""

import re
import shlex

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from chocho_dask.cli import app, job_order

COMMANDS = get_command(app).commands


def help_of(program, *words):
    result = CliRunner().invoke(program, [*words, "--help"], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_each_command_is_listed_once_under_a_task_with_its_whole_summary():
    listing = help_of(app).partition("Show this message and exit.\n")[2]
    assert sorted(re.findall(r"^  (\w+)  ", listing, re.M)) == sorted(COMMANDS)
    assert len(re.findall(r"^\w.*:$", listing, re.M)) > 3
    for command in COMMANDS.values():
        assert " ".join(command.help.partition("\n\n")[0].split()) in " ".join(listing.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_examples_that_parse(name):
    lines = re.findall(
        rf"^  chocho {name} (.*)", help_of(app, name).partition("Examples:")[2], re.M
    )
    assert lines
    for line in lines:
        COMMANDS[name].make_context(name, shlex.split(line.partition(">")[0]))


def test_no_python_types_are_shown():
    pages = [help_of(job_order.pre_app), help_of(job_order.main_app)]
    pages += [help_of(app, name) for name in COMMANDS]
    assert re.findall(r"<\S+>|list\[|x>=|\{\w+\}", "".join(pages)) == []
    assert "week|month|season|year|all" in help_of(app, "grid")
