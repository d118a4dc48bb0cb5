import avng_dask
from avng_dask.settings import AnalysisSettings, description
from tests.support import refused
from tools import settings_page


def test_settings_files(tmp_path, monkeypatch):
    (file := tmp_path / "a.toml").write_text('gains = "g.csv"\n')
    monkeypatch.setenv("AVNG_PRODUCTS", "o2a, ch4")
    settings = avng_dask.Settings.load(file)
    assert (settings.gains, settings.products) == (str(tmp_path / "g.csv"), ("ch4", "o2a"))
    for text, cause in (("aod = ", "not valid TOML"), ("adod = 1", "no setting 'adod'"), ("aod = nan", "'aod'")):
        file.write_text(text)
        with refused("a.toml", cause):
            avng_dask.Settings.load(file)


def test_every_setting_has_a_description_and_the_settings_page_shows_it():
    page = settings_page.PAGE.read_text(encoding="utf-8")
    for name in AnalysisSettings.model_fields:
        assert description(name) and f"| `{name}` |" in page, name
    assert page == settings_page.rewritten(page), "run `python -m tools.settings_page`"
