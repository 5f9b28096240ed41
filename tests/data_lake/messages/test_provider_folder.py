import csv
import io
import os

import pytest

from flexclear.data_lake.config.settings import ProviderSettings
from flexclear.data_lake.messages import provider_folder
from flexclear.data_lake.messages.csv_text import csv_bytes
from flexclear.data_lake.messages.provider_folder import NotDelivered, ProviderFolder


@pytest.fixture(params=[True, False], ids=["held open", "by path"])
def mill(request, tmp_path, monkeypatch):
    monkeypatch.setattr(provider_folder, "_BY_DESCRIPTOR", request.param)
    (tmp_path / "private").mkdir()
    (tmp_path / "private/a.csv").write_text("secret")
    return ProviderFolder(tmp_path, ProviderSettings(name="Mill", folder="mill"))


def test_a_file_is_written_once(mill, tmp_path):
    assert [mill.write("orders", "a.csv", data) for data in (b"1", b"1", b"12")] == [True, False, True]
    assert {file.name: file.read_bytes() for file in (tmp_path / "mill/out/orders").iterdir()} == {"a.csv": b"12"}


@pytest.mark.parametrize("link", ["mill/out", "mill/out/orders"])
def test_a_linked_folder_is_not_entered(mill, tmp_path, link):
    (tmp_path / link).parent.mkdir(parents=True)
    (tmp_path / link).symlink_to(tmp_path / "private")
    with pytest.raises(NotDelivered, match="is a link"):
        mill.write("orders", "a.csv", b"order")
    assert [file.read_text() for file in (tmp_path / "private").iterdir()] == ["secret"]


@pytest.mark.parametrize("make", [os.symlink, os.link, lambda _, path: os.mkfifo(path)])
def test_a_link_or_pipe_in_a_files_place_is_replaced(mill, tmp_path, make):
    (tmp_path / "mill/out/orders").mkdir(parents=True)
    make(tmp_path / "private/a.csv", tmp_path / "mill/out/orders/a.csv")
    assert not mill.holds("orders", "a.csv", b"secret")
    mill.write("orders", "a.csv", b"order")
    assert (tmp_path / "mill/out/orders/a.csv").read_text() == "order"
    assert (tmp_path / "private/a.csv").read_text() == "secret"


def test_a_name_is_no_path(mill):
    with pytest.raises(NotDelivered, match="not the name of a file"):
        mill.write("orders", "../../../private/a.csv", b"order")


def test_text_stays_text():
    written = csv_bytes(["a", "b", "c", "d"], [["=1+1", -1.5, 'x\r=2,"', False]]).decode()
    assert list(csv.reader(io.StringIO(written, newline=""))) == [list("abcd"), ["'=1+1", "-1.5", 'x\r=2,"', "false"]]
