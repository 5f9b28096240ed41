"""Jobs for workers, which must be able to import them."""

import os

from flexclear.models.solver.program import solves_end


def square(number):
    return number * number


def square_or_die(job):
    number, home = job
    if number == 3 and os.getpid() != home:
        os._exit(1)
    return number * number


def time_limit(_):
    return solves_end()


def client_in_use(_):
    """The Prefect client's mark, which it is given when it is first seen."""
    from prefect.context import SyncClientContext

    held = SyncClientContext.get()
    return held and vars(held.client).setdefault("mark", os.urandom(8))
