"""A program written against any release keeps working, and gets the same numbers."""

from importlib import import_module

import numpy as np
import pytest
from released_cases import (
    RELEASES,
    baseline_tables,
    density_at_fixed_points,
    every_entry,
    recorded,
    signatures,
    spec_types,
)

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
CHOSEN_NOW = ("robust",)  # its default follows the outcome; the densities below hold for False
CORRECTED = ("unit, known matrix and a register",)  # its shares are held: see test_unit_shares.py


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_takes_its_released_arguments(release):
    today = signatures()
    for name, before in recorded("signatures", release).items():
        assert name in today
        if not before:
            continue
        if isinstance(before[0], str):  # a record's fields, which may be given by position
            assert today[name][: len(before)] == before, name
            continue
        by_position = [p for p in before if p[1] in POSITIONAL]
        assert [p[0] for p in today[name][: len(by_position)]] == [p[0] for p in by_position], name
        now = {p[0]: p[1:] for p in today[name]}
        for argument, kind, default in before:
            kind_now, default_now = now.pop(argument)
            assert kind_now == kind, (name, argument)
            assert default in (None, default_now) or argument in CHOSEN_NOW, (name, argument)
        required = [
            a for a, (kind, default) in now.items() if default is None and "VAR" not in kind
        ]
        assert required == [], name


@pytest.mark.parametrize(
    "module", ["baselines", "checks", "datasets", "masking", "plots", "studies"]
)
def test_the_public_modules_can_be_imported_by_path(module):
    names = [name.split(".") for name in recorded("signatures", RELEASES[-1])]
    wanted = {parts[2] for parts in names if parts[1:2] == [module] and len(parts) > 2}
    assert wanted <= set(dir(import_module(f"saeme_pymc.{module}")))


@pytest.mark.parametrize(("release", "table"), every_entry("spec_types"))
def test_each_released_key_of_a_spec_takes_what_it_took(release, table):
    now = spec_types(table)
    for key, before in recorded("spec_types", release)[table].items():
        assert now[key] == before or now[key].startswith(f"{before} or "), key


@pytest.mark.parametrize(
    ("release", "case"), [entry for entry in every_entry("densities") if entry[1] not in CORRECTED]
)
def test_the_log_density_and_its_gradient_are_the_released_ones(release, case):
    found = density_at_fixed_points(case, release)
    released = np.array(recorded("densities", release)[case])
    if release == RELEASES[0]:  # it left out some constants
        found[:, -1] += released[0, -1] - found[0, -1]
    np.testing.assert_allclose(found, released, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("release", "kind"), every_entry("baselines"))
def test_the_baselines_give_the_released_results(release, kind):
    found = baseline_tables(kind)
    for name, before in recorded("baselines", release)[kind].items():
        before = np.reshape(before, found[name].shape)
        np.testing.assert_allclose(found[name], before, rtol=1e-6, atol=1e-7, err_msg=name)
