"""Open what `save` wrote."""

from typing import Any

import numpy as np

from jgmm.errors import FileError
from jgmm.results import archive, encoding
from jgmm.results.result import restore_result
from jgmm.studies.axes import Axes, decoded_key
from jgmm.studies.bootstrap_study import BootstrapStudy
from jgmm.studies.collection import Studies
from jgmm.studies.records import Form, Records
from jgmm.studies.study import Study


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


def _axes(header: Any) -> Axes:
    if header["version"] > 2:
        return Axes(header["axes"][0], *map(tuple, header["axes"][1:]))
    has_models = isinstance(header["keys"][0][0], str)  # and the other axes were the grid's
    return Axes(has_models, (), tuple(header["axes"][has_models:]))


def _study(header: Any, arrays: Any, prefix: str) -> Study:
    form = Form(
        description=encoding.decode_description(header["description"]),
        collected=header["collected"] and encoding.decode_layout(header["collected"]),
        tests=tuple(map(tuple, header["tests"])),
        notes=tuple(header["notes"]),
        asides=tuple(header.get("asides", ())),
    )
    # Up to version 2, all replications had the same degrees of freedom and no remarks.
    tails = form.tails(len(arrays[prefix + "status"])).T.astype(np.int32)
    arrays = {prefix + "j_df": tails[0], prefix + "remarks": tails[1], **arrays}
    records = Records(*(arrays[prefix + name] for name in Records._fields))
    truth = arrays[prefix + "truth"]
    if "original" in header:
        return BootstrapStudy(form, records, truth, header["original"])
    return Study(header["kind"], form, records, truth, None)
