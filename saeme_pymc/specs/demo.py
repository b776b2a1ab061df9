"""From a weighted, clustered survey to a map of low pay, where the truth is known."""

from collections.abc import Mapping
from importlib.util import find_spec

from saeme_pymc.baselines import direct, fay_herriot
from saeme_pymc.datasets import boundaries, load
from saeme_pymc.notices import Notice
from saeme_pymc.specs.calls import Keywords, function_called
from saeme_pymc.specs.plan import Job, Plan
from saeme_pymc.specs.spec import Call, Entry, Safety

_FORMULA = "low_pay ~ scale(income_per_head)"
_TITLE = "Share of workers paid under $500 a week, by US state in 2000"
_NO_MAP = Notice(
    "no_maps",
    "The maps were left out, because GeoPandas is not installed. To get them, run "
    "pip install geopandas (the package's maps extra), and then the demo again.",
)


def demo_plan(overrides: Mapping[str, int]) -> Plan:
    """The direct estimates, a baseline, and a Bayesian model at each level."""
    survey, states = load("us_survey"), load("us_states")
    design: Keywords = {"area": "state", "weight": "weight", "strata": "state", "cluster": "puma"}
    survey_alone = direct("low_pay", survey, **design)
    by_area: Keywords = {"area": "state", "direct": survey_alone, "transform": "logit"}

    # The census knows everyone's education and cluster, but not their pay.
    known = states[["state", "income_per_head"]]
    census = load("us_incomes")[["state", "puma", "education"]].merge(known)
    by_unit = design | {"population": census, "family": "bernoulli"}
    starts = {
        "Survey alone": survey_alone,
        "Fay-Herriot": fay_herriot(_FORMULA, states, **by_area),
        "Bayesian area level": function_called("area_level")(_FORMULA, states, **by_area),
        "Bayesian unit level": function_called("unit_level")(
            f"{_FORMULA} + scale(education)", survey.merge(known), **by_unit
        ),
    }
    entry = Entry(Call("demo", {}), {"seed": 1, **overrides}, [], compared=True)
    jobs = {name: Job(start, entry, [], []) for name, start in starts.items()}
    states = states.set_index("state")
    report: Keywords = {"title": _TITLE, "sizes": states["people"]}
    notes = [_NO_MAP]
    if find_spec("geopandas") is not None:
        report["boundaries"], notes = boundaries("us_states"), []
    return Plan(jobs, states["true_low_pay"], report, notes, Safety(microdata=False))
