"""The documentation's examples run, and what it says of the layout is true."""

import ast
import graphlib
import importlib.util
import inspect
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jax_ofdma as jo
from docs import redraw
from jax_ofdma._cli.main import _parse

from .conftest import ROOT

pytestmark = pytest.mark.logic

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def assert_same_output(found, shown):
    """Another compiler rounds differently, and a closed loop then takes a slightly other course."""
    assert NUMBER.sub("", found).split() == NUMBER.sub("", shown).split()
    found, shown = (np.array(NUMBER.findall(text), float) for text in (found, shown))
    assert_allclose(found, shown, rtol=0.02)


def with_marks(page):
    marks = [pytest.mark.slow] * (page.name != "README.md")
    marks += [pytest.mark.logic(optimise=True)] * (page.name in ("training.md", "array.md"))
    return pytest.param(page, marks=marks)


@pytest.mark.parametrize(
    "page", [with_marks(x) for x in PAGES], ids=lambda page: str(page.relative_to(ROOT))
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for library in re.findall(r"(?:from|import) (sionna|equinox)", "".join(blocks(page, "python"))):
        pytest.importorskip(library)
    with jax.numpy_dtype_promotion("standard"):  # Optax needs it
        renewed = redraw.run(text)
    if page.parent.name == "tutorials":
        assert_same_output(renewed, text)
        drawn = {picture.name for picture in tmp_path.glob("*.png")}
        assert drawn == set(re.findall(r"figures/(\w+\.png)", text))
    for block in blocks(page, "toml"):
        (tmp_path / "s.toml").write_text(block, encoding="utf-8")
        assert jo.read_scenario(tmp_path / "s.toml").points()
    for words in re.findall(r"jax-ofdma ([^#\n]*)", "".join(blocks(page, "sh"))):
        assert _parse(words.split()).command
    for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name_once():
    pages = "".join(x.read_text(encoding="utf-8") for x in PAGES if x.parent.name == "reference")
    listed = re.findall(r"^\.\. (?:autofunction|autoclass|data):: jax_ofdma\.(\w+)$", pages, re.M)
    assert sorted(listed) == sorted(jo.__all__)


def public_callables():
    for name in jo.__all__:
        thing = getattr(jo, name)
        # The signature of an enum or a protocol is Python's own.
        if callable(thing) and thing not in (jo.Status, jo.Rule, jo.NetworkRule, jo.ChannelSource):
            yield name, thing
        owners = [x for x in getattr(thing, "__mro__", ()) if x.__module__.startswith("jax_ofdma")]
        for member in {name for owner in owners for name in vars(owner)}:
            if not member.startswith(("_", "tree_")) and inspect.isroutine(getattr(thing, member)):
                yield f"{name}.{member}", getattr(thing, member)


def test_the_reference_describes_every_argument():
    missing = []
    for name, thing in public_callables():
        owners = thing.__mro__ if inspect.isclass(thing) else [thing]  # fields are inherited
        text = "\n".join(inspect.getdoc(owner) or "" for owner in owners)
        sections = "".join(re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", text, re.M))
        entries = re.findall(r"^    (\w[\w, ]*): \S", sections, re.M)
        described = {"self", *", ".join(entries).split(", ")}
        arguments = inspect.signature(thing).parameters
        missing += [f"{name}({x})" for x in arguments if x not in described]
        assert thing.__doc__, name
    assert missing == []


def test_the_table_of_equations_names_real_functions_in_files_that_cite_the_paper():
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `([\w/]+\.py)` \| `(\w+)` \|$", page, re.M)
    assert len(rows) >= 20
    for path, function in rows:
        source = (ROOT / "jax_ofdma" / path).read_text(encoding="utf-8")
        assert re.search(rf"(def|class) {function}\b", source) and "equation" in source, path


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


def test_no_modules_import_each_other_even_for_types():
    imported = {}
    for path in ROOT.glob("jax_ofdma/*/**/*.py"):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        module = imported[f"{package}.{path.stem}".removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level:
                home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                module |= {home} if node.module else {f"{home}.{x.name}" for x in node.names}
    assert "jax_ofdma._xla.loops" in imported["jax_ofdma._xla.fusion"]
    graphlib.TopologicalSorter(imported).prepare()  # its error names a circle


def test_tests_benchmarks_and_experiments_share_only_the_evaluation_package():
    folders = {"tests", "benchmarks", "experiments"}
    for folder in (*folders, "evaluation", "jax_ofdma"):
        sources = list((ROOT / folder).rglob("*.py"))
        assert sources
        for path in sources:
            imported = re.findall(r"^\s*(?:from|import) (\w+)", path.read_text("utf-8"), re.M)
            assert not set(imported) & (folders - {folder}), path


@pytest.fixture
def csi_from_sionna():
    names = {}
    exec(blocks(ROOT / "docs" / "channels.md", "python")[0], names)
    return names["csi_from_sionna"]


def test_the_sionna_recipe_moves_the_axes(csi_from_sionna):
    h_hat = np.random.default_rng(0).normal(size=(2, 3, 1, 1, 1, 4, 5, 2)) @ [1, 1j]
    with pytest.raises(ValueError, match="interpolated"):
        csi_from_sionna(h_hat, 0.25, 0.1)
    h_hat[..., 0, :] = h_hat[..., 1, :]
    csi = csi_from_sionna(h_hat, np.full((1,) * 7, 0.25), 0.1)
    assert_allclose(
        csi.cnr[1, 3, 2, 4], abs(0.8 * h_hat[1, 2, 0, 0, 0, 3, 4]) ** 2 / 0.1, rtol=1e-5
    )
    assert_allclose(csi.error, 2, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("pilots", "doppler"), [([2, 11], 0), ([2, 3], 0), ([2, 11], 0.05)])
def test_the_sionna_recipe_holds_the_ber(csi_from_sionna, pilots, doppler):
    phy, torch = pytest.importorskip("sionna.phy"), pytest.importorskip("torch")
    phy.config.seed, noise_power, symbol = 0, 0.05, np.arange(14)
    grid = phy.ofdm.ResourceGrid(
        14,
        16,
        30e3,
        num_guard_carriers=(1, 2),
        dc_null=True,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=pilots,
    )
    # Clarke's fading, with `doppler` in radians per symbol, and independent subcarriers.
    power, modes = np.linalg.eigh(special.j0(doppler * (symbol[:, None] - symbol)))
    white = np.random.default_rng(0).normal(size=(1000, 2, 1, 1, 1, 14, 16, 2)) @ [1, 1j]
    h = torch.tensor(modes * np.sqrt(power.clip(0) / 2) @ white, dtype=torch.complex64)
    sent = phy.ofdm.ResourceGridMapper(grid)(
        phy.mapping.QAMSource(2)([1000, 1, 1, grid.num_data_symbols])
    )
    y = phy.channel.ApplyOFDMChannel()(sent, h.to(sent.device), noise_power)
    used = phy.ofdm.RemoveNulledSubcarriers(grid)(h).cpu().numpy()[:, :, 0, 0, 0].swapaxes(1, 2)
    correlation = special.j0(doppler * abs(symbol[:, None] - pilots).min(1))[:, None, None]

    def knowledge(interpolation):
        h_hat, err_var = phy.ofdm.LSChannelEstimator(grid, interpolation)(y, noise_power)
        return csi_from_sionna(h_hat.cpu(), err_var.cpu(), noise_power, correlation=correlation)

    result = jo.allocate_discrete(knowledge("nn"), 12.0, objective="nominal")
    ber = np.asarray(jo.score(result, abs(used) ** 2 / noise_power).ber)
    assert_allclose(ber[result.user >= 0].mean(), 1e-3, rtol=0.1)
    with pytest.raises(ValueError, match="interpolated"):
        knowledge("lin")


@pytest.mark.filterwarnings("ignore")
def test_the_pytorch_recipe_has_the_gradient_of_finite_differences(float64):
    torch, names = pytest.importorskip("torch"), {}
    exec(blocks(ROOT / "docs" / "learning.md", "py")[0], names)
    assert names["logits"].grad[0] < 0 < names["logits"].grad[1]
    cnr = torch.tensor(np.random.default_rng(0).uniform(1, 9, (1, 2, 3)), requires_grad=True)
    weights = torch.tensor([0.6, 0.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda *x: names["FromJax"].apply(names["user_rate"], *x), (cnr, weights)
    )
