"""Format 2 to 3: a result gains its estimand, and each warning its code.

That format left both to be read from titles and wording, so this is the one place that reads them.
"""

import re
from collections.abc import Collection

import pandas as pd

from saeme_pymc.notices import Notice, kinds
from saeme_pymc.storage.saved import Fields, Saved

_MOVED = ("bounds", "pooling", "respondents", "out_of", "sums_of_counts", "is_change")
# A statistic's title, its name and how it pools.
_TITLES = [
    (r"total (?P<outcome>.+)", "total", "sum"),
    (r"head count of (?P<outcome>.+)", "head_count", "mean"),
    (r"poverty gap of (?P<outcome>.+)", "poverty_gap", "mean"),
    (r"poverty severity of (?P<outcome>.+)", "poverty_severity", "mean"),
    (r"median (?P<outcome>.+)", "quantile", "none"),
    (r"(?P<detail>[\d.e-]+) quantile of (?P<outcome>.+)", "quantile", "none"),
    (r"Gini coefficient of (?P<outcome>.+)", "gini", "none"),
    (r"quintile share ratio of (?P<outcome>.+)", "quintile_share", "none"),
]
_CHANGE = r"(?P<relative>relative )?change in (?P<title>.+) from (?P<start>.+) to (?P<end>.+)"


def upgrade(result: Fields, variables: Collection[str]) -> Fields:
    """The fields of a result in format 3."""
    old, parameters = result["context"].fields, result["parameters"]["estimate"]
    estimand = _estimand(result, old, has_draws=bool(variables))
    counts = estimand["respondents"]
    of_units = "family" in result["provenance"] or "sigma_unit" in parameters.index
    basis = {
        "by_unit": of_units or "dimensions" in result["provenance"] or "sigma_cell" in variables,
        "thinnest_row": None if counts is None else float(counts[counts > 0].min()),
        "rarest_category": None,
        "coefficients": (),
        "is_counted": False,
    }
    context = {name: value for name, value in old.items() if name not in _MOVED} | {
        "estimand": Saved("estimand", estimand),
        "basis": Saved("basis", basis),
        "own_composition": old.get("own_composition") is not None,
        "unit_sd": float(parameters["sigma_unit"]) if "sigma_unit" in parameters.index else None,
    }
    notes = [Notice(_code_of(text), text) for text in result["warnings"]]
    return result | {"context": Saved("context", context), "warnings": notes}


def _estimand(result: Fields, old: Fields, has_draws: bool) -> Fields:
    table, title, change = result["estimates"], result["outcome"], None
    if old.get("is_change") and (found := re.fullmatch(_CHANGE, title, re.DOTALL)):
        between = {"start": found["start"], "end": found["end"]}
        change = Saved("change", between | {"is_relative": bool(found["relative"])})
        title = found["title"]
    statistic = _statistic(result, old, title)
    counts: pd.Series | None = old.get("respondents")
    if counts is None and "n" in table and statistic["statistic"] != "count":
        counts = table["n"]
    return statistic | {
        "out_of": old.get("out_of"),
        "change": change,
        "has_sizes": "size" in table and (has_draws or old.get("pooling") is not None),
        "bounds": (0.0, float("inf")) if statistic["statistic"] == "count" else old.get("bounds"),
        "respondents": counts,
        "sole_respondents": None if old.get("direct_moments") is None else counts,
    }


def _statistic(result: Fields, old: Fields, title: str) -> Fields:
    def named(statistic: str | None, pooling: str | None, detail: object = None) -> Fields:
        text = None if detail is None else str(detail)
        return {"statistic": statistic, "outcome": title, "detail": text, "pooling": pooling}

    provenance, out_of = result["provenance"], old.get("out_of")
    options, pooling = provenance.get("options", {}), old.get("pooling")
    if old.get("margins") or old.get("sums_of_counts") or "dimensions" in provenance:
        return named("count", "sum")
    if out_of is not None and out_of.fields["keyword"] == "trials":
        return named("proportion", "mean", out_of.fields["source"])
    if out_of is not None and out_of.fields["source"] != 1:
        return named("ratio", "mean", out_of.fields["source"])
    if denominator := options.get("denominator"):
        return named("ratio", "mean", denominator) | {
            "outcome": title.removesuffix(f" / {denominator}")
        }
    if (
        options.get("statistic", "mean") != "mean"
        or "indicator" in provenance
        or old.get("of_census")
    ):
        for pattern, statistic, pools in _TITLES:
            if found := re.fullmatch(pattern, title, re.DOTALL):
                detail = found.groupdict().get("detail", "0.5") if statistic == "quantile" else None
                return named(statistic, pools, detail) | {"outcome": found["outcome"]}
    if pooling == "none":
        return named("other", "none", title)
    if pooling == "mean" or "statistic" in options or old.get("sampling_variance") == "unit_means":
        return named("mean", "mean")
    # A model of a survey's direct estimates did not record which statistic they were.
    return named(None, None if old.get("respondents") is None else "unrecorded")


def _code_of(text: str) -> str:
    """That of the longest phrase that the text has."""
    found = [
        (len(said), code) for code, kind in kinds().items() for said in kind.says if said in text
    ]
    return max(found, default=(0, "other"))[1]
