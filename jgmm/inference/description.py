"""What is known about a fit before it runs: names, sizes and settings in words."""

import dataclasses

import jax

from jgmm.core.presets import method_named
from jgmm.core.variances.omitted import Omitted
from jgmm.inputs.parameters import Layout
from jgmm.release import VERSION

# Under a table whose entries are n/a for that reason.
ERRORS_OMITTED = (
    'The entries marked n/a need standard errors, which se="none" leaves out. Fit with '
    'se="sandwich".'
)
NONE_GIVEN = "none given, so there are no standard errors"  # a covariance, in minimum distance


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Description:
    model: str
    layout: Layout
    moment_names: tuple[str, ...]
    n: int  # the variance of g is S / n
    n_obs: int | None
    n_dropped: int = 0
    method: str
    weighting: str
    se: str
    covariance: str
    is_efficient: bool
    details: tuple[tuple[str, str], ...] = ()  # further settings, each a label and its text
    is_homoskedastic: bool = False
    is_panel: bool = False
    groups: tuple[tuple[str, tuple[int, ...]], ...] = ()  # of a panel's instruments, with places
    restrictions: int = 0  # the equations among the free parameters
    untargeted: tuple[str, ...] = ()  # statistics that the fit does not match
    is_penalized: bool = False
    has_few_terms: bool = False  # whether S comes from no more terms than there are moments
    release: str = VERSION  # of the jgmm that computed the numbers

    @property
    def free_count(self) -> int:
        return len(self.layout.free) - self.restrictions

    @property
    def is_just_identified(self) -> bool:
        return len(self.moment_names) <= self.free_count and not self.is_penalized

    @property
    def j_df(self) -> int:
        """The degrees of freedom of the J test, which are zero where it does not apply."""
        if self.is_penalized or self.has_few_terms:
            return 0
        return max(len(self.moment_names) - self.free_count, 0)

    @property
    def title(self) -> str:
        method = method_named(self.method)
        if self.is_just_identified and not method.changes_a_root:  # all methods then agree
            return self.model
        return f"{self.model}, {self.method.upper() if method.is_acronym else self.method}"

    @property
    def omits_errors(self) -> bool:
        return self.se == Omitted.name

    @property
    def has_probabilities(self) -> bool:
        """Whether the method gives each row a probability, as empirical likelihood does."""
        return method_named(self.method).has_probabilities
