"""Open what `save` wrote, and put the parts of a study together."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jgmm.errors import FileError, UsageError
from jgmm.results import encoding
from jgmm.results.result import restore_result
from jgmm.storage import archive
from jgmm.studies.bootstrap.study import BootstrapStudy
from jgmm.studies.part import Part
from jgmm.studies.records import Records, RowSchema
from jgmm.studies.reporting.axes import Axes, decoded_key
from jgmm.studies.reporting.collection import Studies
from jgmm.studies.reporting.merging import merged
from jgmm.studies.reporting.study import Study


def load(path: archive.PathLike) -> Any:
    """The `Result`, `Study` or `Studies` in a file. No code in the file is ever run.

    A loaded result has its summary, intervals, J and Wald tests, but no data to refit.
    Example: `result.save("fit.npz")`, and later `jgmm.load("fit.npz").summary()`.
    """
    kind, header, arrays = archive.read(path)
    with archive.as_damage(path):
        if kind == "result":
            return restore_result(header, arrays)
        if kind == "study":
            return _study(header, arrays, "")
        if kind == "studies":
            pairs = enumerate(zip(header["keys"], header["studies"], strict=True))
            studies = {
                decoded_key(key): _study(each, arrays, f"{index}.") for index, (key, each) in pairs
            }
            return Studies(_axes(header), studies, header.get("notes", ()))
    raise FileError(
        f"{path} is part of a checkpoint. Pass its folder to the fit or study as checkpoint=."
    )


def merge(parts: Iterable[Any]) -> Any:
    """The whole study, from all that were run with `part=`, or their files, in any order.

    A part that is missing, repeated or from another study is an error.
    Example: `jgmm.merge(pathlib.Path("parts").glob("*.npz")).summary()`.
    """
    if isinstance(parts, str | os.PathLike | Study | Studies) or not isinstance(parts, Iterable):
        raise UsageError(
            'merge takes a list of parts or of their files, such as Path("parts").glob("*.npz").'
        )
    files = [(each, isinstance(each, str | os.PathLike)) for each in parts]
    names = [str(x) if is_file else f"Entry {at}" for at, (x, is_file) in enumerate(files)]
    return merged([load(each) if is_file else each for each, is_file in files], names)


def _axes(header: dict[str, Any]) -> Axes:
    if header["version"] > 2:
        return Axes(header["axes"][0], *map(tuple, header["axes"][1:]))
    has_models = isinstance(header["keys"][0][0], str)  # and the other axes were the grid's
    return Axes(has_models, (), tuple(header["axes"][has_models:]))


def _study(header: dict[str, Any], arrays: Mapping[str, np.ndarray], prefix: str) -> Study:
    schema = RowSchema(
        description=encoding.decode_description(header["description"]),
        collected=header["collected"] and encoding.decode_layout(header["collected"]),
        tests=tuple(map(tuple, header["tests"])),
        notes=tuple(header["notes"]),
        skipped_tests=tuple(header.get("asides", ())),
    )
    # Up to version 2, all replications had the same degrees of freedom and no remarks.
    trailers = schema.trailers(len(arrays[prefix + "status"])).T.astype(np.int32)
    arrays = {prefix + "j_df": trailers[0], prefix + "remarks": trailers[1], **arrays}
    records = Records(*(arrays[prefix + name] for name in Records._fields))
    truth = arrays[prefix + "truth"]
    part = header.get("part") and Part(**header["part"])
    if "original" in header:
        return BootstrapStudy(schema, records, truth, header["original"], part)
    return Study(header["kind"], schema, records, truth, None, part)
