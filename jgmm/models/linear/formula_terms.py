"""The columns of a formula's terms: in the fit, and alike for new data."""

import warnings
from typing import Any

import numpy as np

from jgmm.errors import InputError, import_extra, quoted, warn
from jgmm.evaluators.plain import is_repeated
from jgmm.evaluators.plain_data import plain_column
from jgmm.inputs.data.labels import checked_labels
from jgmm.inputs.data.table import DataTable, count_rows, find_incomplete


def frame_of(table: DataTable, raw: dict[str, Any], remedy: str | None) -> tuple[Any, np.ndarray]:
    """The `raw` columns as formulaic takes them, and which rows are complete."""
    pandas, incomplete = import_extra("pandas", "formula"), find_incomplete(raw, remedy)
    raw = {name: checked_labels(each, name) for name, each in raw.items()}
    columns = {
        name: pandas.Categorical(each, *table.categories[name])
        if name in table.categories
        else plain_column(each)
        for name, each in raw.items()
    }
    kept = np.ones(count_rows(raw), bool) if incomplete is None else ~incomplete
    return pandas.DataFrame(columns), kept


def _matrix(part: Any, frame: Any) -> Any:
    formulaic = import_extra("formulaic", "formula")
    used = {n: x.cat.remove_unused_categories() for n, x in frame.items() if x.dtype == "category"}
    try:
        return part.get_model_matrix(frame.assign(**used), na_action="ignore", context={})
    except (formulaic.errors.FormulaicError, TypeError) as error:
        raise InputError(f"The formula cannot be computed: {error} Correct that term.") from error


def _spread(matrix: Any, kept: np.ndarray) -> dict[str, Any]:
    columns = np.full((matrix.shape[1], len(kept)), np.nan)
    columns[:, kept] = matrix.to_numpy(float).T
    return dict(zip(matrix.columns, columns, strict=True))


def _from_all_rows(found: dict[str, Any], part: Any, frame: Any, kept: np.ndarray) -> Any:
    """Replace the columns that `part` can give from all rows. Returns its coding if any were."""
    if kept.all():
        return None
    try:
        whole = _matrix(part, frame)
    except (InputError, ValueError, np.linalg.LinAlgError):  # a spline, say, takes no missing value
        return None
    coding = None
    for name in set(whole.columns) & set(found):
        if np.isfinite((values := whole[name].to_numpy(float, na_value=np.nan))[kept]).any():
            found[name], coding = np.where(kept, values, np.nan), whole.model_spec
    return coding


def evaluated(part: Any, frame: Any, kept: np.ndarray, codings: list[Any]) -> dict[str, Any]:
    """Terms are computed on all rows, so that a lag never reaches across a dropped one.

    The kept rows alone decide which dummies exist, and give any term that a missing value spoils
    throughout. `codings` receives formulaic's record of each computation.
    """
    matrix = _matrix(part, frame[kept])
    found = _spread(matrix, kept)
    later = [_from_all_rows(found, type(part)([term]), frame, kept) for term in part]
    codings += [matrix.model_spec, *filter(None, later)]
    return found


def for_new_data(
    codings: list[Any], variables: list[str], fitted: Any, data: object
) -> dict[str, Any]:
    """The terms of new data. `fitted` is the frame from which the fit made its own."""
    table = DataTable(data)
    raw = {name: table.column(name) for name in variables or table.arrays}
    frame, kept = frame_of(table, raw, None)
    frame = frame.assign(**{x: _typed_like(fitted[x], table, x, kept) for x in variables})
    found = _coded_alike(codings, frame, kept)
    factors = (each for term in codings[0].formula for each in term.factors)
    is_computed = variables and any(each.eval_method.value == "python" for each in factors)
    if is_computed and (spanning := _spanning(codings, fitted[variables], frame, kept, found)):
        warn(
            f"The term {quoted(spanning)} depends on the other rows, and was recomputed from the "
            "new data, so the predictions are not comparable with the fit. Use center() or "
            "scale(), which keep the values from the fit, or make the term a column."
        )
    return found


def _spanning(
    codings: list[Any], fitted: Any, frame: Any, kept: np.ndarray, found: dict[str, Any]
) -> list[str]:
    """The terms that change when the fitted rows and the new ones are put in one frame."""
    pandas = import_extra("pandas", "formula")
    fitted = fitted.astype({name: x.dtype for name, x in frame.items() if x.dtype == "category"})
    if frame.astype(object).equals(fitted.astype(object)):
        return []
    was_kept = (fitted.notna() & ~fitted.isin([np.inf, -np.inf])).all(axis=1).to_numpy()
    try:
        before = _coded_alike(codings, fitted, was_kept)
    except InputError:  # a row that the fit dropped has a category of its own
        return []
    both = pandas.concat([fitted, frame], ignore_index=True)
    joined = _coded_alike(codings, both, np.r_[was_kept, kept])
    return [x for x in found if not is_repeated(np.r_[before[x], found[x]], joined[x])]


def _typed_like(fitted: Any, table: DataTable, name: str, kept: np.ndarray) -> Any:
    """A new column is numbers or categories as it was in the fit, whatever holds it now."""
    values, pandas = plain_column(table.column(name)), import_extra("pandas", "formula")
    if fitted.dtype.kind in "fiu":
        if name not in table.numeric:
            raise table.not_numbers(name)
        return values.astype(np.promote_types(values.dtype, fitted.dtype))
    if fitted.dtype.kind in "mM":
        return values
    known = fitted.astype("category").cat
    places = {level: place for place, level in enumerate(known.categories)}
    codes = pandas.Series(values, dtype=object).map(places.get).to_numpy(float)
    if np.isnan(codes[kept]).any():
        raise InputError(
            f"Column {name!r} has a category that was not in the fitted data, so it has no "
            f"coefficient. Use only {quoted(known.categories)}."
        )
    if fitted.dtype.kind == "b":
        return np.where(kept, values, 0).astype(bool)
    codes = np.nan_to_num(codes, nan=-1).astype(int)
    return pandas.Categorical.from_codes(codes, known.categories, known.ordered)


def _coded_alike(codings: list[Any], frame: Any, kept: np.ndarray) -> dict[str, Any]:
    """Evaluate the terms on new data, with the dummies, centres and knots that the fit had."""
    mismatch = import_extra("formulaic.errors", "formula").DataMismatchWarning
    found: dict[str, Any] = {}
    for coding in codings:
        with warnings.catch_warnings(action="error", category=mismatch):
            try:
                matrix = _matrix(coding, frame[kept])
            except mismatch:
                known = [
                    x
                    for _, state in coding.encoder_state.values()
                    for x in state.get("categories", ())
                ]
                raise InputError(
                    "The data have a category that was not in the fitted data, so it has no "
                    f"coefficient. Use only {quoted(known)}."
                ) from None
        with warnings.catch_warnings(action="ignore", category=mismatch):
            columns = _spread(matrix, kept)
            _from_all_rows(columns, coding, frame, kept)
        found |= {
            name: each for name, each in columns.items() if coding is codings[0] or name in found
        }
    return found
