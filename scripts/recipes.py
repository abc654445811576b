"""Runs the pages of docs/recipes as they are written, with the `python` and the `snipe` on the PATH.

Usage: python scripts/recipes.py FOLDER [NAME ...]
Each runs in a new subfolder, and must reach the verdict that its page states.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

PAGES = Path(__file__).resolve().parent.parent / "docs/recipes"
_RUN_BY = {"sh": ["bash", "-ec"], "python": ["python", "-c"]}


def follow(page: Path, folder: Path) -> None:
    folder.mkdir(parents=True)
    text = page.read_text(encoding="utf-8")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        subprocess.run([*_RUN_BY[language], code], cwd=folder, check=True)
    verdict = json.loads((folder / "verdict/result.json").read_text(encoding="utf-8"))["decision"]["verdict"]
    if f"The verdict is **{verdict.replace('-', ' ').capitalize()}**" not in text:
        sys.exit(f"{page.name} does not state the verdict that it reaches, which is {verdict}.")


if __name__ == "__main__":
    for name in sys.argv[2:] or sorted(each.stem for each in PAGES.glob("*.md")):
        follow(PAGES / f"{name}.md", Path(sys.argv[1]) / name)
