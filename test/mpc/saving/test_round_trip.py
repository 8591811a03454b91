"""A loaded controller is the one that was saved."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from kinds import KINDS, dataset, identified

from kb_deepc import Controller, DataError, Dataset, KbDeepcError, Verdict
from kb_deepc.mpc.saving import archive


def plans(controller, data):
    x = data.episodes[0][0]
    return [(plan.status, plan.inputs, plan.states) for plan in (controller.step(row, x[20]) for row in x[:6])]


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_the_same_plans_bit_for_bit_and_the_same_file(kind, tmp_path):
    data, controller = identified(kind)
    controller.save(tmp_path / "first")
    loaded = Controller.load(tmp_path / "first")
    expected = plans(controller.retuned(), data)
    assert any(inputs.any() and status != "failed" for status, inputs, _ in expected)
    np.testing.assert_equal(plans(loaded, data), expected)
    np.testing.assert_equal(*(plans(one.retuned(r=0.3, u_max=0.2), data) for one in (loaded, controller)))
    assert (loaded.describe(), loaded.asked.plain()) == (controller.describe(), controller.asked.plain())
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


def test_it_keeps_its_verdict_until_it_is_retuned_and_always_keeps_the_settings_asked_for(tmp_path):
    data, controller = identified("narx, all auto")
    checked = controller.retuned()
    checked.verdict = Verdict("marginal", "One run in five rings.")
    checked.save(tmp_path / "checked.npz")
    loaded = Controller.load(tmp_path / "checked.npz")
    assert (loaded.verdict, loaded.fingerprint) == (("marginal", "One run in five rings."), data.fingerprint)
    retuned = loaded.retuned(r=0.5)
    assert (retuned.verdict, retuned.fingerprint) == (None, data.fingerprint)
    assert (retuned.asked.method, retuned.asked.past, retuned.asked.r, loaded.asked.r) == ("auto", "auto", 0.5, 0.01)
    assert "auto" not in (retuned.settings.method, retuned.settings.past)


def test_a_fingerprint_follows_the_content_alone(tmp_path):
    data = dataset("servos")
    ((x, u),) = data.episodes
    data.save(tmp_path / "data.npz")
    same = Dataset.load(tmp_path / "data.npz"), data.with_episodes([(np.asfortranarray(x), u.tolist())])
    assert {one.fingerprint for one in same} == {data.fingerprint}
    others = [
        data.with_episodes([(x, np.nextafter(u, 2))]),
        data.with_episodes([(x[:11], u[:10]), (x[10:], u[10:])]),
        Dataset(data.episodes, 0.1),
        Dataset(data.episodes, data.dt, ["a", "b"]),
    ]
    assert len({one.fingerprint for one in (data, *others)}) == 5


def test_saving_a_stored_file_again_keeps_every_name_and_array(tmp_path):
    stored, again = Path(__file__).with_name("controller_v2.npz"), tmp_path / "again.npz"
    Controller.load(stored).save(again)
    np.testing.assert_equal(*(archive.unpack(path.read_bytes(), path) for path in (again, stored)))


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path, controller = tmp_path / "controller.npz", identified("kb-mpc")[1].retuned()
    path.write_text("earlier")
    for verdict in ("yes", Verdict("perhaps", "")):
        controller.verdict = verdict
        with pytest.raises(DataError, match="verdict"):
            controller.save(path)
    controller.verdict = None
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(KbDeepcError, match="No space left"):
        controller.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_file_of_format_version_1_still_loads():
    controller = Controller.load(Path(__file__).with_name("controller_v1.npz"))
    assert controller.verdict == ("marginal", "Marginal: a sample.") and controller.adaptation.status == "recorded"
    assert controller.fingerprint == Dataset.load(Path(__file__).parents[2] / "released/dataset_v1.npz").fingerprint
    assert (
        controller.settings.envelope == "none"
        and controller.retuned(envelope="auto").describe() != controller.describe()
    )
    assert controller.error_bounds(0.1).shape == (4, 2)
    assert controller.step([-0.27805715, 0.15381529]).u == pytest.approx([0.3983], abs=5e-3)


def test_a_file_of_format_version_2_still_loads():
    controller = Controller.load(Path(__file__).with_name("controller_v2.npz"))
    assert controller.settings.envelope == "auto" and "speed stays from -1.07 to 1.28" in controller.describe()[-1]
    assert controller.origin.most_change == pytest.approx([0.04560914, 0.07880914])
    assert controller.step([-0.27805715, 0.15381529]).u == pytest.approx([0.3983], abs=5e-3)


def test_a_saved_controller_runs_without_the_libraries_that_are_slow_to_import(tmp_path):
    paths = [tmp_path / kind for kind in ("narx", "narx, planar", "kb-deepc", "kb-mpc")]
    for path in paths:
        identified(path.name)[1].save(path)
    code = (
        "import sys, kb_deepc, kb_deepc.node.parameters.saved_controller, kb_deepc.node.supervision.supervisor\n"
        "for c in map(kb_deepc.Controller.load, sys.argv[1:]): c.step([0.1] * len(c.state_names))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code, *paths], stdout=subprocess.PIPE, text=True, check=True)
    slow = {"casadi", "daqp", "jinja2", "matplotlib", "osqp", "rosbags", "scipy", "tqdm"}
    assert set(loaded.stdout.split()) & slow == set()
