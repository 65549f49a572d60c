"""The `safegym` command. Exit status: 0 certified, 1 not certified, 2 bad input or failure."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from safegym.cli import certificate_commands, preview_commands, sampling_commands, study_commands
from safegym.cli.results import INTERRUPTED
from safegym.cli.supervisor import FAILED, supervised
from safegym.errors import SafeGymError

BROKEN_PIPE = 141  # what a shell reports for any other command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="pac-safegym")
def commands() -> None:
    """Certify how often a policy fails in a Gymnasium env, and how safe each state is.

    Exit status: 0 certified, 1 not certified, 2 bad input or failure. SAFEGYM_DEBUG=1 shows tracebacks.
    """


for _command in (
    sampling_commands.certify,
    study_commands.choose,
    study_commands.envelope,
    study_commands.safe_starts,
    study_commands.repair,
    sampling_commands.collect,
    preview_commands.envs,
    preview_commands.plan,
    preview_commands.check,
    certificate_commands.rollout,
    certificate_commands.audit,
    certificate_commands.report,
    certificate_commands.replay,
    certificate_commands.compare,
):
    commands.add_command(_command)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def run(arguments: Sequence[str], command: click.Command = commands) -> int:
    """Run a command line, and return its exit status."""
    name = "safegym" if command is commands else Path(sys.argv[0]).name
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            with command.make_context(name, list(arguments)) as context:
                return int(command.invoke(context) or 0)
    except click.exceptions.Exit as exit_request:  # after --help or --version
        return exit_request.exit_code
    except click.ClickException as error:
        error.show()
    except (KeyboardInterrupt, click.Abort):
        click.echo("Interrupted. With --run-dir, the same command resumes.", err=True)
        return INTERRUPTED
    except BrokenPipeError:  # a reader such as `head` has stopped early
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115 (Python flushes it at exit)
        return BROKEN_PIPE
    except (Exception, SystemExit) as error:  # a user's module may exit while it is imported
        if os.environ.get("SAFEGYM_DEBUG"):
            traceback.print_exc()
        unexpected = f"{type(error).__name__}: {error} (SAFEGYM_DEBUG=1 shows where)"
        click.echo(f"Error: {error if isinstance(error, SafeGymError) else unexpected}", err=True)
    return FAILED


def main() -> NoReturn:
    """The entry point."""
    sys.path.append(os.getcwd())  # so that module:function finds the user's own file
    sys.exit(supervised(lambda: run(sys.argv[1:])))
