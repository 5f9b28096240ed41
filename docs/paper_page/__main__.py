import argparse
import tempfile
from pathlib import Path

from .measured import measure
from .page import render
from .published import CASES

parser = argparse.ArgumentParser(prog="python -m docs.paper_page", description="Writes docs/how-it-works/paper.md.")
parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the three markets here, and reuse their results")
keep = parser.parse_args().keep
with tempfile.TemporaryDirectory() as scratch:
    cases = [(case, measure(case, (keep or Path(scratch)) / case.example)) for case in CASES]
page = Path(__file__).resolve().parent.parent / "how-it-works" / "paper.md"
page.write_text(render(cases), encoding="utf-8")
print(f"Wrote {page}")
