"""Recipes, without Prefect."""

import shutil
from pathlib import Path

import pytest

import avng_dask
from avng_dask.campaign.index import current_rows
from avng_dask.campaign.recipe import Recipe, follow, forget_failures
from avng_dask.storage.location import Location
from tests.campaign.support import FAR, FIRST, SECOND
from tests.support import refused, values_of

pytestmark = pytest.mark.slow

RECIPE = """
[[step]]
verb = "derive"
layers = ["ndvi"]
file = "maps/{line}-ndvi.tif"

[[step]]
verb = "transform"
model = "pca.npz"
file = "maps/pca.zarr"
end = 2016-02-10

[[step]]
verb = "export"
bands = "640,550,460"
verdict = "poor"
file = "rgb.tif"

[[step]]
verb = "mosaic"
file = "site.zarr"
bbox = [72.999, 22.999, 73.001, 23.001]
"""


def read(text, out):
    (out.parent / "recipe.toml").write_text(text)
    return Recipe.read(Location.of(out.parent / "recipe.toml"), Location.of(out))


def made(recipe, out, thorough=False, attempt=lambda _verb, _name, work: work()):
    followed = follow(recipe, Location.of(out), None, attempt, thorough=thorough)
    return sorted(str(Path(file).relative_to(out)) for file in followed.made)


def save_model(campaign, components):
    avng_dask.transform(campaign / FIRST, to="pca", components=components, save_model=campaign.parent / "pca.npz")


def test_a_recipe_makes_each_output_once_and_again_when_it_is_stale(campaign, tmp_path, cluster):
    save_model(campaign, 2)
    recipe, pca = read(RECIPE, campaign), f"maps/{FIRST}_pca.zarr"
    ndvi = {line: f"maps/{line}-ndvi.tif" for line in (FIRST, SECOND, FAR)}
    assert made(recipe, campaign) == sorted([*ndvi.values(), pca, f"{FAR}_rgb.tif", "site.zarr"])
    assert recipe.due_among(current_rows(Location.of(campaign))) == [] and made(recipe, campaign, thorough=True) == []

    avng_dask.reprocess(campaign, lines=SECOND, ozone=0.25, **cluster)
    assert made(recipe, campaign) == [ndvi[SECOND], "site.zarr"]
    by_hand = avng_dask.mosaic(campaign, tmp_path / "hand.zarr", bbox=(72.999, 22.999, 73.001, 23.001))
    assert values_of(campaign / "site.zarr") == values_of(by_hand.file)

    (campaign / ndvi[FAR]).unlink()
    save_model(campaign, 3)
    assert made(recipe, campaign) == [] and made(recipe, campaign, thorough=True) == [pca, ndvi[FAR]]
    shutil.rmtree(campaign / SECOND)
    assert made(recipe, campaign) == ["site.zarr"]


def test_a_failed_step_fails_its_line_and_no_other(campaign):
    recipe = read(RECIPE.split("\n\n")[0], campaign)
    (mine := campaign / "maps" / f"{SECOND}-ndvi.tif").parent.mkdir()
    mine.write_text("mine")
    assert len(made(recipe, campaign)) == 2 and recipe.due_among(current_rows(Location.of(campaign))) == []
    (failed,) = avng_dask.status(campaign, state="failed")
    assert failed["flight_id"] == SECOND and "the recipe failed" in failed["reason"] and mine.read_text() == "mine"
    mine.unlink()
    assert len(made(recipe, campaign, thorough=True)) == 1 and avng_dask.status(campaign, state="failed") == []


def test_a_passing_fault_is_due_again_later_and_is_forgotten_with_the_recipe(campaign, monkeypatch):
    def down(_verb, _name, _work):
        raise ConnectionError("down")

    recipe, out = read(RECIPE.split("\n\n")[-1], campaign), Location.of(campaign)
    assert made(recipe, campaign, attempt=down) == [] and recipe.due_among(current_rows(out)) == []
    (row,) = [row for row in current_rows(out) if row.state == "failed"]
    with monkeypatch.context() as later:
        later.setattr("time.time", lambda: row.recipe_retry_at)
        assert recipe.due_among([row]) == [row] and row.key == SECOND
    forget_failures(out)
    assert avng_dask.status(campaign, state="failed") == []


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ('verb = "derive"\nfile = "x.tif"\nlayers = "ndvl"', "ndvl"),
        ('verb = "derive"\nfile = "x.png"\nlayers = "ndvi"', "the suffix must be"),
        ('verb = "derive"\nlayers = "ndvi"', "file: field required"),
        ('verb = "export"\nfile = "x.tif"\nscheduler = "x"', "no option 'scheduler'"),
        ('verb = "export"\nfile = "x.tif"\nverdict = "fine"', "'fine'"),
        ('verb = "classify"\nfile = "x.tif"\nmodel = "absent.npz"', "absent.npz: no such file"),
        ('verb = "mosaic"\nfile = "{line}.zarr"', "cannot hold {line}"),
        ('verb = "mosaic"\nfile = "x.zarr"\nwhole_box = true', "needs a bbox"),
        ('verb = "process"\nfile = "x.tif"', "its verb must be"),
    ],
)
def test_a_step_that_cannot_work_is_refused_at_the_start(step, cause, tmp_path):
    with refused("recipe.toml: step 1", cause):
        read(f"[[step]]\n{step}", tmp_path / "out")
