"""Time every engine beside its peers, at the default tolerance. The peers need nfsense[bench].

python -m benchmarks.engines [CASE...] [--plot docs/images/engines.png]

Each figure is saved as it comes, so a run that is stopped goes on where it was. --again measures anew.
"""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.engines.cases import CASES, WHOLE_BRAIN, Case
from benchmarks.engines.contenders import CONTENDERS
from benchmarks.engines.measure import measure
from benchmarks.engines.report import plot, table


def measure_alone(case: Case, contender: str) -> dict:
    """In a new process, so that no contender inherits another's memory or spinning threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(measure, case, contender).result()


def describe(found: dict) -> str:
    if "skipped" in found:
        return f"skipped: {found['skipped']}"
    formats = {
        "setup": "set-up {:.2f} s",
        "normal": "normal {:.4f} s",
        "error": "error {:.1e}",
        "gigabytes": "{:.2f} GB",
    }
    return "  ".join(
        [*(text.format(found[key]) for key, text in formats.items() if key in found), found.get("note", "")]
    )


def main() -> None:
    names = [case.name for case in (*CASES, WHOLE_BRAIN)]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"any of {', '.join(names)}; all but the last by default"
    )
    parser.add_argument("--results", type=Path, default=Path("build/engines.json"))
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(names):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(names)}")

    os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # FINUFFT's threads would otherwise spin while NumPy works
    options.results.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(options.results.read_text()) if options.results.exists() else {}
    for case in (case for case in (*CASES, WHOLE_BRAIN) if case.name in (options.cases or names[:-1])):
        print(case.name)
        figures = results.setdefault(case.name, {})
        for contender in ("blas", *CONTENDERS):
            if options.again or "normal" not in figures.get(contender, {}):
                figures[contender] = measure_alone(case, contender)
                options.results.write_text(json.dumps(results, indent=1))
            print(f"  {contender:13} {describe(figures[contender])}", flush=True)
    print(table(results))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
