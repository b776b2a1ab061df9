"""The model of ``terms.py`` in Bambi, whose penalised smooth is a Gaussian process's basis."""

import json
import sys

import arviz
import bambi
import pandas as pd


def main(path: str) -> None:
    """On one core, so that the sampler's own time is CPU time."""
    smooth = "hsgp(age, m=20, c=1.5)"
    formula = f"y ~ x + (1 + x | area) + {smooth}"
    model = bambi.Model(formula, pd.read_csv(path), categorical=["area"])
    model.set_alias({smooth: "curve"})  # nutpie takes no comma in a dimension's name
    model.build()
    found = model.fit(
        draws=500,
        tune=500,
        chains=2,
        cores=1,
        inference_method="nutpie",
        target_accept=0.9,
        random_seed=1,
        progressbar=False,
    )
    posterior = found["posterior"]
    names = [name for name, values in posterior.data_vars.items() if values.ndim == 2]
    ess = arviz.ess(found, var_names=names)
    figures = {
        "ess": min(float(ess[name]) for name in names),
        "divergences": int(found["sample_stats"]["diverging"].sum()),
        "seconds": float(posterior.attrs["sampling_time"]),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1])
