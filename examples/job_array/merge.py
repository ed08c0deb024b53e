"""Put the parts together, once every job of the array has ended."""

from pathlib import Path

import jgmm

studies = jgmm.merge(Path("parts").glob("*.npz"))
studies.save("study.npz")
print(studies.table(["bias", "rmse", "coverage"], rows="n"))
