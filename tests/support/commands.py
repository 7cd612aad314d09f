"""The command line, in a process of its own or in this one."""

import subprocess
import sys


def run_command(*arguments, **options):
    command = [sys.executable, "-m", "dacv", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


def invoke(*arguments):
    """The command in this process and without a cluster, which is much quicker."""
    from click.testing import CliRunner

    from dacv._cli import main

    has_cluster = arguments[0] in ("run", "tune", "predict", "score", "batch")
    local = ["--workers", "0"] if has_cluster else []
    return CliRunner().invoke(main, [*map(str, arguments), *local], catch_exceptions=False)
