"""Writes snipe_spark/options/keywords.py from the options, so that editors and mypy know them."""

from __future__ import annotations

import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from snipe_spark.options.definitions import KEYWORDS, SPECS

TARGET = Path(__file__).parent.parent / "snipe_spark/options/keywords.py"
HEAD = '''"""The public functions' keywords, which scripts/keywords.py writes from `definitions.py`."""

import sys
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Literal, TypedDict

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack
'''


def source() -> str:
    """Options that the same functions take share a base class, so each is written once."""
    shared = defaultdict(list)
    for name in SPECS:
        if takers := tuple(taker for taker, names in KEYWORDS.items() if name in names):
            shared[takers].append(name)
    lines = [HEAD]
    for number, names in enumerate(shared.values()):
        lines.append(f"class _Shared{number}(TypedDict, total=False):")
        lines += [f'    {name}: {SPECS[name].annotation()}\n    """{SPECS[name].help}"""' for name in names]
    for taker in KEYWORDS:
        bases = ", ".join(f"_Shared{number}" for number, takers in enumerate(shared) if taker in takers)
        lines.append(f"class {taker}({bases}):\n    pass")
    text = "\n".join(lines)
    text = text if "Mapping[" in text else text.replace("Mapping, ", "")
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(TARGET)]
    return subprocess.run(command, input=text, capture_output=True, encoding="utf-8", check=True).stdout


if __name__ == "__main__":
    if "--check" not in sys.argv:
        TARGET.write_text(source(), encoding="utf-8")
    elif TARGET.read_text(encoding="utf-8") != source():
        sys.exit(f"{TARGET} is out of date: run scripts/keywords.py.")
