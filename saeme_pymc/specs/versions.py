"""The keywords that ``[shared]`` reaches in each earlier version of specs. These never grow."""

LATEST = 3

_IN_VERSION_1 = {
    "area_level": (
        "formula data area sampling_var sampling_se errors transform neighbours priors "
        "heavy_tails effective_size area_scale marginalise"
    ),
    "masked_area_level": (
        "formula data area records transition sampling_var sampling_se shares priors covariate "
        "strata population_size max_makeups transform neighbours heavy_tails effective_size "
        "area_scale"
    ),
    "unit_level": (
        "formula sample area population count population_labels transition family priors shares "
        "robust neighbours heavy_tails"
    ),
    "table": (
        "sample outcome by area margins totals count priors weight sample_count estimate "
        "sample_size structural_zeros effects heavy_tails reference rake"
    ),
    "direct": "outcome sample area weight strata cluster statistic stratum_size lonely level",
    "fay_herriot": "formula data area sampling_var sampling_se method area_scale level",
    "ybarra_lohr": "formula data area sampling_var sampling_se area_scale level",
    "nested_error": "formula sample area population count level",
    "mc_simex": (
        "formula sample area transition population count population_labels simulations seed level"
    ),
    "generalised_raking": (
        "sample outcome by area margins totals count weight sample_count estimate sample_size "
        "structural_zeros level"
    ),
    "calibrated_knn": (
        "population outcome features area in_big_data weight k select_features nominal statistic "
        "mse region strata cluster negative_weights folds bootstraps level seed"
    ),
}
_ADDED_IN_VERSION_2 = {
    "area_level": ("sampling_moe moe_level direct time dynamics sampling_correlation"),
    "masked_area_level": ("sampling_moe moe_level direct"),
    "unit_level": (
        "trials exposure weight strata cluster cluster_size transform residuals shift power "
        "validation"
    ),
    "table": ("cluster neighbours"),
    "direct": (
        "time denominator quantile line size on_missing replicates replicate_scale "
        "replicate_scheme fay_rho replicate_centre"
    ),
    "fay_herriot": (
        "sampling_moe moe_level direct time dynamics sampling_correlation neighbours transform "
        "effective_size adjustment select keep"
    ),
    "ybarra_lohr": ("sampling_moe moe_level direct adjustment select keep"),
    "nested_error": ("weight select keep"),
    "generalised_raking": ("cluster"),
    "calibrated_knn": ("area_effect big_outcome in_scope copies big_data misreported"),
    "empirical_best": (
        "formula sample area population indicators line transform shift power weight count size "
        "observed by quantile simulations bootstraps level seed workers client progress"
    ),
}


def shared_in_version(version: int, estimator: str) -> list[str]:
    """Any other keyword came later, and a key meant for another estimator must not reach it."""
    tables = (_IN_VERSION_1, _ADDED_IN_VERSION_2)[:version]
    return [key for table in tables for key in table.get(estimator, "").split()]
