"""What a study prints and draws answers its question."""

import re

import numpy as np
import pytest
from scipy import stats

import jax_ofdma as jo
from evaluation.report import ratio_of_means
from jax_ofdma._cli import simulate
from jax_ofdma._cli.main import main
from jax_ofdma._simulation.report import _LABELS
from jax_ofdma._simulation.schemes import SCHEMES
from jax_ofdma._simulation.tables import format_figure, percent_gain

from ..conftest import ROOT

pytestmark = pytest.mark.logic


def made_up(goodputs, **settings):
    """A study whose schemes send 9 bits and deliver `goodputs`; every interval is 0.01."""

    def figures(goodput, sent):
        return {"goodput": goodput, "rate": sent, "weighted_rate": sent / 4}

    def with_intervals(means):
        return {name: {"mean": x, "ci95": 0.01} for name, x in means.items()}

    is_qam = {name: name.startswith(("discrete", "mfi")) for name in goodputs}
    means = {name: figures(x, 9 if is_qam[name] else x) for name, x in goodputs.items()}
    ber = {"mean": 2e-5, "ci95": 1e-6}
    schemes = {
        name: with_intervals(own)
        | {"failed": 0, "rate_quantiles": {"0.05": 0.5}}
        | ({"ber": ber, "pooled_ber": ber} if is_qam[name] else {})
        for name, own in means.items()
    }
    differences = [
        {"first": a, "second": b} | with_intervals({x: means[a][x] - means[b][x] for x in means[a]})
        for i, a in enumerate(means)
        for b in list(means)[i + 1 :]
    ]
    scenario = jo.Scenario(schemes=[x for x in goodputs if x in SCHEMES], **settings)
    result = {"draws": 1000, "schemes": schemes, "differences": differences}
    return jo.Study(scenario, [result | {"point": x} for x in scenario.points()], {})


def rows(study):
    table = str(study).split("\n\n")[1]
    return [re.split(r" {2,}", line.strip()) for line in table.splitlines()]


def test_ours_comes_first_with_its_gain_in_goodput():
    assert rows(made_up({"mfi_tuned": 2.0, "discrete_goodput": 2.2})) == [
        ["goodput bit/s/Hz", "our gain", "BER"],
        ["* ours, most goodput", "2.20 ±0.01", "2.0e-05 ±1e-06"],
        ["tuned back-off", "2.00 ±0.01", "+10.0% ±0.5%", "2.0e-05 ±1e-06"],
    ]


def test_the_interval_of_a_gain_is_that_of_a_ratio_of_paired_means():
    rng = np.random.default_rng(0)
    rival = rng.exponential(size=40)
    ours = 3 * rival + rng.normal(size=40)

    def figures(x):
        return {"rate": {"mean": x.mean(), "ci95": stats.sem(x) * stats.t.ppf(0.975, 39)}}

    result = {
        "schemes": {"ours": figures(ours), "rival": figures(rival)},
        "differences": [{"first": "ours", "second": "rival"} | figures(ours - rival)],
    }
    ratio, width = ratio_of_means(ours, rival)
    expected = {"mean": 100 * (ratio - 1), "ci95": 100 * width}
    assert percent_gain(result, "ours", "rival", "rate") == pytest.approx(expected)


def test_shannon_rates_are_not_compared_with_qam():
    found = rows(made_up({"mfi": 1.0, "mwf": 4.0, "continuous": 5.0, "discrete": 0.5}))
    assert [row[2] for row in found[2::2]] == ["+25.0% ±0.3%", "-50.0% ±0.9%"]


def test_a_weighted_study_is_about_the_weighted_rate_and_own_schemes_keep_their_names():
    header, mine, other = rows(made_up({"mine": 4.0, "other": 8.0}, weights=[1, 3]))
    assert header == ["weighted rate bit/s/Hz", "gain of *"]
    assert (mine, other) == (["* mine", "1.00 ±0.01"], ["other", "2.00 ±0.01", "-50.0% ±0.4%"])


def test_every_scheme_has_a_label_that_fits_and_is_in_the_plot(tmp_path):
    sweep = {"snr_db": [[0, 5, 9], 15], "speed_kmh": [3, 120]}
    study = made_up(dict.fromkeys(SCHEMES, 1e-4), sweep=sweep)
    assert _LABELS.keys() == SCHEMES.keys()
    assert max(map(len, f"{study}\n{study.details()}".splitlines())) <= 100
    assert str(study).startswith("2 to 3 users at 3 to 120 km/h and 0 to 15 dB")
    assert str(study).split("\n\n")[0].count("\n") < 3
    jo.plot_study(tmp_path / "s.svg", study)
    drawn = (tmp_path / "s.svg").read_text()
    assert [x for x in [*_LABELS.values(), "2 to 3 users"] if x not in drawn] == []


def test_small_figures_have_exponents():
    assert format_figure({"mean": 0.0023, "ci95": 0.0001}) == "2.3e-03 ±1e-04"


def test_any_scheme_can_be_the_one_whose_gains_are_printed(monkeypatch, capsys):
    study = made_up({"mfi_tuned": 2.0, "discrete_goodput": 2.5})
    first, second = rows(study.with_gains_of("mfi_tuned"))[1:]
    assert (first[0], second[0]) == ("* tuned back-off", "ours, most goodput")
    assert second[2].startswith("-20.0%")
    monkeypatch.setattr(simulate, "simulate", lambda *_, **__: study)
    assert main(["simulate", "--example", "goodput", "--gains-of", "MFI_tuned"]) == 0
    assert capsys.readouterr().out == f"{study.with_gains_of('mfi_tuned')}\n"
    assert main(["simulate", "--gains-of", "mine"]) == 1 and "'mfi'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="'discrete_goodput', not 'mine'"):
        study.with_gains_of("mine")


def test_details_are_printed_on_request_and_an_empty_scenario_warns(tmp_path, monkeypatch, capsys):
    study, path = made_up({"mfi": 2.0, "discrete": 2.2}), tmp_path / "s.toml"
    monkeypatch.setattr(simulate, "simulate", lambda *_, **__: study)
    path.write_text("# draws = 5\n")
    assert main(["simulate", str(path), "--details"]) == 0
    output, errors = capsys.readouterr()
    assert output == f"{study}\n\n{study.details()}\n" and "(mfi)" in output
    assert "warning" in errors and "sets nothing" in errors
    with pytest.warns(UserWarning, match="sets nothing"):
        jo.read_scenario(path)


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
def test_the_readme_shows_what_its_first_command_prints(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command, shown = (re.search(x, readme)[1] for x in ("bin/jax-ofdma (.*)", "```text\n([^`]*)"))
    assert main(command.split()) == 0
    number = re.compile(r"\d+\.?\d*(?:e-\d+)?")
    found, shown = (re.sub(r"±\S+", "", text) for text in (capsys.readouterr().out, shown))
    assert number.sub("", found).split() == number.sub("", shown).split()
    found, shown = ([float(x) for x in number.findall(text)] for text in (found, shown))
    assert found == pytest.approx(shown, rel=0.05)  # two digits are shown
