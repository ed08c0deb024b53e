"""The tables of a linear model's first stage."""

from typing import Any

import numpy as np

from jgmm.results.extras import FirstStage
from jgmm.results.tables.numbers import decimals, number
from jgmm.results.tables.rendering import Content, Grid
from jgmm.results.tables.table import Frame, Table


def _strength(stage: FirstStage) -> dict[str, Any]:
    from scipy.special import fdtrc

    return {
        "f_statistic": stage.statistics,
        "p_value": fdtrc(stage.df, stage.residual_df, np.array(stage.statistics)),
        "partial_r_squared": stage.partial_r_squared or np.full(len(stage.names), np.nan),
    }


def strength_grid(stage: FirstStage) -> Grid:
    rows = [
        [name, decimals(f, 2), decimals(p, 4), decimals(share, 4)]
        for name, f, p, share in zip(stage.names, *_strength(stage).values(), strict=True)
    ]
    return Grid(["First stage", f"F({stage.df}, {stage.residual_df})", "p", "partial R2"], rows)


def weakness_notes(stage: FirstStage | None) -> list[str]:
    if stage is None or stage.weak is None:
        return []
    *figures, by_regressor = stage.weak
    named = [*zip(("Cragg-Donald F", "Kleibergen-Paap F", "effective F"), figures, strict=True)]
    named += [(f"Sanderson-Windmeijer F of {x}", y) for x, y in by_regressor.items()] * (
        len(by_regressor) > 1
    )
    shown = ", ".join(f"{name} = {decimals(x, 2)}" for name, x in named if not np.isnan(x))
    return [f"Weak instruments: {shown}"] * bool(shown)


def table(stage: FirstStage) -> Table:
    columns, rows = _strength(stage), []
    for name, values, errors in zip(
        stage.instruments, np.transpose(stage.coefficients), np.transpose(stage.errors), strict=True
    ):
        columns |= {f"coefficient[{name}]": values, f"std_error[{name}]": errors}
        rows += [[name, *map(number, values, errors)], ["", *(f"({number(x)})" for x in errors)]]
    caption = "Coefficients on the instruments, with standard errors in parentheses"
    grids = [strength_grid(stage), *[Grid(["", *stage.names], rows, caption)] * bool(rows)]
    return Table(
        Content("Strength of the instruments", grids, notes=weakness_notes(stage)),
        Frame({"regressor": stage.names}, columns),
    )
