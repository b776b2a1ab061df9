"""A survey that is repeated, and may keep some of its clusters from period to period."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.baselines.survey_design import Domains
from saeme_pymc.inputs.panel import Panel
from saeme_pymc.inputs.periods import Periods
from saeme_pymc.inputs.survey import SurveyColumns
from saeme_pymc.numerics.groups import crossed, group_sums


class Waves(NamedTuple):
    """The periods, and that of each row of the sample."""

    periods: Periods
    period: Ints

    @property
    def column(self) -> str:
        """The name of their column."""
        return str(self.periods.labels.name)

    def crossed(self, labels: pd.Index, codes: Ints) -> tuple[pd.MultiIndex, Ints]:
        """The pairs of a label and a period that occur, in order, and each row's pair."""
        pair, first = crossed(codes, self.period)
        levels, places = [labels], [codes[first]]
        if isinstance(labels, pd.MultiIndex):
            levels, places = list(labels.levels), [own[codes[first]] for own in labels.codes]
        levels, places = [*levels, self.periods.labels], [*places, self.period[first]]
        return pd.MultiIndex(levels, places, names=[each.name for each in levels]), pair


class Lasting(NamedTuple):
    """The strata and clusters as they last through the periods."""

    stratum: Ints  # of each row in use
    cluster: Ints
    presence: Floats  # clusters × periods: 1 where it is in the sample
    cluster_stratum: Ints

    def take(self, rows: Ints) -> "Lasting":
        """For some of the rows. The others stay in the design."""
        return self._replace(stratum=self.stratum[rows], cluster=self.cluster[rows])


def by_period(columns: SurveyColumns, waves: Waves) -> tuple[SurveyColumns, Lasting]:
    """The design in which each period has its own strata and clusters, and what links them."""
    labels, stratum = waves.crossed(columns.stratum_labels, columns.stratum)
    cluster, clusters = crossed(columns.cluster, waves.period)[0], columns.cluster.max() + 1
    presence, home = np.zeros((clusters, len(waves.periods.labels))), np.empty(clusters, dtype=int)
    presence[columns.cluster, waves.period], home[columns.cluster] = 1, columns.stratum
    return (
        replace(columns, stratum=stratum, cluster=cluster, stratum_labels=labels),
        Lasting(columns.stratum, columns.cluster, presence, home),
    )


def shared_clusters(domains: Domains, lasting: Lasting, scores: Floats, panel: Panel) -> Floats:
    """Areas × periods × periods: the covariances of the sums of ``scores``.

    Each cluster's sum is measured from its stratum's mean in that period, as for the variance.
    The products are summed over the clusters that two periods share, inside the area or not.
    """
    design, periods = domains.design, len(panel.periods.labels)
    area, period = panel.area[domains.area], panel.period[domains.area]
    piece, first = crossed(area, lasting.cluster)
    layer, leading = crossed(area, lasting.stratum)

    def by_period(codes: Ints, values: Floats) -> Floats:
        cells = (codes.max() + 1) * periods
        return np.bincount(codes * periods + period, values, cells).reshape(-1, periods)

    scores = scores * np.sqrt(design.factor[design.stratum])
    centres = by_period(layer, scores * design.centring[design.stratum])
    inside = lasting.presence[lasting.cluster[first]] * centres[layer[first]]
    gaps, areas = by_period(piece, scores) - inside, len(panel.areas)
    cov, strata = np.empty((areas, periods, periods)), int(lasting.cluster_stratum.max()) + 1
    for k, present in enumerate(lasting.presence.T):
        shared = group_sums(lasting.cluster_stratum, lasting.presence * present[:, None], strata)
        # First as if every shared cluster lay outside the area, and then put right for its own.
        outside = shared[lasting.stratum[leading]] * centres * centres[:, [k]]
        own = gaps * gaps[:, [k]] - inside * inside[:, [k]]
        cov[:, k] = group_sums(area[leading], outside, areas) + group_sums(area[first], own, areas)
    return cov
