"""The manual's code and the example scripts, on real measurements."""

import re
from pathlib import Path

import emps
import lynx_hare
import pytest
import silverbox
from matplotlib.image import imread

from niff_toolbox import ModelMismatchWarning, NIFFEstimator
from niff_toolbox.datasets import load_lynx_hare

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    assert "Model" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|0\))([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo_prints_a_summary_and_saves_a_picture(tmp_path, capsys):
    lynx_hare.main(tmp_path / "pelts.png")
    assert "noise(lynx)" in capsys.readouterr().out
    assert imread(tmp_path / "pelts.png").std() > 0.05


def test_the_pelts_peak_in_the_published_years():
    pelts = load_lynx_hare().set_index("year")
    assert list(pelts.index) == list(range(1900, 1921))
    assert pelts.idxmax().to_dict() == {"hare": 1903, "lynx": 1904}


def test_the_drive_has_its_published_mass_and_friction(data_folder):
    record = emps.load(data_folder)
    with pytest.warns(ModelMismatchWarning):  # its friction is not quite the published model's
        fit = NIFFEstimator(emps.MODEL, random_state=0).fit(record[["t", "force"]], record["position"])
    assert fit.diagnostics_["patterned_equations"] == {"v": "v"}
    assert emps.beside_published(fit)["percent_off"].abs().max() < 3


def test_a_tenth_of_the_silverbox_record_beats_the_published_physical_model(data_folder):
    record = silverbox.load(data_folder)
    training = record[silverbox.TRAINING][:6500]
    with pytest.warns(ModelMismatchWarning):  # the circuit's spring is not quite cubic
        fit = NIFFEstimator(silverbox.MODEL, n_draws=64, random_state=0).fit(training[["t", "V1"]], training["V2"])
    assert silverbox.free_run_error(fit, record[silverbox.TESTS["arrow"]]) < 0.96
