"""The automatic choice, and the denoising before it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kb_deepc import Dataset
from kb_deepc.experiments.loop import record
from kb_deepc.learning.denoising import Denoiser
from kb_deepc.learning.selection import select
from kb_deepc.learning.validation import excerpt, folds
from kb_deepc.plants import PLANTS
from kb_deepc.prediction.windows import Windows
from kb_deepc.settings import Settings


@given(st.lists(st.integers(1, 400), max_size=6), st.integers(1, 10), st.integers(0, 3))
def test_held_out_windows_share_no_sample_with_the_training_ones(lengths, horizon, past):
    labels = [1000 * k + np.arange(n + 1.0) for k, n in enumerate([*lengths, 100])]
    windows = Windows(Dataset([(x, x[1:]) for x in labels], 1), horizon, past)
    dealt = folds(windows, excerpt(windows), denoise=False)
    assert len(dealt) > 1
    for fold in dealt:
        assert len(fold.test) and not np.intersect1d(fold.train.arrays()[0], fold.test.arrays()[0]).size


@pytest.mark.parametrize("name", ["vdp", "inexact_kbr", "unicycle"])
def test_denoising_finds_the_noise_and_removes_most_of_it(name):
    noise = [0.03, 0, 0.01][: len(PLANTS[name].start)]
    clean, noisy, planar = record(PLANTS[name]), record(PLANTS[name], noise=noise), name == "unicycle"
    denoiser = Denoiser(noisy, planar)
    np.testing.assert_allclose(denoiser.noise, noise, rtol=0.1, atol=1e-3)
    assert (denoiser(noisy).states - clean.states)[:, 0].std() < 0.3 * noise[0]
    assert Denoiser(clean, planar)(clean) is clean


def test_a_random_load_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    u, load = rng.normal(size=(2, 2000))
    assert not Denoiser(Dataset([(np.cumsum(np.r_[0, u + load]), u)], 1), False).noise.any()


def test_the_choice_follows_the_plant_and_the_time_budget():
    data = record(PLANTS["exact_kbr"])
    free, hurried = (select(data, Settings(time_budget=budget)) for budget in ("auto", 1e-5))
    assert (free.settings.method, hurried.settings.method) == ("kb-deepc", "kl-deepc")
    assert [c.lifting for c in hurried.candidates if c.method != "kb-chained"] == [()]
    assert [c.lifting for c in free.candidates if c.chosen] == [free.settings.lifting]


def test_data_that_predicts_nothing_gets_a_note():
    rng = np.random.default_rng(0)
    data = Dataset([(np.cumsum(rng.normal(size=1001)), rng.normal(size=1000))], 1)
    assert "holding still" in select(data, Settings(horizon=4)).learnt.notes[0]
