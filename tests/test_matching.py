"""Tables of other libraries, neighbours in every form, and figures matched by label."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from result_kinds import AREAS, MARGINS, PEOPLE, POPULATION, SAMPLE, SIZES, TINY, TOTALS

import saeme_pymc as sae
from saeme_pymc.cli import main
from saeme_pymc.hooks.targets import target_draws
from saeme_pymc.inputs.neighbours import read_graph

base = sae.baselines
MATRIX = pd.DataFrame({"true": ["a", "b"], "a": [0.9, 0.2], "b": [0.1, 0.8]})
CHAIN = pd.DataFrame({"a": AREAS["area"][:-1], "b": AREAS["area"].shift(-1)[:-1]})
REGIONS = AREAS[["area"]].assign(region=["N", "S"] * 6)
CELLS = {"outcome": "job", "by": "z", "area": "area"}


def by_area(data=AREAS, **options):
    return base.fay_herriot("y ~ w", data, area="area", sampling_var=0.5, **options)


def matrix(to):
    return {"z": MATRIX.set_index("true") if to is pd.DataFrame else to(MATRIX)}


CALLS = {
    "direct": lambda to: base.direct("y", to(SAMPLE), area="area", weight="weight"),
    "neighbours": lambda to: by_area(to(AREAS), neighbours=to(CHAIN)),
    "predict": lambda to: by_area().predict(to(AREAS[:4])),
    "nested_error": lambda to: base.nested_error(
        "y ~ x + z", to(SAMPLE), area="area", population=to(POPULATION)
    ),
    "empirical_best": lambda to: base.empirical_best(
        "y ~ x",
        to(SAMPLE),
        area="area",
        population=to(POPULATION),
        indicators="mean",
        bootstraps=2,
        seed=1,
    )["mean"],
    "raking": lambda to: base.generalised_raking(
        to(SAMPLE), **CELLS, margins=to(MARGINS), totals=[to(TOTALS)]
    ),
    "benchmark": lambda to: sae.benchmark(
        by_area(), {"N": 11, "S": 12}, sizes=to(SIZES.reset_index(name="N")), by=to(REGIONS)
    ),
    "truth": lambda to: sae.compare([by_area()], to(AREAS[["area", "y"]])),
    "smoothing": lambda to: sae.smooth_variances(
        to(AREAS.assign(n=range(5, 17), v=AREAS["v"] + 1)),
        outcome="y",
        area="area",
        sampling_var="v",
        size="n",
    ),
    "pram": lambda to: sae.masking.pram(to(POPULATION), matrix(to), seed=1),
    "risk": lambda to: sae.masking.linkage_risk(
        to(POPULATION), to(POPULATION.round(1)), "x"
    ).to_frame(),
}


@pytest.mark.parametrize("library", ["arrow", "polars", "lazy polars"])
@pytest.mark.parametrize("call", CALLS)
def test_polars_and_arrow_give_what_pandas_does(call, library):
    def to(frame):
        table = pa.Table.from_pandas(frame, preserve_index=False)
        if library != "arrow":
            table = pytest.importorskip("polars").from_arrow(table)
        return table.lazy() if library == "lazy polars" else table

    found, expected = (getattr(x, "estimates", x) for x in map(CALLS[call], (to, pd.DataFrame)))
    pd.testing.assert_frame_equal(found, expected)


def test_the_reference_category_of_polars_is_no_accident():
    pl = pytest.importorskip("polars")
    sample = pl.from_pandas(PEOPLE.sort_values("z", ascending=False))
    for kind, other in ((pl.Categorical, "z[b]"), (pl.Enum(["b", "a"]), "z[a]")):
        assert (
            other
            in base.nested_error("y ~ z", sample.cast({"z": kind}), area="area").parameters.index
        )


CODES = pd.Index([1, 2, 3, 4, 5], name="id")
LINKS = [[0, 1], [1, 2]]  # 4 and 5 are islands
NOBODY = [None, np.nan, pd.NA, "", " ", "NA", "none", "-", 0, "0", -1]


@pytest.mark.parametrize("nobody", NOBODY, ids=repr)
def test_every_spelling_of_no_neighbour(tmp_path, nobody):
    pairs = [(1, 2), (2, 3), (4, nobody), (5, nobody)]
    pd.DataFrame(pairs, columns=["a", "b"]).to_csv(tmp_path / "a.csv", index=False)
    mapping = {1: 2, 2: [1, 3], 3: (2,), 4: nobody, 5: [nobody]}
    for form in (pairs, mapping, sae.read_table(tmp_path / "a.csv")):
        graph = read_graph(form, CODES)
        assert (graph.index.tolist(), graph.edges.tolist()) == (CODES.tolist(), LINKS)
    assert graph.describe() == "5 areas with 2 links, in 3 components, counting 2 islands: 4, 5"


def test_an_area_may_be_called_na_and_an_unknown_word_is_noticed():
    assert len(read_graph([("A", "NA"), ("B", "")], pd.Index(["A", "B", "NA"])).edges) == 1
    found = read_graph([("A", "B"), ("C", "sea"), ("D", "sea")], pd.Index(list("ABCD")))
    assert "'sea'" in found.notes[0]


BODY = ["0,1,0,0,0", "1,0,1,0,0", "0,1,0,0,0", "0,0,0,0,0", "0,0,0,0,0"]
LABELLED = "".join(f"{code},{row}\n" for code, row in zip(CODES, BODY, strict=True))
EVEN = LABELLED.replace("2,1,0,1", "2,0.5,0,0.5")
FILES = {
    "geoda.gal": "0 5 map id\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n5 0\n\n",
    "spdep.GAL": "5\r\n4 0\r\n0\r\n5 0\r\n1 1\r\n2\r\n2 2\r\n1 3\r\n3 1\r\n2",
    "pandas.csv": f",1,2,3,4,5\n{LABELLED}",
    "named.csv": f"id,1,2,3,4,5\n{LABELLED}",
    "r.csv": f'"","V1","V2","V3","V4","V5"\n{EVEN}',
    "checked.csv": f"id,X1,X2,X3,X4,X5\n{LABELLED}",
    "no rows.csv": "\n".join(["1,2,3,4,5", *BODY]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_neighbours_from_a_file(tmp_path, name):
    path = tmp_path / name
    path.write_text(FILES[name], newline="")
    for codes in (CODES, CODES.astype(str)):
        source = sae.read_table(path) if name.endswith("csv") else path
        assert read_graph(source, codes).edges.tolist() == LINKS
    (tmp_path / "a.csv").write_text("id,y\n1,1.5\n2,2.5\n3,2\n4,4\n5,3\n")
    keys = f'formula="y ~ 1"\ndata="a.csv"\narea="id"\nsampling_var=1\nneighbours="{name}"'
    (tmp_path / "s.toml").write_text(f'[estimators.M]\nestimator="fay_herriot"\n{keys}')
    assert main(["run", str(tmp_path / "s.toml"), "--check"]) == 0


@pytest.mark.parametrize("text", ["", "5\n1 1\n2\n2 1\n1\n", "2\n1 2\n2\n2 1\n1", "1\nNew York 0"])
def test_a_broken_gal_file_is_refused(tmp_path, text):
    (tmp_path / "a.gal").write_text(text)
    with pytest.raises(sae.InputError, match="Export it again"):
        read_graph(tmp_path / "a.gal", CODES)


def test_polygons_that_almost_touch(tmp_path, capsys):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

    def row(gap):
        squares = [shapely.box(at, 0, at + 1 - gap * (at > 8), 1) for at in range(12)]
        return geopandas.GeoDataFrame(AREAS[["area"]], geometry=squares, crs=3857)

    exact = by_area(neighbours=CHAIN).estimates
    pd.testing.assert_frame_equal(by_area(neighbours=row(1e-9)).estimates, exact)
    said = " ".join(by_area(neighbours=row(0.005)).warnings)
    assert "2 areas: 10, 11" in said and "tolerance=0.02" in said
    mended = sae.neighbours_of(row(0.005), area="area", tolerance=0.02)
    pd.testing.assert_frame_equal(by_area(neighbours=mended).estimates, exact)
    model = sae.area_level("y ~ w", AREAS, area="area", sampling_var=0.5, neighbours=row(0.005))
    assert "3 components, counting 2 islands" in str(model)
    row(0.005).to_file(tmp_path / "a.geojson")
    AREAS.to_csv(tmp_path / "a.csv.zip", index=False)
    keys = 'estimator="fay_herriot"\nformula="y ~ w"\ndata="a.csv.zip"\narea="area"\nsampling_var=1'
    for tolerance in (0, 0.02):
        source = f'neighbours={{path="a.geojson", tolerance={tolerance}}}'
        (tmp_path / "s.toml").write_text(f"[estimators.M]\n{keys}\n{source}")
        assert main(["run", str(tmp_path / "s.toml"), "--check"]) == 0
        assert ("islands" in capsys.readouterr().err) == (not tolerance)


def test_row_numbers_that_equal_the_codes_get_a_warning():
    data = AREAS.assign(area=np.arange(12)[::-1], N=np.arange(1, 13))
    fit, right = by_area(data), data.set_index("area")["N"]
    for column in (data["N"], data.sort_values("y")["N"]):
        assert "row numbers" in " ".join(sae.benchmark(fit, 12, sizes=column).warnings)
        assert "row numbers" in " ".join(sae.compare([fit], column).warnings)
    for sizes in (right, right.to_dict(), data[["area", "N"]]):
        assert "row numbers" not in " ".join(sae.benchmark(fit, 12, sizes=sizes).warnings)


@pytest.mark.parametrize(
    ("column", "label"), [("z", "Total"), ("z", "Everyone"), ("area", "Ruritania")]
)
def test_rows_of_totals_are_not_counted_twice(column, label):
    other = "z" if column == "area" else "area"
    sums = MARGINS.groupby(other, as_index=False)["count"].sum().assign(**{column: label})
    totals = pd.concat(
        [TOTALS, TOTALS.groupby("z", as_index=False)["count"].sum().assign(job="All")]
    )
    found = base.generalised_raking(
        SAMPLE, **CELLS, margins=pd.concat([MARGINS, sums]), totals=totals
    )
    right = base.generalised_raking(SAMPLE, **CELLS, margins=MARGINS, totals=TOTALS)
    pd.testing.assert_frame_equal(found.estimates, right.estimates)
    assert sum("totals of the others" in note for note in found.warnings) == 2


def test_a_total_that_is_not_the_sum_is_refused():
    margins = pd.concat([MARGINS, AREAS[["area"]].assign(z="Total", count=30)])
    with pytest.raises(sae.InputError, match="look like totals"):
        base.generalised_raking(SAMPLE, **CELLS, margins=margins)


@pytest.mark.parametrize(
    ("goal", "low", "high"), [(0.13, 0, 1), (0.9, 0, 1), (0.1, 0, np.inf), (-0.1, -np.inf, 0)]
)
def test_a_target_near_an_edge_keeps_its_mean_and_its_error(goal, low, high):
    noise = np.random.default_rng(1).standard_normal((4000, 1))
    draws = target_draws(*np.array([[goal], [0.06], [low], [high]]), noise, pd.Index(["all"]))
    assert low < draws.min() < draws.max() < high
    assert (draws.mean(), draws.std()) == (pytest.approx(goal), pytest.approx(0.06, rel=0.04))


def test_an_uncertain_target_works_for_every_seed():
    rates = AREAS.assign(y=AREAS["y"] / 100)
    model = sae.area_level("y ~ 1", rates, area="area", effective_size=30, transform="logit")
    fit = model.fit(**TINY | {"draws": 200})
    for seed in range(10):
        found = sae.benchmark(fit, 0.13, sizes=SIZES, target_se=0.05, seed=seed)
        assert found.estimates["estimate"].mean() == pytest.approx(0.13)
    with pytest.raises(sae.InputError, match="very edge"):
        sae.benchmark(fit, 0, sizes=SIZES)


def test_a_dotted_name_is_told_of_backticks():
    data, columns = AREAS.rename(columns={"w": "w.est"}), {"area": "area", "sampling_var": 0.5}
    with pytest.raises(sae.InputError, match=r"me\(`w.est`\)"):
        base.ybarra_lohr("y ~ me(w.est, var=0.05)", data, **columns)
    assert len(base.ybarra_lohr("y ~ me(`w.est`, var=0.05)", data, **columns).estimates) == 12
