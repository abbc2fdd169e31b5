"""Run the example notebook in a real kernel, which differs from a terminal in how it shows text."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples" / "tracking.ipynb"


@pytest.mark.slow
def test_the_notebook_shows_tables_and_plots_and_no_escape_codes(tmp_path, monkeypatch):
    for folder in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(folder, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(NOTEBOOK, as_version=4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    texts = [output.get("text", "") for output in outputs] + [
        d.get("text/plain", "") for d in shown
    ]

    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert [text for text in texts if "\x1b" in text] == []
    assert any("kalman filter, exact" in text for text in texts)
    assert any("<table>" in data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) == 2
