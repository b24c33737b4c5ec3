"""Runs clang-tidy on all that a CMake build folder compiles: python scripts/tidy.py FOLDER."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    folder = Path(sys.argv[1])
    commands = json.loads((folder / "compile_commands.json").read_text())
    tidy: list[str | Path] = [
        Path(sys.executable).with_name("clang-tidy"),
        "--quiet",
        "-p",
        folder,
        f"--config-file={ROOT / '.clang-tidy'}",
    ]

    def check(source: str) -> int:
        result = subprocess.run([*tidy, source], capture_output=True, text=True)
        if result.returncode != 0:
            print(result.stdout, result.stderr, flush=True)
        return result.returncode

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        failed = sum(map(bool, pool.map(check, sorted({entry["file"] for entry in commands}))))
    sys.exit(f"clang-tidy found fault with {failed} units" if failed else 0)


if __name__ == "__main__":
    main()
