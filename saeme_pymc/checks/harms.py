"""What a fired check counts against. ``models/accuracy`` has the evidence."""

from typing import Literal

Harm = Literal["estimates", "intervals"]

HARMS: dict[str, tuple[Harm, ...]] = {
    "regression": ("estimates", "intervals"),
    "goodness_of_fit": ("estimates", "intervals"),
    "overlap": ("estimates", "intervals"),
    "calibration": ("estimates", "intervals"),
    "residuals": (),
    "unit_residuals": (),
    "posterior_predictive": (),
    "morans_i": (),
}
