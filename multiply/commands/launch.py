"""Running a command on every rank, so that it ends promptly and speaks once however it fails."""

import argparse
import contextlib
import io
import os
import sys
import time
from collections.abc import Callable
from typing import NoReturn

from multiply.ranks.launcher import launcher_rank, mpi
from shared.base import cli
from shared.base.errors import InputError

_PATIENCE = 3.0  # seconds for the other ranks to report the same failure


def parse(parser: cli.Parser, arguments: list[str]) -> argparse.Namespace:
    """Only rank 0 prints --help and --version."""
    with contextlib.redirect_stdout(io.StringIO() if launcher_rank() else sys.stdout):
        return parser.parse_args(arguments)


def _say(message: str) -> None:
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    print(message, file=sys.stderr, flush=True)


def run(main: Callable[[], None]) -> NoReturn:
    cli.print_warnings(speak=launcher_rank() == 0)
    if {"-h", "--help", "--version"} & set(sys.argv):  # these need no MPI
        cli.run(main)
    try:
        failures = mpi().COMM_WORLD.Dup()
    except InputError as error:
        if launcher_rank():
            time.sleep(_PATIENCE)  # a launcher kills the rest when one exits, perhaps before rank 0 has spoken
        else:
            _say(f"error: {error}")
        sys.exit(2)
    try:
        main()
    except (Exception, KeyboardInterrupt) as error:
        message, status = cli.explain(error)
        arrival, deadline = failures.Ibarrier(), time.monotonic() + _PATIENCE * (1 + failures.rank / failures.size)
        while not arrival.Test():
            if time.monotonic() > deadline:  # the others are still working, or waiting for this rank
                _say(f"rank {failures.rank}: {message}")
                time.sleep(0.2)  # for the launcher to pass the message on
                failures.Abort(status)
                os._exit(status)
            time.sleep(0.01)
        if failures.rank == 0:
            _say(message)
        sys.exit(failures.bcast(status))
    sys.exit(0)
