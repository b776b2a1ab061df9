"""What the hooks, checks and reports need to know about a result beside its figures."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Literal, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws, Floats, Ints
from saeme_pymc.components.outcomes.identity import Identity
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.inputs.margins import Margin
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.notices import Notice
from saeme_pymc.records import record
from saeme_pymc.results.basis import UNKNOWN, Basis
from saeme_pymc.results.estimand import Estimand
from saeme_pymc.results.response import Response
from saeme_pymc.results.rows import Rows

_Result = TypeVar("_Result")  # a result holds its predictor, so this file cannot name it

# Where the sampling variances of the direct estimates come from: they were given; each is that of
# a plain mean of the area's units; or each is that of a weighted survey's mean or total.
SamplingVariance = Literal["given", "unit_means", "survey_means", "survey_totals"]


class Predictor(Protocol[_Result]):
    """A fitted estimator that can be applied to other areas."""

    @property
    def keywords(self) -> tuple[str, ...]:
        """The keywords that ``predict`` takes beside the areas."""

    def predict(
        self, fit: _Result, new_areas: pd.DataFrame, rng: np.random.Generator, /
    ) -> _Result:
        """A result for exactly these areas, with the parameters of ``fit``.

        It also takes each of ``keywords``.
        """


@runtime_checkable
class Replicator(Protocol):
    """A fitted model that can draw its data again."""

    def replicate(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """For each draw of the parameters, new data in the shape of the observed ones."""


class GroupMeans(NamedTuple):
    """Draws × groups, with the columns and the warnings that go beside them."""

    theta: Floats
    index: pd.Index
    extras: dict[str, Floats | Ints]
    notes: list[Notice]
    respondents: Floats | None = None  # if the sample can be placed in the groups
    response: Response | None = None
    sole: Floats | None = None  # the respondents of a group whose draws show one's own value


@record("context")
class Context:
    """Facts for logic to read. The title, warnings and provenance are for people."""

    estimand: Estimand
    basis: Basis = UNKNOWN
    rows: Rows = field(default_factory=Rows)
    title: str | None = None  # the result's outcome when it was made, to notice a renaming
    predictor: Predictor | None = None
    graph: Graph | None = None
    of_census: bool = False  # an indicator of simulated censuses
    transform: Transform = field(default_factory=Identity)
    allows_for_errors: bool | None = None  # in a regression's data; an older file does not say
    corrects_reports: bool = False  # the survey has its outcome only as it was misreported

    parameters: tuple[str, ...] = ()  # the variables whose draws make the rows of parameters

    # Rows × periods, where there are no draws: of a row's error with its area's in each period.
    period_correlation: Floats | None = None
    freedom: Floats | None = None  # of each such row's variance, if its interval is Student's

    response: Response | None = None  # a hook that moves the estimates must derive it anew

    # The direct estimates
    is_direct: bool = False  # the estimates are the direct estimator's, with no adjustment
    direct_moments: object = None  # that estimator's own record, for smoothing its variances
    sampling_variance: SamplingVariance = "given"
    effective_sizes: pd.Series | None = None  # of the fitted areas, under a transform of rates
    rate_of_units: bool = False  # each is the share of successes among the area's n units

    # A unit-level fit
    model_variances: pd.Series | None = None  # of its direct estimates, where the data give none
    own_composition: bool = False  # there was no population to estimate
    unit_sd: float | None = None  # of a continuous outcome's errors
    likelihood_weights: str | None = None  # a hash of the powers of a pseudo-likelihood
    normal_unit_residuals: bool = True

    lacks_microdata: bool = False  # it was saved without them

    # Counts
    margins: Sequence[Margin] = ()  # published sums that the estimates meet
    estimated_totals: Sequence[Margin] = ()  # sums from the survey, which they meet on average
    shared_margins: Sequence[Margin] = ()  # other tables' estimates, whose draws they meet
    floor: Floats | None = None  # the people known to be in each cell
    expected: Floats | None = None  # the model's mean of those beyond the floor
    survey: Replicator | None = None  # for a table, which has no predictor

    # Adjustments
    benchmarked: bool = False
    rounded: bool = False

    @property
    def replicator(self) -> Replicator | None:
        """What draws the data again, if anything can."""
        return self.predictor if isinstance(self.predictor, Replicator) else self.survey

    def titled(self, title: str) -> Self:
        """For a result with this outcome. One that was given another name estimates that."""
        if self.title is None:
            return replace(self, title=title)
        if self.title == title:
            return self
        return replace(self, title=title, estimand=replace(self.estimand, outcome=title))

    def least_counts(self, cells: int) -> Floats:
        """The floor, which is zero if there is none."""
        return np.zeros(cells) if self.floor is None else self.floor

    def for_other_rows(self, estimand: Estimand, rows: Rows) -> "Context":
        """For other figures from the same fit. What describes the fit itself stays."""
        return Context(
            estimand,
            self.basis,
            rows,
            parameters=self.parameters,
            lacks_microdata=self.lacks_microdata,
            corrects_reports=self.corrects_reports,
        )

    def after_raking(self, margins: Sequence[Margin], sole: pd.Series) -> Self:
        """The context once every draw meets these margins, as counts do."""
        adjusted = self._adjusted(sole)
        estimand = replace(adjusted.estimand, statistic="count", pooling="sum", detail=None)
        return replace(
            adjusted, estimand=estimand, margins=margins, estimated_totals=(), benchmarked=False
        )

    def after_benchmarking(self, sole: pd.Series) -> Self:
        """The context once the areas average to a target."""
        return replace(self._adjusted(sole), margins=(), benchmarked=True)

    def _adjusted(self, sole: pd.Series) -> Self:
        """A respondent's own figure is theirs still, when it has been scaled."""
        estimand = replace(self.estimand, sole_respondents=sole)
        adjusted = replace(
            self, estimand=estimand, predictor=None, survey=None, effective_sizes=None
        )
        return replace(adjusted, shared_margins=(), is_direct=False, rounded=False)
