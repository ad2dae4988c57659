"""`LinkAdapter` on links with faults: the quick part of `experiments.tournament`."""

import numpy as np
import pytest

from evaluation import links

pytestmark = pytest.mark.logic(optimise=True)

SLOTS, RANDOM_LINKS = 3000, 8
STEADY_DB = np.full(SLOTS, 15.0)
BROKEN = np.isin(np.arange(29), [20, 21, 22]).astype(float)


def named_links():
    rng = np.random.default_rng(0)
    fading_db = 14 + links.fading_db(np.random.default_rng(1), SLOTS, doppler=0.03, paths=2)
    return {
        "5% missed": links.Link.of(STEADY_DB, floor=0.05),
        "10% missed": links.Link.of(STEADY_DB + 0.4, floor=0.1, seed=1),
        "stuck too high": links.Link.of(STEADY_DB - 5, STEADY_DB + 12),
        "broken MCSs": links.Link.of(STEADY_DB + 2, STEADY_DB, floor=BROKEN),
        "whole decibels": links.Link.of(fading_db, fading_db.round()),
        "held": links.Link.of(12 + links.held_db(rng, SLOTS)),
    }


@pytest.fixture(scope="module")
def replayed():
    each = [*named_links().values(), *(links.random_link(x, SLOTS)[0] for x in range(RANDOM_LINKS))]
    batch = links.stacked(each)
    return batch, links.adapt(batch)


def test_it_nears_the_best_fixed_mcs_and_reports_the_real_bler(replayed):
    batch, sent = replayed
    best = (links.SIZES * (1 - batch.bler)).mean(1).max(1)
    assert (sent.goodput(start=1000) / best)[:4].min() > 0.95
    real, reported = (x[:2, 1000:].mean(1) for x in (sent.bler, sent.reported_bler))
    assert reported == pytest.approx(real, rel=0.3)


def test_it_holds_its_own_against_olla_that_is_tuned_for_each_link(replayed):
    batch, sent = replayed
    gains = sent.goodput() / links.best_olla(batch) - 1
    assert gains[-RANDOM_LINKS - 1] > -0.02  # the held reports
    assert gains[-RANDOM_LINKS - 2] > 0  # rounded reports often repeat, but can be predicted
    assert gains[-RANDOM_LINKS:].min() > -0.07 and gains[-RANDOM_LINKS:].mean() > 0.02


@pytest.mark.slow
def test_a_cap_holds_in_a_long_run_and_no_loss_sinks_the_mcs():
    true_db = np.random.default_rng(0).normal(18, 2, 30_000)
    batch = links.stacked([links.Link.of(true_db, floor=x, seed=3) for x in (0.0, 0.05)])
    sent = links.adapt(batch, bler=0.01)
    assert sent.bler[0].mean() < 0.01
    assert sent.reported_bler[1, 5000:].mean() == pytest.approx(0.055, abs=0.02)
    thirds = links.SIZES[sent.mcs].reshape(2, 3, -1).mean(2)
    assert thirds.min() > 0.85 * links.SIZES[(batch.bler[0].mean(0) <= 0.01).sum() - 1]
