"""``me(x, repeats=[...])``: several readings of one true value.

    x̂_k ~ N(x + a_k, σ²)        a_1 = 0

A row's mean is all that its readings say of x. Their departures from that mean teach σ and the
offsets, and are independent of it.
"""

from typing import TYPE_CHECKING

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Tensor, Value
from saeme_pymc.components.errors.error_model import ErrorModel, NoisyRows, Reading
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.readings import Recorded
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.variances import is_code
from saeme_pymc.numerics.normals import RoughFit
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_FEWEST = 5  # degrees of freedom for σ


@record("repeated_readings")
class Repeated(ErrorModel):
    """A row's readings are all of those, with gaps."""

    repeats: tuple[str, ...]

    own_parameters = ("error_sd", "offset")

    def read(self, term: Noisy, table: Table) -> Recorded:
        """New rows may lack the repeats' columns."""
        readings = np.full((len(table.frame), 1 + len(self.repeats)), np.nan)
        for k, name in enumerate((self.column, *self.repeats)):
            if k == 0 or table.has(name):
                given = table.numbers(name, needed=False)
                readings[:, k] = np.where(is_code(given), np.nan, given)
        count = (~np.isnan(readings)).sum(axis=1)
        mean = np.nansum(readings, axis=1) / np.where(count > 0, count, np.nan)
        return Recorded(mean, np.zeros(len(mean)), readings)

    def variables(self, build: "Builder", rows: NoisyRows, power: Floats) -> None:
        """σ and the offsets, and the departures as data."""
        readings = rows.readings[self.column]
        used = (~np.isnan(readings)).sum(axis=1) > 1
        departures, contrasts, count = _departures(readings[used])
        (sd, offset), power, xp = self.parameters, power[used], build.xp
        roots = np.sqrt(power)[:, None]
        matrix = (contrasts * roots[..., None]).reshape(-1, len(self.repeats))
        target = (departures * roots).ravel()
        start = float(target @ target / (power @ (count - 1))) ** 0.5
        build.scale(sd, width=2 * start, start=start, label=sd)
        build.dimensions({(dim := self.named("repeat")): self.repeats})
        rough = RoughFit(matrix, target, start**2, float(np.nanstd(readings)))
        labels = [f"{offset}[{name}]" for name in self.repeats]
        build.derived(offset, build.coefficients(offset, labels, rough, in_paper=False), dim)

        def from_squares(squares: Value, freedom: Value, constant: Value, sd: Value) -> Value:
            return -0.5 * (squares / sd**2 + xp.log(2 * np.pi * sd**2) * freedom + constant)

        def log_density(values: Tensor, named: Named) -> Value:
            squares = ((values - (named[offset] * contrasts).sum(axis=-1)) ** 2).sum(axis=-1)
            return from_squares(squares, count - 1, np.log(count), named[sd]) * power

        def draw(draws: Draws, rng: np.random.Generator) -> Floats:
            seen = ~np.isnan(readings[used])
            noise = draws[sd][:, None, None] * rng.normal(size=(len(draws[sd]), *seen.shape)) * seen
            noise -= noise.sum(axis=-1, keepdims=True) / count[:, None] * seen
            return noise + np.einsum("dk,urk->dur", draws[offset], contrasts)

        root = np.linalg.qr(np.column_stack([matrix, target]), mode="r")
        squares = ((build.named[offset] @ root[:, :-1].T - root[:, -1]) ** 2).sum()
        dims = self.named("repeated_row"), self.named("reading")
        build.dimensions({dims[0]: range(len(count)), dims[1]: (self.column, *self.repeats)})
        build.observed(
            self.named("departures"),
            departures,
            *dims,
            title="ZeroSumNormal",
            inputs={name: build.named[name] for name in self.parameters},
            log_density=log_density,
            draw=draw,
            shortcut=from_squares(
                squares, power @ (count - 1), power @ np.log(count), build.named[sd]
            ),
            is_outcome=False,
        )

    def reading(self, rows: NoisyRows, named: Named, xp: Backend) -> Reading:
        """The mean of however many there are. A population's value is a first reading."""
        sd, offset = (named[name] for name in self.parameters)
        variance = self.factor * sd[..., None] ** 2
        if self.column not in rows.readings:
            return Reading(variance=variance)
        seen = ~np.isnan(rows.readings[self.column])
        seen = seen[:1] if (seen == seen[0]).all() else seen
        share = 1 / np.maximum(seen.sum(axis=1), 1)
        return Reading(bias=offset @ (seen[:, 1:].T * share), variance=variance * share)

    def describe(self) -> str:
        """The error."""
        return (
            f"{listing([self.column, *self.repeats])} ~ Normal(true {self.column} + an offset for "
            f"each but the first, {self.named('error_sd')})"
        )


def _departures(readings: Floats) -> tuple[Floats, Floats, Floats]:
    """The readings and the offsets' columns, less each row's mean; and the rows' counts."""
    seen = ~np.isnan(readings)
    count = seen.sum(axis=1).astype(float)
    departures = np.nan_to_num(readings - np.nanmean(readings, axis=1, keepdims=True))
    contrasts = np.eye(seen.shape[1]) - (seen / count[:, None])[:, None, :]
    return departures, (contrasts * seen[:, :, None])[:, :, 1:], count


def repeated(term: Noisy, table: Table) -> Repeated:
    """The model, if the repeats can teach it."""
    assert term.repeats is not None
    model, names = Repeated(term.column, term.repeats), (term.column, *term.repeats)
    for name in term.repeats:
        table.column(name)
    readings = model.read(term, table).readings
    readings = readings[(~np.isnan(readings)).sum(axis=1) > 1]
    if alone := [name for name, x in zip(names, readings.T, strict=True) if np.isnan(x).all()]:
        raise InputError(
            f"No row has {listing(alone)} beside another reading, so nothing identifies its "
            f"error. Leave it out of me({term.column}), or give the error's variance in var=."
        )
    count = (~np.isnan(readings)).sum(axis=1)
    if (freedom := int(np.sum(count - 1)) - len(term.repeats)) < _FEWEST:
        raise InputError(
            f"Only {len(count)} rows have two readings of {term.column}, which leaves {freedom} "
            f"degrees of freedom for its error, of {_FEWEST} needed. Give its variance in var=."
        )
    for k, j in zip(*np.triu_indices(len(names), 1), strict=True):
        gaps = readings[:, k] - readings[:, j]
        gaps = gaps[~np.isnan(gaps)]
        if len(gaps) > _FEWEST and np.ptp(gaps) <= 1e-9 * np.nanstd(readings):
            raise InputError(
                f"{names[j]} is a copy of {names[k]}, and no independent reading. Leave it out of "
                "repeats=."
            )
    return model
