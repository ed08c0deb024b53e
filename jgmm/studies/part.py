"""One share of a study's replications, as a job of an array runs it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jgmm.errors import InputError, UsageError, check_count


class Part(NamedTuple):
    """Which share of a study this is. The names of the fields are stored in files."""

    place: int
    parts: int
    replications: int  # of the whole study
    identity: Any = None  # the header of the study's `Identity`
    evidence: Any = None  # where that cannot vouch for the functions

    @classmethod
    def of(cls, given: object, replications: int) -> "Part":
        if not isinstance(given, Sequence) or len(given) != 2:
            raise UsageError(f"part must be the pair (index, count), as (0, 10), not {given!r}.")
        count = check_count("The count in part", given[1])
        if (index := check_count("The index in part", given[0], least=0)) >= count:
            raise InputError(
                f"part={given!r} does not exist. The index counts from 0, so number the jobs from "
                f"0 to {count - 1}, as with sbatch --array=0-{count - 1}."
            )
        if count > replications:
            raise InputError(
                f"{replications} replications cannot be split into {count} parts. Use fewer parts."
            )
        return cls(index, count, replications)

    @property
    def numbers(self) -> range:
        """The numbers that its replications have in the whole study."""
        return range(*(self.replications * at // self.parts for at in (self.place, self.place + 1)))

    def __str__(self) -> str:
        first, last = self.numbers[0], self.numbers[-1]
        return f"index {self.place} of {self.parts}: replications {first:,} to {last:,}"
