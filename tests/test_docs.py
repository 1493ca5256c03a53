"""The manual's examples print what it says, and it mentions what there is."""

import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))
EXAMPLE = re.compile(r"```sql\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
# These depend on the server's build, and are not what the examples are about.
INCIDENTAL = re.compile(r"cost=\S+|\d+kB|-{4,}|\s+")


def words_and_numbers(output):
    parts = re.split(r"(\d+\.?\d*)", INCIDENTAL.sub("", output))
    return parts[::2], [float(part) for part in parts[1::2]]


def run_examples(server, database, examples):
    """Return what each example prints, when all are typed into one psql."""
    script = "".join(f"{example}\\echo NEXT\n" for example in examples)
    command = ["psql", "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", database]
    done = subprocess.run(
        command, input=script, env=server.environment(), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split("NEXT\n")[:-1]


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/sql.md",
        "docs/developers/sql.md",
        "docs/developers/method.md",
    ],
)
def test_examples(server, plain_db, page):
    examples = EXAMPLE.findall((ROOT / page).read_text())
    if "CREATE EXTENSION" not in examples[0][0]:
        plain_db.execute("CREATE EXTENSION pg_quotsel CASCADE")
    printed = run_examples(server, plain_db.info.dbname, [sql for sql, _ in examples])
    pairs = [(shown, real) for (_, shown), real in zip(examples, printed, strict=True) if shown]
    assert pairs
    for shown, real in pairs:
        words, numbers = words_and_numbers(shown)
        # An estimate's last digit can differ from one CPU to another.
        assert words_and_numbers(real) == (words, pytest.approx(numbers, rel=0.01)), real


def test_references_are_complete(db):
    settings = "SELECT name FROM pg_settings WHERE name LIKE 'quotsel.%'"
    objects = """SELECT proname || '(' FROM pg_proc WHERE pronamespace = 'quotsel'::regnamespace
        UNION SELECT relname FROM pg_class WHERE relnamespace = 'quotsel'::regnamespace
            AND relkind = 'v'"""
    names = {
        "settings.md": [name for (name,) in db.execute(settings)],
        "**/sql.md": [name for (name,) in db.execute(objects) if not name.startswith("_")],
        "architecture.md": [f"`{path.name}/`" for path in (ROOT / "planner_hook").glob("*/")],
    }
    for pages, wanted in names.items():
        text = "".join(page.read_text() for page in (ROOT / "docs").glob(pages))
        assert wanted
        assert [name for name in wanted if name not in text] == []


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
    return anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_links_lead_somewhere():
    broken = [
        f"{page.relative_to(ROOT)}: {link}"
        for page in [README, *PAGES, *(ROOT / "planner_hook").rglob("README.md")]
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text())
        if not leads_somewhere(page, link)
    ]
    assert not broken, "\n".join(broken)


def test_the_readme_lists_every_page():
    text = README.read_text()
    assert [page for page in PAGES if f"]({page.relative_to(ROOT)})" not in text] == []
