"""A picture of the methods' estimated errors."""

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from saeme_pymc.checks.scores.scores import Scores
from saeme_pymc.checks.scores.stein import scores_of
from saeme_pymc.errors import InputError
from saeme_pymc.plots.style import GREY, INK, axes, colour, legend, plain
from saeme_pymc.results.lineup import Results, line_up

_FURTHEST = 3.0  # times the direct estimator's error; a far worse method would hide the rest


def scores(results: Results, *, ax: Axes | None = None) -> Axes:
    """Each method's estimated mean squared error, beside the one that it claims.

    Parameters
    ----------
    results
        One result, a list or a mapping of them by name, or a ``Comparison``.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        A point and a 95% interval for each method, as shares of the direct estimator's error.

    Examples
    --------
    >>> import saeme_pymc as sae
    >>> milk = sae.datasets.load("milk")
    >>> columns = {"area": "area", "sampling_se": "spending_se"}
    >>> fit = sae.baselines.fay_herriot("spending ~ C(region)", milk, **columns)
    >>> sae.plots.scores({"Fay–Herriot": fit}).figure.savefig("scores.png")
    """
    # A comparison's own scores leave out the rows that it suppresses.
    found: Scores = getattr(results, "_scores", None) or scores_of(line_up(results))
    if found.errors.empty:
        raise InputError(
            " ".join(["No method has a score.", *dict.fromkeys(found.unscored.values())])
        )
    return draw_scores(found, ax=ax)


def draw_scores(found: Scores, *, ax: Axes | None = None) -> Axes:
    """``scores``, from the scores themselves."""
    names = [str(name) for name in found.errors]
    ax, ratios = axes(ax, (6.4, 1.3 + 0.35 * len(names))), list(map(found.over_survey, names))
    claims = (found.claimed.mean() / found.survey.mean()).to_numpy()
    right = 1.05 * min(max(1.1, *(ratio.upper for ratio in ratios), *claims), _FURTHEST)
    for row, ratio in enumerate(ratios):
        shade = colour(row)
        ax.plot([ratio.lower, ratio.upper], [row, row], color=shade, linewidth=1.8)
        if ratio.value > right:
            text = f"{ratio.value:,.0%} →"
            ax.text(0.99 * right, row - 0.08, text, color=shade, ha="right", va="bottom")
        ax.plot(ratio.value, row, "o", color=shade, markersize=6)
    ax.plot([], [], "o-", color=GREY, label="Estimated, with its 95% interval")
    ax.plot(claims, range(len(names)), "|", color=INK, ms=11, mew=1.4, label="Claimed")
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1)
    ax.set_yticks(range(len(names)), [plain(name, 28) for name in names])
    ax.set(xlim=(min(0, *(ratio.value - 0.03 for ratio in ratios)), right))
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel="Mean squared error, over the survey's alone")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(False, axis="y")
    legend(ax)
    return ax
