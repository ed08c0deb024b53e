"""The result of `model.preview`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from jgmm.core.outcome import Outcome
from jgmm.errors import InputError, NotApplicableError, UsageError, quoted, suggests_options
from jgmm.execution.driver import hosting, under_either, xp
from jgmm.execution.precision import real, rounding_margin
from jgmm.execution.pytrees import is_traced
from jgmm.inference.description import Description
from jgmm.inference.estimates import standard_errors
from jgmm.numerics.linalg import inverse, whiten
from jgmm.previews import report, selection
from jgmm.previews.population import Population
from jgmm.previews.sampling import Sampler
from jgmm.previews.theory import Theory, theory_of, valid_cov, wald_power
from jgmm.results.figures import moment_curves, plots
from jgmm.results.sensitivity import Sensitivity
from jgmm.results.tables.table import Summarized, Table
from jgmm.status import Status


@jax.tree_util.register_pytree_node_class
class Preview(Summarized):
    """What a model would achieve at a truth, by large-sample theory. It is a pytree.

    Its numbers and `power` work under `jax.jit`, `vmap` and `grad`. Tables, plots and `select` need
    values. Example: `print(model.preview(truth).summary())`.
    """

    def __init__(
        self,
        population: Population,
        theory: Theory,
        curve: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._population, self._theory, self._curve = population, theory, curve

    def tree_flatten(self) -> tuple[tuple[Population, Theory], None]:
        return (self._population, self._theory), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Population, Theory]) -> Self:
        return cls(*children)

    def __reduce__(self) -> tuple[object, ...]:
        return Preview, (self._population, self._theory)

    def __repr__(self) -> str:
        values = self._population.place.values
        if is_traced(self) or getattr(values, "ndim", None) != 1:
            return f"<Preview of {self._description.title}>"
        return str(self.summary())

    @property
    def _description(self) -> Description:
        return self._population.facts.description

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each parameter, in the order of `cov`."""
        return self._description.layout.names

    @property
    def moment_names(self) -> tuple[str, ...]:
        """One name for each row of `jacobian`."""
        return self._description.moment_names

    @property
    def params(self) -> Any:
        """The truth, shaped like `start`."""
        return self._description.layout.unflatten(self._population.place.values.copy())

    @property
    def cov(self) -> Any:
        """The covariance of the estimates, in the order of `names`. A fixed parameter has zeros."""
        theory, free = self._theory, self._description.layout.free
        source = np.array([free.index(i) if i in free else -1 for i in range(len(self.names))])
        is_free = source >= 0
        return xp.where(
            is_free & is_free[:, None], valid_cov(theory)[..., source[:, None], source], 0
        )

    @property
    def std_errors(self) -> Any:
        """sqrt(diag(cov)), shaped like `start`: zero if fixed, and infinite if not identified."""
        return self._description.layout.unflatten(standard_errors(self.cov))

    @property
    def jacobian(self) -> Any:
        """G = dg / dtheta', with a row for each moment and a column for each free parameter.

        In SMM and minimum distance, g is the data's statistics less the model's.
        """
        slopes, turns = self._population.group_slopes.mean(axis=-3), self._population.place.turns
        return (slopes if turns is None else xp.linalg.pinv(turns) @ slopes).swapaxes(-1, -2)

    @property
    def moment_cov(self) -> Any:
        """S at the truth. Var(g) is S over the rows, but S itself in SMM and minimum distance."""
        population = self._population
        return population.errors_cov if population.facts.draws else population.covariance

    @suggests_options
    def power(self, fixed: Mapping[str, Any], size: float = 0.05) -> Any:
        """The chance that the Wald test rejects the values in `fixed`, when the truth holds.

        It counts the bias of any penalty, and is NaN for a parameter that is not identified.
        Example: `preview.power({"rho": 0.8})`.
        """
        if not 0 < size < 1:
            raise InputError(
                f"size is {size!r}. Give a significance level between 0 and 1, such as 0.05."
            )
        layout = self._description.layout
        null = layout.assigned(fixed, "fixed")
        if not null or (held := [layout.names[x] for x in null if x not in layout.free]):
            named = quoted(held) if null else "nothing"
            raise InputError(f"fixed names {named}. Name the free parameters to test.")
        places = np.array(list(null))
        with under_either():
            gaps = xp.asarray(self._population.place.values)[..., places]
            biases = self._theory.bias[..., np.array([layout.free.index(x) for x in null])]
            gaps = gaps + biases - xp.stack(list(null.values()))
            cov = self.cov[..., places[:, None], places]
            is_at_hand = not is_traced(cov) and cov.ndim == 2 and np.isfinite(cov).all()
            if is_at_hand and not whiten(cov).is_regular:
                raise InputError(
                    "These parameters have a singular covariance, since the model ties them "
                    "together. Test fewer of them."
                )
            distance = xp.einsum("...i,...ij,...j->...", gaps, inverse(cov), gaps)
            is_known = xp.isfinite(cov).all(axis=(-1, -2))
            return xp.where(is_known, wald_power(distance, len(places), size), np.nan)[()]

    def _known(self, what: str) -> tuple[Population, Theory]:
        """The numbers as NumPy arrays, for something that only the host can do."""
        if is_traced(self) or self._population.place.values.ndim != 1:
            raise UsageError(
                f"{what} needs the values of a single preview. Call it outside jit, vmap and grad, "
                "and pick one of a batch with jax.tree.map(lambda x: x[0], previews)."
            )
        population, theory = jax.tree.map(np.asarray, (self._population, self._theory))
        _require_sound(population)
        return population, theory

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is not identified or should not be trusted. These also head every table."""
        with hosting():
            return report.warnings_on(*self._known("warnings"))

    def summary(self) -> Table:
        """The standard errors, what is not identified or barely, and how many draws are needed.

        Beside each standard error is the one that knowing the other parameters would give, and the
        multiple correlation of its column of the Jacobian with theirs (Iskrev 2010).
        """
        with hosting():
            return report.summary(*self._known("A summary"))

    def select(self, count: int) -> selection.Selection:
        """The names of `count` moments that leave a small determinant of `cov`, most needed first.

        They are found by dropping one moment at a time, and have a `summary()`.
        Example: `model.replace(targets=preview.select(6))`.
        """
        with hosting():
            return selection.select(self._known("select")[0], count)

    @functools.cached_property
    def _outcome(self) -> Outcome:
        """The fit that a typical sample would give, for the tables that a result has too."""
        population, theory = self._known("This")
        place, unknown = population.place, real()(np.nan)
        with hosting():
            return Outcome(
                values=place.values,
                first_values=place.values,
                cov=valid_cov(theory),
                moments=population.moments,
                slopes=population.slopes,
                whitener=theory.whitener,
                moment_cov=population.covariance,
                errors_cov=population.errors_cov,
                j_statistic=unknown,
                criterion=unknown,
                multipliers=unknown,
                bandwidths=unknown,
                conditioning=whiten(population.covariance).conditioning
                * ~theory.is_redundant.any(),
                status=xp.int32(Status.CONVERGED),
                iterations=xp.int32(0),
                steps=xp.int32(0),
                on_bound=xp.zeros(len(theory.cov), bool),
                unidentified=theory.is_unidentified,
                target=None
                if population.statistics is None
                else population.statistics + population.moments,
                turns=place.turns,
                penalty_slopes=population.penalty and population.penalty[1],
            )

    def sensitivity(self) -> Sensitivity:
        """How each estimate would depend on each moment, as for a `Result`."""
        if self._outcome.unidentified.any():
            raise NotApplicableError(
                "The model is not identified, so its estimates have no sensitivity. See summary(), "
                "or use elasticities() or plot()."
            )
        return Sensitivity(self._description, self._outcome, self.warnings)

    def elasticities(self) -> Table:
        """How each moment responds to each parameter at the truth, as for a `Result`."""
        return moment_curves.elasticities(
            self._description, self._outcome, np.asarray(self.jacobian), self.warnings
        )

    def plot(self, ax: "plots.Axes | None" = None) -> "plots.Axes":
        """Draw the Jacobian as a heat map, with each parameter's largest effect scaled to one.

        Moments are in their own standard errors. Two columns that look alike, or like each other's
        opposite, belong to parameters that are hard to tell apart.
        """
        spread = np.sqrt(self._outcome.errors_cov.diagonal())
        effects = moment_curves.sign_of(self._outcome) * np.asarray(self.jacobian).T
        effects = effects / np.where(spread > 0, spread, np.inf)
        largest = abs(effects).max(axis=1, keepdims=True)
        return plots.heat_map(
            effects / np.where(largest > 0, largest, 1),
            self._description.layout.free_names,
            self.moment_names,
            "effect, as a share of the parameter's largest",
            ax,
        )

    def plot_moments(
        self,
        names: Sequence[str] | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        ax: "plots.SomeAxes | None" = None,
    ) -> np.ndarray:
        """Draw each moment against each parameter, as for a `Result`, around the truth."""
        outcome, curve = self._outcome, self._curve
        if curve is None:
            raise NotApplicableError(
                "This plot needs the model, which is not kept in a preview that was copied or "
                "returned from jit or vmap. Make the preview again."
            )

        def moments_at(points: np.ndarray) -> np.ndarray:
            with hosting():
                found = curve(np.vstack([outcome.values, points]))
            return outcome.moments + found[1:] - found[0]

        place = self._population.place
        bounds = np.array([place.lower, place.upper])
        return moment_curves.plot(self._description, outcome, moments_at, bounds, names, ranges, ax)


def _require_sound(population: Population) -> None:
    place, description = population.place, population.facts.description
    layout = description.layout
    free = place.values[np.array(layout.free)]
    if (is_outside := (free < place.lower) | (free > place.upper)).any():
        outside = quoted(np.array(layout.free_names)[is_outside])
        raise InputError(
            f"The true value of {outside} is outside the model's bounds. Change truth or the "
            "bounds."
        )
    if not np.allclose(place.allowed, place.values, rounding_margin(), rounding_margin()):
        raise InputError(
            "The true values do not meet the model's constraints. Change truth or the constraints."
        )
    parts = population.slopes, population.moments[None], population.errors_cov.diagonal()[None]
    if (is_bad := ~np.isfinite(np.concatenate(parts)).all(axis=0)).any():
        raise InputError(
            f"In some samples, {quoted(np.array(description.moment_names)[is_bad])} or their "
            "derivatives are not finite at the truth. Look for missing values, a division by "
            "zero, or the root or logarithm of a number that is not positive."
        )


def preview_of(sampler: Sampler) -> Preview:
    """Measure the population. Where its values are at hand, refuse any that make no sense."""
    with under_either(), jax.default_matmul_precision("highest"):
        population = sampler.population()
        if not is_traced(population):
            _require_sound(population)
        theory = theory_of(population)
    if not is_traced(theory) and not np.isfinite(theory.whitener).all():
        raise InputError(
            "The model's weighting matrix is not finite and positive semi-definite at the truth. "
            "Check the function that gives it."
        )
    return Preview(population, theory, sampler.curve)
