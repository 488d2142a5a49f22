import os
from pathlib import Path

import numpy as np
import pytest

from jaxmoo import Front, Status, load
from jaxmoo._results import storage

VERSION_1 = Path(__file__).parents[1] / "data" / "front-v1.npz"


def contents(front):
    fields = front.names, front.objective_names, front.status, front.gurobi_calls, front.seconds
    return front.x.tolist(), front.f.tolist(), front.f.dtype, *fields


def test_a_version_1_file_opens_whole():
    front = load(VERSION_1)
    x, f = [[0.5, 0, -2], [0, 3, 0]], [[1, 4], [2, 0.25]]
    assert contents(front) == (x, f, np.float64, ("é", "<b>", "=c"), ("risk", "$"), "time_limit", 7, 1.5)
    assert front.status is Status.time_limit


@pytest.mark.parametrize("k", [0, 1])
def test_round_trip_at_exactly_the_given_path(tmp_path, k):
    front = Front(np.ones((k, 1), int), np.ones((k, 1), "f4"), np.ones((k, 3), "f4"), 4, status="stopped")
    front.save(tmp_path / "plain")
    assert os.listdir(tmp_path) == ["plain"]
    assert contents(load(tmp_path / "plain")) == contents(front)
    with np.load(tmp_path / "plain", allow_pickle=False) as file:
        assert file["f"].shape == (k, 3)


def test_every_cut_is_refused_and_no_flipped_bit_is_misread(tmp_path):
    whole, path, expected = VERSION_1.read_bytes(), tmp_path / "bad.npz", contents(load(VERSION_1))
    for i in range(0, len(whole), 3):
        path.write_bytes(whole[:i])
        with pytest.raises(ValueError, match=r"bad\.npz is cut short"):
            load(path)
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :])
        try:
            assert contents(load(path)) == expected
        except ValueError as error:
            assert "bad.npz" in str(error)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.write_text("a,b\n1,2\n"), "is not a jaxmoo front"),
        (lambda path: np.savez(path, f=np.ones(2)), "is not a jaxmoo front"),
        (lambda path: np.savez(path, jaxmoo=np.array([{}])), "is cut short or damaged"),
        (lambda path: storage.write(path, "checkpoint", 1, {}, {}), "holds a jaxmoo checkpoint"),
        (lambda path: storage.write(path, "front", 99, {}, {}), "was written by a newer"),
        (lambda path: storage.write(path, "front", 1, {}, {}), "does not hold a valid front"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, make, message):
    make(tmp_path / "other.npz")
    with pytest.raises(ValueError, match=rf"other\.npz {message}"):
        load(tmp_path / "other.npz")


@pytest.mark.parametrize(
    "change",
    [
        {"indices": np.array([[0, 4], [1, 3]])},
        {"indices": np.array([[0, 0], [1, 3]])},
        {"values": np.ones((2, 3))},
        {"f": np.full((2, 2), np.nan)},
        {"n": "3"},
        {"status": "fine"},
        {"names": ["a"]},
    ],
)
def test_contents_are_validated(tmp_path, change):
    _, arrays, meta = storage.read(VERSION_1, "front", 1)
    (arrays if change.keys() <= arrays.keys() else meta).update(change)
    storage.write(tmp_path / "odd.npz", "front", 1, arrays, meta)
    with pytest.raises(ValueError, match=r"odd\.npz does not hold a valid front"):
        load(tmp_path / "odd.npz")


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "run"
    storage.write(path, "checkpoint", 1, {"file": np.arange(3)}, {"round": 1})
    with pytest.raises(ValueError, match="pickle"):
        storage.write(path, "checkpoint", 1, {"file": np.array([{}])}, {"round": 2})
    version, arrays, meta = storage.read(path, "checkpoint", 1)
    assert (version, arrays["file"].tolist(), meta) == (1, [0, 1, 2], {"round": 1})
    assert os.listdir(tmp_path) == ["run"]


def test_saving_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "link").symlink_to("real")
    load(VERSION_1).save(tmp_path / "link")
    assert len(load(tmp_path / "real")) == 2
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_missing_folder_is_reported_under_the_given_name(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere.front\.npz"):
        load(VERSION_1).save(tmp_path / "nowhere" / "front.npz")
