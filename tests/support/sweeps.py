import pytest


def sweep(cases, *, quick):
    """The cases of a parametrised test: `make test` runs those in `quick`, and `make test-slow` the others."""
    cases = list(cases)
    assert quick and all(case in cases for case in quick)
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=[] if case in quick else pytest.mark.slow)
        for case in cases
    ]
