"""The command line, in a process of its own or in this one."""

import subprocess
import sys
from contextlib import chdir


def run_command(*arguments, **options):
    command = [sys.executable, "-m", "dacv", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def invoke(*arguments):
    """The command in this process and without starting a cluster, which is much quicker."""
    from click.testing import CliRunner

    from dacv._cli import main

    has_cluster = arguments[0] in ("run", "tune", "predict", "score", "batch")
    has_cluster &= "--scheduler" not in arguments
    local = ["--workers", "0"] if has_cluster else []
    return CliRunner().invoke(main, [*map(str, arguments), *local], catch_exceptions=False)


def commands_in_this_process(patch):
    """Have a script's `python -m dacv ...` run by `invoke`. Returns the list of exit codes."""
    codes, real = [], subprocess.run

    def run(command, **options):
        if command[:3] != [sys.executable, "-m", "dacv"]:
            return real(command, **options)
        with chdir(options.get("cwd", ".")):
            done = invoke(*command[3:])
        print(done.stdout, end="")
        print(done.stderr, end="", file=sys.stderr)
        codes.append(done.exit_code)
        return subprocess.CompletedProcess(command, done.exit_code)

    patch.setattr(subprocess, "run", run)
    return codes
