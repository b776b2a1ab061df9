"""A survey's design as ``direct`` is told it, and the way of finding variances that follows."""

from dataclasses import dataclass, replace

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.baselines.direct.linearised import Linearised
from saeme_pymc.baselines.direct.moments import Variances
from saeme_pymc.baselines.direct.observations import Observations
from saeme_pymc.baselines.direct.replicated import Replicated, clusters_of
from saeme_pymc.baselines.direct.rotation import Lasting, Waves, by_period
from saeme_pymc.baselines.survey_design import Lonely, SurveyDesign, cut_by_area, design_of
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.replicates import ReplicateOptions, Replicates, read_replicates
from saeme_pymc.inputs.survey import read_survey_columns
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice


@dataclass(frozen=True)
class DesignOptions:
    """The keywords of ``direct`` that say how the sample was drawn and whom it stands for."""

    weight: str | None
    strata: str | None
    cluster: str | None
    stratum_size: str | float | None
    lonely: Lonely


@dataclass(frozen=True)
class Design:
    """Of every row, whether or not it enters an estimate."""

    weights: Floats
    stages: SurveyDesign
    replicates: Replicates | None
    notes: list[Notice]
    lasting: Lasting | None = None

    def variances(
        self, rows: Ints, data: Observations, size: Floats | None, totals: Floats | None = None
    ) -> Variances:
        """For the observations that these rows make. ``totals`` spares replicates their sums."""
        cluster = self.stages.cluster[rows]
        if self.replicates is not None:
            size = None if size is None else size[rows]
            return Replicated(self.replicates, self.weights, rows, size, data.area, cluster, totals)
        stages = replace(self.stages, cluster=cluster, stratum=self.stages.stratum[rows])
        lasting = None if self.lasting is None else self.lasting.take(rows)
        return Linearised(cut_by_area(stages, data.area, data.areas), self.weights[rows], lasting)


def read_design(
    table: Table, options: DesignOptions, replicated: ReplicateOptions, waves: Waves | None
) -> Design:
    """With replicates, the strata and clusters do not enter the variances."""
    columns = read_survey_columns(table, options.weight, options.strata, options.cluster)
    replicates = read_replicates(table, options.weight, columns, replicated)
    if replicates is not None and options.stratum_size is not None:
        raise InputError(
            "stratum_size does not apply to replicates. For a finite-population correction, "
            "multiply replicate_scale by one minus the sampling fraction."
        )
    lasting, strata = None, options.strata
    if waves is not None and replicates is None:
        columns, lasting = by_period(columns, waves)
        strata = strata or waves.column
    stages = design_of(
        table, columns, strata if replicates is None else None, options.cluster,
        options.stratum_size, options.lonely,
    )  # fmt: skip
    if replicates is None:
        return Design(columns.weight, stages, None, stages.notes, lasting)
    if options.cluster is None:
        stages = replace(stages, cluster=clusters_of(replicates, columns.weight))
    return Design(columns.weight, stages, replicates, stages.notes + replicates.notes)
