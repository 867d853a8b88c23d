"""Running the examples in a page of Markdown."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib as mpl

mpl.use("agg")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_examples(text):
    """Run them in order, in the working folder. A console block must print the lines it shows."""
    namespace = {}
    for block in blocks(text, "python"):
        exec(block, namespace)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for block in blocks(text, "cpp"):
        Path("example.cpp").write_text(block)
    for block in blocks(text, "console"):
        for step in block.replace("\\\n", "").split("$ ")[1:]:
            command, *shown = step.splitlines()
            printed = subprocess.check_output(
                command, shell=True, text=True, env={**os.environ, "PATH": path}
            )
            assert [line for line in shown if line not in printed] == []
