"""Compiling and loading the native kernels in a checkout, and what happens where they cannot run."""

import shutil

import pytest

from unips import UnipsError
from unips.cpu_kernels import compiler
from unips.cpu_kernels.library import library, load_from_source
from unips.inference.choosing import choose
from unips.inference.loader import Loader
from unips.inference.model_source import load_bundle


@pytest.fixture
def no_compiler(monkeypatch, tmp_path):
    def remove(command="no-such-compiler"):
        monkeypatch.setenv("CC", command)
        monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
        library.cache_clear()

    yield remove
    library.cache_clear()


@pytest.mark.parametrize("command", ["no-such-compiler", "false"])
def test_with_no_compiler_auto_goes_to_openvino_and_native_is_refused(no_compiler, command):
    bundle = load_bundle()
    sent_to_a_worker = Loader.of(bundle, choose(bundle, precision="fp32", threads=5), "auto")
    no_compiler(command)
    assert sent_to_a_worker.choice.backend == "native"
    assert type(sent_to_a_worker.network().backend).__name__ == "OpenVino"
    assert choose(bundle).backend == "openvino"
    with pytest.raises(UnipsError, match="needs a C compiler"):
        choose(bundle, "native")


def test_a_failed_compile_is_not_tried_on_every_run(no_compiler, tmp_path):
    script = tmp_path / "cc"
    script.write_text(f"#!/bin/sh\necho tried >> {tmp_path}/tries\necho 'error: no math.h' >&2\nexit 1\n")
    script.chmod(0o755)
    for _ in range(2):
        no_compiler(str(script))
        assert "no math.h" in library()
    assert (tmp_path / "tries").read_text() == "tried\n"


@pytest.fixture
def header(tmp_path, monkeypatch):
    """A header of a tiny library that stands in the kernels' place, and whose function `answer` returns 1."""
    folder = tmp_path / "kernels"
    folder.mkdir()
    shutil.copy(compiler.KERNELS / "compile_flags.txt", folder)
    (folder / "all.c").write_text('#include "answer.h"\nint answer(void) { return ANSWER; }\n')
    (folder / "answer.h").write_text("#define ANSWER 1\n")
    monkeypatch.setattr(compiler, "KERNELS", folder)
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    return folder / "answer.h"


def test_an_edit_to_the_source_is_noticed_and_nothing_else_compiles_again(header, monkeypatch):
    assert load_from_source().answer() == 1
    header.write_text("#define ANSWER 2\n")
    assert load_from_source().answer() == 2
    monkeypatch.setattr(compiler, "_run", None)
    assert load_from_source().answer() == 2


def test_a_damaged_library_in_the_cache_is_built_again(header, tmp_path):
    load_from_source()
    (path,) = (tmp_path / "cache" / "native").iterdir()
    size = path.stat().st_size
    for kept in (0, size // 2):
        path.write_bytes(path.read_bytes()[:kept])
        assert load_from_source().answer() == 1
        assert path.stat().st_size == size
