"""How time, compilation and memory grow with the work: `python -m benchmarks.growth [words]`."""

import sys
from functools import partial
from typing import Any

from benchmarks.measure import duration, measure, print_header, print_row
from benchmarks.workloads import (
    flatten,
    gmm_study,
    hac,
    load_jgmm,
    million_rows,
    panels,
    smm,
    table,
)


def drawn_study(count: int) -> Any:
    """The GMM study with its data drawn on the device, so that only the results accumulate."""
    model = gmm_study.model()
    import jax

    def process(key: Any) -> Any:
        return gmm_study.columns(jax.random.normal(key, (7, 500)), jax.numpy)

    return lambda: flatten(
        load_jgmm().monte_carlo(model, process, replications=count, progress=False)
    )


SERIES = {
    "GMM study, replications": {
        f"{count:,}": partial(drawn_study, count) for count in (1000, 10_000, 100_000)
    },
    "journal's table, cells": {
        str(3 * count): partial(
            table.by_jgmm, table.DESIGN | {"strength": [0.2 + x / 50 for x in range(count)]}, 200
        )
        for count in (2, 20)
    },
    "SMM study, replications": {
        f"{count:,}": partial(smm.study, True, count) for count in (1000, 10_000, 100_000)
    },
    "SMM fit, draws": {f"{count:,}": partial(smm.one_fit, True, count) for count in (5000, 50_000)},
    "IV, rows": {f"{n:,}": partial(million_rows.ours, "IV", n=n) for n in (10**6, 10**7)},
    "HAC Bartlett, lags": {
        str(lags): partial(hac.ours, "bartlett", 100_000, lags + 1) for lags in (50, 500)
    },
    "HAC Parzen, lags": {
        str(lags): partial(hac.ours, "parzen", 100_000, lags + 1) for lags in (50, 500)
    },
    "HAC quadratic spectral, rows": {
        f"{n:,}": partial(hac.ours, "qs", n, 10) for n in (20_000, 200_000)
    },
    "IV on 100,000 rows, k and m": {
        f"{k}, {m}": partial(million_rows.ours, "IV", n=10**5, k=k, m=m)
        for k, m in ((10, 20), (50, 200))
    },
    "panel, system GMM, units": {
        f"{n:,}": partial(panels.ours, True, n) for n in (10_000, 100_000)
    },
}

if __name__ == "__main__":
    print_header("What grows", "size", "time", "over the row above", "compile", "peak MB")
    for name, builds in SERIES.items():
        if not any(word.lower() in name.lower() for word in sys.argv[1:] or [name]):
            continue
        before = None
        for size, build in builds.items():
            timing = measure(build)
            growth = f"{timing.best / before:.1f}x" if before else ""
            print_row(
                name,
                size,
                duration(timing.best),
                growth,
                duration(timing.first - timing.best) if timing.first > timing.best else "",
                f"{timing.megabytes:,.0f}",
            )
            before = timing.best
