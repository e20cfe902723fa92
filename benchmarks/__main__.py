"""Print the tables of docs/benchmarks.md: python benchmarks --data DIR [SECTION ...]"""

import argparse
import importlib
from pathlib import Path

from measure import Folders

SECTIONS = (
    "sharpening",
    "depth",
    "spots",
    "spots_in_depth",
    "bands",
    "frames",
    "papers",
    "weights",
    "molecules",
    "peers",
    "starting",
    "costs",
    "cluster",
    "scaling",
    "limits",
)

parser = argparse.ArgumentParser(prog="python benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"of {', '.join(SECTIONS)}")
parser.add_argument("--data", type=Path, required=True, help="the folder of public data")
parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="for pictures")
options = parser.parse_args()
if not options.data.is_dir():
    parser.error(f"{options.data} is not a folder; docs/benchmarks.md lists what it must hold")
if unknown := {each.partition(".")[0] for each in options.sections} - set(SECTIONS):
    parser.error(f"there is no section {unknown.pop()}")
options.out.mkdir(parents=True, exist_ok=True)
for section in options.sections:
    name, _, only = section.partition(".")
    for table in importlib.import_module(name).TABLES:
        if only in ("", table.__name__):
            print(f"\n### {name}.{table.__name__}\n", flush=True)
            for number, cells in enumerate(table(Folders(options.data, options.out))):
                print("|", " | ".join(map(str, cells)), "|", flush=True)
                if not number:
                    print("|---" * len(cells) + "|")
