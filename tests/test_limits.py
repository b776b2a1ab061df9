"""Each limit refuses at once, in a process whose memory is capped."""

import json
import subprocess
import sys
from pathlib import Path

import formulaic
import pytest

from saeme_pymc import limits
from saeme_pymc.inputs import expansion

PROGRAM = """
import json, resource, sys, time, warnings
from pathlib import Path
import numpy as np, pandas as pd, psutil
import saeme_pymc as sae
from saeme_pymc.specs.plan import prepare
from saeme_pymc.specs.spec import read_spec

warnings.simplefilter("ignore")
milk, schools = sae.datasets.load("milk"), sae.datasets.load("schools")
milk.to_csv("milk.csv")
model = sae.area_level("spending ~ 1", milk, area="area", sampling_se="spending_se")
wide = pd.DataFrame(np.ones((50, 30))).add_prefix("x").assign(area=range(50), y=1.0)
ids = pd.DataFrame({x: np.arange(30_000) % k for x, k in dict(area=6000, a=900, b=101).items()})
ids['y'] = ids.index % 7
herriot = lambda x: sae.baselines.fay_herriot(f"y ~ {x}", wide, area="area", sampling_var=1.0)
census = lambda rows, *by: rows.groupby(list(by)).size().reset_index(name="count")

def table(rows, y, *by):
    sae.table(rows, outcome=y, by=by, area="area", margins=census(rows, "area", *by))

def check(text):
    Path("spec.toml").write_text(text + '''
        [estimators.A]
        estimator = "area_level"
        formula = "spending ~ 1"
        data = "milk.csv"
        area = "area"
        sampling_se = "spending_se"
    ''')
    prepare(read_spec(Path("spec.toml"), {}))

room = psutil.Process().memory_info().vms + 15 * 10**8
resource.setrlimit(resource.RLIMIT_AS, (room, room))
found = {}
for code in json.loads(sys.argv[1]):
    began = time.process_time()
    try:
        eval(code)
    except Exception as error:
        found[code] = f"{type(error).__name__}: {error}", time.process_time() - began
print(json.dumps(found))
"""
REFUSALS = {
    "model.fit(draws=10**11)": "limit is 1,000,000",
    "model.fit(tune=10**11)": "limit is 1,000,000",
    "model.fit(chains=10**6)": "limit is 256",
    "model.fit(chains=200, draws=10**6)": "limit is 20,000,000",
    "model.fit(draws=10**6, thin=1)": "GB of memory",
    "model.prior_predictive(draws=10**9)": "limit is 1,000,000",
    "check('fit = { draws = 100_000_000_000 }')": "limit is 1,000,000",
    "check('fit = { draws = 1_000_000, thin = 1 }')": "GB of memory",
    "check('title = ' + '[' * 30 + ']' * 30)": "20 deep",
    "check('title = ' + '[' * 9000 + ']' * 9000)": "20 deep",
    "check('shared' + '.a' * 3000 + ' = 1')": "20 deep",
    "sae.baselines.empirical_best('score ~ meals', schools, area='county', population=schools, "
    "indicators='mean', bootstraps=10**10)": "limit is 100,000",
    "sae.studies.run(len, {'a': len}, replicates=10**12, seed=1)": "limit is 1,000,000",
    "herriot('(x0 + x1)**40')": "200,000 products",
    "herriot('(' + ' + '.join(wide.columns[:10]) + ')**8')": "200,000 products",
    "herriot(' * '.join(wide.columns[:20]))": "limit is 5,000",
    "herriot('(' * 3000 + 'x0' + ')' * 3000)": "20 deep",
    "sae.unit_level('y ~ C(a):C(b)', ids, area='area')": "limit is 20,000",
    "sae.unit_level('y ~ C(id)', ids.assign(id=ids.index // 2), area='area')": "GB of memory",
    "sae.masking.compound_matrix(dict.fromkeys('abc', range(100)), 0.9)": "limit is 10,000",
    "sae.masking.kronecker_matrix("
    "dict.fromkeys('abc', sae.masking.diagonal_matrix(range(99), 0.9)))": "limit is 10,000",
    "sae.masking.diagonal_matrix(range(9000), 0.9)": "GB of memory",
    "table(ids, 'y', 'a', 'b')": "too large",
    "table(ids, 'y', 'a')": "GB of memory",
    "table(ids.assign(area=ids.index % 5), 'b')": "100",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It caps the address space")
def test_past_a_limit_there_is_a_quick_refusal(tmp_path):
    command = [sys.executable, "-c", PROGRAM, json.dumps(list(REFUSALS))]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=300))
    for code, words in REFUSALS.items():
        said, seconds = found[code]
        assert said.startswith("InputError") and words in said and seconds < 5, (code, found[code])


@pytest.mark.parametrize(
    "terms",
    [
        "a * b * c + d",
        "(a + b + c + d)**3",
        "(a + b):(c + log(d + 1)) * e",
        "a + `b c`:(d + e) + f",
    ],
)
def test_the_count_of_terms_is_formulaics(terms, monkeypatch):
    count = len(formulaic.Formula(f"0 + {terms}"))
    monkeypatch.setattr(expansion, "MOST_TERMS", count)
    expansion.check_expansion(f"y ~ {terms}")
    monkeypatch.setattr(expansion, "MOST_TERMS", count - 1)
    with pytest.raises(ValueError, match=f"some {count} terms"):
        expansion.check_expansion(f"y ~ {terms}")


def test_the_page_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    values = [x for name, x in vars(limits).items() if name[:5] == "MOST_" and isinstance(x, int)]
    assert all(f"| {value:,} " in page for value in [*values, *limits.MOST_OF.values()])
