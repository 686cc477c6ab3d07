"""Run the example jobs and draw their figures: python -m benchmarks.gallery FOLDER [NAME...]. It resumes."""

import sys
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import hpcstoch
from benchmarks import gallery

JOBS = Path(__file__).parents[2] / "jobs"


def main(folder: Path, names: list[str]) -> None:
    """A figure's module lists its jobs in `RUNS`, as result: (job, settings); by default it has the job of its name."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names or [module.name for module in iter_modules(gallery.__path__) if module.name != "__main__"]:
        module = import_module(f"benchmarks.gallery.{name}")
        for result, (job, settings) in getattr(module, "RUNS", {name: (name, [])}).items():
            print(f"== {result}", flush=True)
            hpcstoch.run(next(JOBS.glob(f"*/{job}.toml")), folder / f"{result}.h5", overrides=settings)
        module.draw(folder, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
