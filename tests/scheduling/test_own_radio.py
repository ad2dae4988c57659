"""A toy radio needs no change to the slot loop."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from jax_ofdma._scheduling import radios

from ..rules import Fixed, flat, halves

pytestmark = pytest.mark.logic


class Distorting(radios.OneAntenna):
    """An amplifier whose distortion lies 20 dB under its signal."""

    def receive(self, seen, slot, grant):
        signal, _ = super().receive(seen, slot, grant)
        return signal, signal / 100


def test_its_interference_limits_the_sinr_and_so_the_mcs(monkeypatch):
    monkeypatch.setattr(radios, "OneAntenna", Distorting)
    rule = Fixed(halves(24), np.int32([2, 27]))
    cell = jo.CodedScheduler(flat([10, 60], 24), 24.0, jo.CodedLink(24), rule=rule)
    log = cell.log(jax.random.key(0), jo.proportional_fair, 8)
    assert_allclose(log.sinr_db[-1], -10 * np.log10([0.1 + 0.01, 1e-6 + 0.01]), rtol=1e-5)
    assert log.decoded[:, 0].all() and not log.decoded[:, 1].any()
