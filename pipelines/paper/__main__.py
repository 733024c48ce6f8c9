"""Measures one experiment's stores, and writes NAME.json and NAME.png beside them.

python -m pipelines.paper NAME FOLDER
"""

import sys
from importlib import import_module
from pathlib import Path

from pipelines.paper.pictures import save
from pipelines.paper.runs import Runs

if len(sys.argv) != 3:
    sys.exit(__doc__)
name, folder = sys.argv[1], Path(sys.argv[2])
section, figure = import_module(f"pipelines.paper.experiments.{name.replace('-', '_')}").measure(Runs(folder))
save(figure, folder / f"{name}.png")
section.write(folder / f"{name}.json")
print(section.markdown(folder / f"{name}.png", f"paper-{name}"))
