"""What is known about a fit before it runs: names, sizes and settings in words."""

import dataclasses

from jgmm.inputs.parameters import Layout
from jgmm.inputs.snapshot import ByValue


@dataclasses.dataclass(frozen=True, kw_only=True)
class Description(ByValue):
    model: str
    layout: Layout
    moment_names: tuple[str, ...]
    n: int  # the variance of g is S / n
    n_obs: int | None
    n_dropped: int
    method: str
    weighting: str
    se: str
    covariance: str
    is_efficient: bool
    details: tuple[tuple[str, str], ...]  # further settings, each a label and its text

    @property
    def j_df(self) -> int:
        return len(self.moment_names) - len(self.layout.free)

    @property
    def title(self) -> str:
        method = self.method.upper() if self.method in ("cue", "el", "et") else self.method
        return f"{self.model}, {method}"
