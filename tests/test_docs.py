"""The documentation's examples run, and what it says of the layout is true."""

import ast
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from jax_ofdma._cli.main import _parse

from .conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"):  # Optax needs it
        exec("\n".join(blocks(page, "python")), {})
    for block in blocks(page, "toml"):
        (tmp_path / "s.toml").write_text(block, encoding="utf-8")
        assert jo.read_scenario(tmp_path / "s.toml").points()
    for words in re.findall(r"jax-ofdma ([^#\n]*)", "".join(blocks(page, "sh"))):
        assert _parse(words.split()).command
    for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_listed():
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in jo.__all__ if f"`{name}`" not in page] == []


def test_imports_go_one_way():
    layers = re.findall(
        r"^\| `(_\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.M
    )
    sources = list((ROOT / "jax_ofdma").glob("*/**/*.py"))
    assert sources
    for path in sources:
        parts = path.relative_to(ROOT / "jax_ofdma").parts
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert layers.index(node.module.partition(".")[0]) < layers.index(parts[0]), path


@pytest.fixture
def csi_from_sionna():
    names = {}
    exec(blocks(ROOT / "docs" / "model.md", "python")[0], names)
    return names["csi_from_sionna"]


def test_the_sionna_recipe_moves_the_axes(csi_from_sionna):
    h_hat = np.random.default_rng(0).normal(size=(2, 3, 1, 1, 1, 4, 5, 2)) @ [1, 1j]
    csi = csi_from_sionna(h_hat, np.full((1,) * 7, 0.25), 0.1)
    assert_allclose(
        csi.cnr[1, 3, 2, 4], abs(0.8 * h_hat[1, 2, 0, 0, 0, 3, 4]) ** 2 / 0.1, rtol=1e-5
    )
    assert_allclose(csi.error, 2, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_the_sionna_recipe_on_sionnas_estimates(csi_from_sionna):
    phy = pytest.importorskip("sionna.phy")
    phy.config.seed = 0
    grid = phy.ofdm.ResourceGrid(
        2,
        16,
        30e3,
        num_guard_carriers=(1, 2),
        dc_null=True,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[0],
    )
    symbols = phy.mapping.QAMSource(2)([3000, 1, 1, grid.num_data_symbols])
    fading = phy.channel.OFDMChannel(
        phy.channel.RayleighBlockFading(3, 1, 1, 1), grid, return_channel=True
    )
    y, h = fading(phy.ofdm.ResourceGridMapper(grid)(symbols), 0.5)
    h_hat, err_var = phy.ofdm.LSChannelEstimator(grid)(y, 0.5)
    csi = csi_from_sionna(h_hat.cpu(), err_var.cpu(), 0.5)
    true = (
        abs(phy.ofdm.RemoveNulledSubcarriers(grid)(h).cpu().numpy()[:, :, 0, 0, 0].swapaxes(1, 2))
        ** 2
        / 0.5
    )
    assert csi.cnr.shape == (3000, 2, 3, 12)
    strong = np.asarray(csi.cnr > 3)
    assert_allclose(np.asarray(csi.cnr + csi.error)[strong].mean(), true[strong].mean(), rtol=0.04)
