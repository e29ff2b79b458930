"""Prints the README's one code block in LANGUAGE that holds TEXT: `readme.py LANGUAGE TEXT`."""

import re
import sys
from pathlib import Path

language, text = sys.argv[1:]
readme = (Path(__file__).resolve().parents[1] / "README.md").read_text(encoding="utf-8")
blocks = re.findall(rf"^```{language}\n(.*?)^```$", readme, re.DOTALL | re.MULTILINE)
found = [block for block in blocks if text in block]
if len(found) != 1:
    sys.exit(f"README.md has {len(found)} {language} blocks that hold {text!r}; it needs one.")
print(found[0], end="")
