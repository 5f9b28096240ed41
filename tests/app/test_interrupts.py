"""Ctrl-C before a command has begun its work."""

import pytest

from flexclear import cli


def load_fails(monkeypatch, error, cause=None):
    def load(_):
        raise error from cause

    monkeypatch.setattr(cli, "import_module", load)


@pytest.mark.parametrize(
    ("error", "cause"), [(KeyboardInterrupt(), None), (ImportError("initialization failed"), KeyboardInterrupt())]
)
def test_ctrl_c_while_a_library_loads_is_a_stop(monkeypatch, capsys, error, cause):
    load_fails(monkeypatch, error, cause)
    assert (cli.execute(["run", "market"]), capsys.readouterr().err) == (130, "Stopped.\n")


def test_a_broken_library_is_not_taken_for_a_stop(monkeypatch):
    load_fails(monkeypatch, ImportError("initialization failed"))
    with pytest.raises(ImportError):
        cli.execute(["run", "market"])
