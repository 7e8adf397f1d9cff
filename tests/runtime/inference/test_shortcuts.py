"""Work that is skipped: a reused prediction, and graphs that are compiled once."""

import numpy as np
import pytest

from tests.support import make_pair, psnr
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.inference.backends import Choice, openvino
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler, schedule
from unips.jobs.tiles.job import prepare_job, threaded
from unips.options import Options
from unips.storage import cache as storage
from unips.workers import Workers
from unips_export.verify.cases import Case


@pytest.mark.parametrize("steps", [1, 2, 3, 4, 7, 10, 50])
def test_a_long_step_equals_the_steps_that_would_share_its_prediction(steps):
    (first, *rest), exact, state = schedule(steps, reuse=True), schedule(steps), 0.0
    shared = steps - len(rest)
    for _, keep, weight in exact[:shared]:
        state = keep * state + weight
    assert (first[0], first[2], rest) == (999, pytest.approx(state), exact[shared:])
    assert shared == max(steps // 2, 1)


def test_reuse_changes_a_trained_result_only_a_little(sharpener):
    pan, ms, _ = make_pair()
    exact, reused = (sharpener(pan, ms, 10, reuse=reuse) for reuse in (False, True))
    assert not np.array_equal(exact, reused)
    assert psnr(reused, exact) > 60


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Gains an entry whenever OpenVINO compiles, from an empty cache."""
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path))
    made = []
    spy = lambda kind, key, make: storage.cached(kind, key, lambda: made.append(key) or make())  # noqa: E731
    monkeypatch.setattr(openvino, "cached", spy)
    return made


def on_openvino():
    bundle = load_bundle()
    return Sampler(bundle.info, Choice("openvino", "fp32", 1).open(bundle))


def test_compiled_graphs_are_kept_and_a_damaged_one_is_made_again(compiles, tmp_path):
    case = Case.make(1, 3, 32, 32)
    first = case.through_bundle(on_openvino(), 2)
    np.testing.assert_array_equal(case.through_bundle(on_openvino(), 2), first)
    assert len(compiles) == 4
    victim = max((tmp_path / "openvino").iterdir(), key=lambda path: path.stat().st_size)
    content = bytearray(victim.read_bytes())
    content[len(content) // 2] ^= 0x40
    victim.write_bytes(content)
    np.testing.assert_array_equal(case.through_bundle(on_openvino(), 2), first)
    assert len(compiles) == 5


@pytest.mark.parametrize("shape", [(500, 700), (930, 1010)], ids=["small", "large"])
def test_edge_tiles_cause_no_compiling(compiles, shape):
    options, network = Options(tile=224), on_openvino()
    prepare_job(scene_from_arrays(*make_pair(*shape)[:2], options), options, network).assemble(
        threaded(network, Workers(1))
    )
    assert len(compiles) == 4


def test_the_cache_is_bounded_and_need_not_be_writable(tmp_path, monkeypatch):
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path))
    monkeypatch.setattr(storage, "CACHED_BYTES", 400)
    for key in range(9):
        storage.cached("things", key, lambda: bytes(100))
    assert len(list((tmp_path / "things").iterdir())) == 3
    (tmp_path / "blocked").write_text("a file where the folder would go")
    assert storage.cached("blocked", 0, lambda: b"made") == b"made"
