"""What a table's model says of itself."""

from saeme_pymc.errors import counted, label_text, plural
from saeme_pymc.factories.table.data import TableData
from saeme_pymc.factories.table.effects import MOST_CORRELATED
from saeme_pymc.notices import Notice


def describe(model: TableData, is_paper: bool) -> list[str]:
    """The hierarchy's lines of ``print(model)``."""
    data, shared = model.table, model.shared
    sizes = " × ".join(plural(len(labels), noun) for noun, labels in data.axes.items())
    unit = " and ".join(map(str, [data.area, *data.by]))
    wide = "multivariate StudentT(4)" if model.heavy_tails else "Normal"
    links = "LKJ(2) correlations" if len(model.others) <= MOST_CORRELATED else "no correlations"
    centre = "intercept + group_effect" if data.known_totals is None else "the totals' log-odds"
    if data.from_estimates:
        lines = [
            "estimates ~ Normal(theta, the covariance of a simple random sample of the area)",
            f"theta ~ Multinomial(census count, p) in each {unit}",
        ]
    else:
        lines = [
            f"sample counts of {data.outcome} ~ Multinomial(p) in each {unit}",
            "theta = sample counts + Multinomial(those not sampled, p)",
        ]
    if clusters := model.clustering:
        lines.append(
            f"{plural(int(clusters.clusters.sum()), 'cluster')} of {clusters.column}, with "
            f"correlation {clusters.correlation:.2g} within each: the sample counts are divided by "
            f"design effects of up to {clusters.design_effect.max():.3g}, and those not sampled "
            "are Dirichlet-multinomial"
        )
    reference = label_text(data.axes["category"][model.reference])
    effects = "area effect + cell effect" if shared else "cell effect"
    effects = effects if model.covariates is None else f"covariates + {effects}"
    lines.append(f"log-odds of p against {reference} = {centre} + {effects}")
    lines += model.covariates.describe() if model.covariates else ()
    if shared:
        lines.append(f"area effect ~ {wide}, with sd sigma_area and {links}")
    spread = "a cell_precision for each group" if is_paper else f"sd sigma_cell and {links}"
    lines.append(f"cell effect ~ {'Normal' if shared else wide}, with {spread}")
    if model.graph is not None:
        whose = "area" if shared else "cell"
        lines.append(f"spatial_share of the {whose} effect's variance is spatial (BYM2)")
        lines.append(f"the neighbours are {model.graph.describe()}")
    if model.rake:
        titles = [margin.title for margin in data.margins]
        if model.survey_totals is not None:
            titles.append("the estimated totals")
        if model.earlier:
            titles[:1] = [f"a draw of {each.margin.name}" for each in model.earlier.shared]
        lines.append(f"each draw of theta is raked to {'; '.join(titles)}")
    return [f"{sizes}, from a sample of {data.sample.area_sizes.sum():,.0f}", *lines]


def table_notes(model: TableData) -> list[Notice]:
    """Warn of estimated totals, and of areas with no sample."""
    data, notes = model.table, list(model.clustering.notes if model.clustering else ())
    notes += model.earlier.notes if model.earlier else ()
    notes += model.covariates.notes if model.covariates else ()
    if model.survey_totals is not None and model.rake:
        notes.append(
            Notice(
                "totals_estimated",
                "No totals were given, so they were estimated by generalised raking over all areas "
                "together. The estimates add up to them, and the intervals include their error.",
            )
        )
    if not data.from_estimates and (data.sample.area_sizes > data.sample.counts.sum((1, 2))).any():
        notes.append(
            Notice(
                "effective_counts",
                "sample_count has fractions, and was taken as effective counts: each a share times "
                "its effective sample size. For estimated numbers of people, pass estimate=.",
            )
        )
    unsampled = (data.sample.area_sizes == 0) & (data.census.sum(axis=1) > 0)
    if unsampled.any():
        notes.append(
            Notice(
                "unsampled_areas",
                f"Nobody was sampled in {counted(data.axes['area'][unsampled])}. The estimates "
                "there rest on the census and the other areas.",
            )
        )
    return notes
