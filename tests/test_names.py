"""Names that differ only by case or by the encoding of accents."""

import unicodedata

import pytest

from avng_dask.names import folded, spelt_as_first


@pytest.mark.parametrize("name", ["Forêt", "Ångström", "Straße", "ᾴδω", "Việt"])
def test_case_and_encoding_do_not_tell_names_apart(name):
    forms = [unicodedata.normalize(form, each) for form in ("NFC", "NFD") for each in (name, name.upper())]
    assert {folded(form) for form in forms} == {folded(name)}


@pytest.mark.parametrize("pair", [("côte", "cote"), ("côte", "côté"), ("m²", "m2")])
def test_other_letters_do(pair):
    assert folded(pair[0]) != folded(pair[1])


def test_the_first_spelling_stands_for_the_others():
    assert spelt_as_first(["For\u00eat", "eau", "fore\u0302t", "EAU"]) == ["For\u00eat", "eau", "For\u00eat", "eau"]
