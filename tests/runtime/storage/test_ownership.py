"""Nothing of a user's is deleted or replaced."""

import json
import os
import tarfile
from pathlib import Path

import pytest

from tests.support import ROOT
from unips.errors import OutputError
from unips.storage import cache
from unips.storage.atomic import staged_folder


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return files


def write_bundle(folder, *names, content=b"new"):
    manifest = json.dumps({"format": "unips bundle", "files": dict.fromkeys(names, "hash")}).encode()
    with staged_folder(folder, "manifest.json", "unips bundle") as stage:
        return put(stage, dict.fromkeys(names, content) | {"manifest.json": manifest})


@pytest.fixture(params=["a58ebee", "e2fe214"])
def released(request, tmp_path):
    with tarfile.open(ROOT / "tests" / "released" / f"{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path / "released", filter="data")
    return tmp_path / "released"


def test_an_earlier_repository_is_replaced_around_a_users_models(released, cli, tmp_path):
    folder = released / "repository"
    put(folder, {"unips_tiles/1/__pycache__/model.cpython-311.pyc": b"Triton's"})
    names = "resnet/config.pbtxt", "unips_mine/1/model.py", "unips_step/notes.txt", "README.md", "build_plans.sh"
    theirs = put(folder, dict.fromkeys(names, b"mine"))
    for out in (folder, tmp_path / "fresh"):
        assert cli("repository", out, "--device", "cpu")[0] == 0
    assert contents(folder) == contents(tmp_path / "fresh") | theirs
    assert not (folder / "unips_finish").exists()  # Triton would fail on a model's empty folder.


def test_an_earlier_bundle_is_replaced_around_a_users_files(released):
    theirs = put(released / "lean", {"notes.txt": b"mine", "quantised/step.onnx": b"mine", "other.onnx": b"mine"})
    ours = write_bundle(released / "lean", "step.onnx", "new.program")
    assert contents(released / "lean") == ours | theirs


@pytest.mark.parametrize("name", ["resnet/config.pbtxt", "resnet/1/model.onnx", "lost+found/#12"])
def test_a_repository_joins_a_volume_or_other_models_and_can_change_its_back_end(cli, tmp_path, name):
    folder = tmp_path / "models"
    theirs, inode = put(folder, {name: b"mine"}), folder.stat().st_ino
    assert cli("repository", folder, "--backend", "tensorrt")[0] == 0
    put(folder, {"unips_step/1/model.plan": b"built by the container"})
    for out in (folder, tmp_path / "fresh"):
        assert cli("repository", out, "--device", "cpu")[0] == 0
    assert contents(folder) == contents(tmp_path / "fresh") | theirs
    assert folder.stat().st_ino == inode


def test_a_mount_point_is_written_from_inside(tmp_path):
    (tmp_path / "volume" / "lost+found").mkdir(parents=True)
    with staged_folder(tmp_path / "volume", "manifest.json", "unips bundle") as stage:
        assert os.listdir(tmp_path) == ["volume"]
        put(stage, {"manifest.json": b"{}"})
    assert sorted(os.listdir(tmp_path / "volume")) == ["lost+found", "manifest.json"]


@pytest.mark.parametrize("name", ["unips/config.pbtxt", "thesis.tex"])
def test_a_folder_where_a_repository_does_not_belong_is_left_alone(refused, tmp_path, name):
    theirs = put(tmp_path, {name: b"mine"})
    refused(["repository", tmp_path], "will not be replaced")
    assert contents(tmp_path) == theirs


def test_a_users_file_with_the_name_of_a_new_one_is_kept(tmp_path):
    before = write_bundle(tmp_path, "step.onnx") | put(tmp_path, {"step.plan": b"mine"})
    with pytest.raises(OutputError, match=r"step\.plan is not from unips"):
        write_bundle(tmp_path, "step.onnx", "step.plan", content=b"newer")
    assert contents(tmp_path) == before


def test_a_manifest_cannot_claim_files_outside_its_folder(tmp_path):
    manifest = json.dumps({"format": "unips bundle", "files": {"../mine": "", str(tmp_path / "mine"): ""}})
    put(tmp_path, {"mine": b"mine", "bundle/manifest.json": manifest.encode()})
    write_bundle(tmp_path / "bundle", "step.onnx")
    assert (tmp_path / "mine").exists()


def test_a_bundle_with_a_damaged_manifest_can_be_built_again(tmp_path):
    manifest = write_bundle(tmp_path, "step.onnx", content=b"old")["manifest.json"]
    put(tmp_path, {"manifest.json": manifest[:-9], "notes.txt": b"mine"})
    assert write_bundle(tmp_path, "step.onnx") | {"notes.txt": b"mine"} == contents(tmp_path)


@pytest.mark.parametrize("renames", range(6))
def test_an_interrupted_replacement_is_undone(tmp_path, monkeypatch, renames):
    before, rename, calls = write_bundle(tmp_path, "a", "b", content=b"old"), Path.rename, []

    def rename_or_stop(*paths):
        calls.append(paths)
        if len(calls) == renames + 1:
            raise KeyboardInterrupt
        rename(*paths)

    monkeypatch.setattr(Path, "rename", rename_or_stop)
    with pytest.raises(KeyboardInterrupt):
        write_bundle(tmp_path, "b", "c")
    assert contents(tmp_path) == before


def test_the_cache_evicts_only_its_own_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "CACHED_BYTES", 100)
    put(tmp_path, {"openvino/mine.xml": bytes(200)})
    for key in range(3):
        cache.remember("openvino", key, bytes(50), ".blob")
    assert sorted(path.suffix for path in (tmp_path / "openvino").iterdir()) == [".blob", ".xml"]
