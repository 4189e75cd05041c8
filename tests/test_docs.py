"""The manual's code runs, and its links lead somewhere."""

import io
import re
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
FILES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {page: page.read_text("utf-8") for page in FILES}
# A block of code, and the output that the page shows after it.
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def words(output):
    """Each line without its numbers. Tables are sorted by those, so the lines' order goes too."""
    return Counter(" ".join(re.sub(r"[-\d.]+", "", line).split()) for line in output.splitlines())


def run_page(page):
    """Run its blocks in turn, check the form of what they print, and return their variables."""
    matplotlib.use("Agg")
    names = {"__name__": "manual"}
    for code, shown in BLOCK.findall(PAGES[page]):
        with redirect_stdout(printed := io.StringIO()):
            exec(compile(code, str(page), "exec"), names)
        assert words(shown) <= words(printed.getvalue()), printed.getvalue()
    return names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in PAGES[p] and p.parent.name != "recipes"],
    ids=lambda p: p.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[target], re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in anchors, (page.name, anchor)
