"""Repeat the paper's experiments on simulated data.

python -m benchmarks.paper [-o build/paper] [EXPERIMENT]...

Each leaves a figure and a table in the folder. Without names, those that have left theirs already are skipped.
"""

import argparse
import time
from pathlib import Path

from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.figures import save


def markdown(table: list[dict[str, object]]) -> str:
    cells = [[f"{value:.4f}" if isinstance(value, float) else str(value) for value in row.values()] for row in table]
    return "".join(f"| {' | '.join(row)} |\n" for row in [list(table[0]), ["---"] * len(table[0]), *cells])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("-o", dest="folder", type=Path, default=Path("build/paper"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {min(unknown)}; choose from {', '.join(EXPERIMENTS)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXPERIMENTS:
        table_file, start = arguments.folder / f"{name}.md", time.process_time()
        if arguments.names or not table_file.exists():
            figure, table = EXPERIMENTS[name]()
            save(figure, arguments.folder / f"paper-{name}.png")
            table_file.write_text(markdown(table), "utf-8")
        print(f"{name}, {time.process_time() - start:.0f} core-seconds\n\n{table_file.read_text('utf-8')}", flush=True)


if __name__ == "__main__":
    main()
