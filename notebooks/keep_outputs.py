"""Copies a headless run's outputs into a notebook, without the package log and with only the last state of a progress bar."""

import json
import pathlib
import sys

run, path = json.loads(pathlib.Path(sys.argv[1]).read_text()), pathlib.Path(sys.argv[2])
notebook = json.loads(path.read_text())


def code_cells(document):
    return [cell for cell in document["cells"] if cell["cell_type"] == "code"]


for count, (cell, executed) in enumerate(zip(code_cells(notebook), code_cells(run), strict=True), 1):
    outputs = [] if cell["source"][0].startswith("#!import") else executed["outputs"]
    bars = [index for index, output in enumerate(outputs) if "<progress" in json.dumps(output)]
    cell["outputs"] = [output for index, output in enumerate(outputs) if index not in bars[:-1]]
    cell["execution_count"] = count

path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n")
