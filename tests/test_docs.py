"""The examples of the manual run and print what it shows, and every link has a target.

The `python` blocks of a page run in order, in one namespace and an empty folder. A `text` block
directly after one is what it prints. White space is ignored, words must be the same, and `...`
stands for anything. A block fenced as `{.python .fragment}` is not run.

A number must be right within its own error: the one that the page states, or else the one that the
program prints beside it. A number with no error must be right to the digits shown.
"""

import functools
import json
import re
import textwrap
from decimal import Decimal
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxrel

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
QUICK = ("README.md",)

# A standard error spans this many times its size, as a 95% interval does.
Z = 1.96
# The size of an error, and the calls that it took, have no stated error of their own. On another
# CPU a sampler may stop a batch sooner or later, so they may differ by this factor.
STEP = 1.25

FENCE = re.compile(r"^( *)```(?P<kind>[^\n]*)\n(?P<body>.*?)^\1```$\s*?(?=^ *\S|\Z)", re.M | re.S)
NUMBER = re.compile(r"[-+]?\d+(?:,\d{3}(?!\d))*(?:\.(?!\.\.)\d*)?(?:[eE][-+]?\d+)?")
TOKEN = re.compile(rf"\.\.\.|{NUMBER.pattern}|\w+|-+|=+|\S")
N = NUMBER.pattern
INTERVAL = re.compile(rf"({N})(?: \(95% interval|, from) ({N}) to ({N})\)?(?:[,;] beta =? ?({N}))?")
COV = re.compile(rf"Pf = ({N})(?:, beta = ({N}))?, CoV = ({N})%")
PLUS_MINUS = re.compile(rf"({N}) (±|\(standard error) ({N})")
SIZES = re.compile(rf"CoV = ({N})%(?:[^,\n]*, ({N}) calls)?|({N})% from (?:the model's fit|sampl)")


def name_of(path):
    return path.relative_to(DOCS if DOCS in path.parents else ROOT).as_posix()


def blocks(path):
    """Each block of code, with the output that is shown for it or None."""
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return [("".join(cell["source"]), None) for cell in cells if cell["cell_type"] == "code"]
    fences = list(FENCE.finditer(text))
    outputs = {fence.start(): fence["body"] for fence in fences if fence["kind"] == "text"}
    return [
        (textwrap.dedent(fence["body"]), outputs.get(fence.end()))
        for fence in fences
        if fence["kind"] == "python"
    ]


def value(token):
    return float(token.replace(",", ""))


def stated_errors(text):
    """The range of each number for which the text states an error, by the number's place."""
    ranges = {}

    def size(match, group):
        if match[group]:
            ranges[match.start(group)] = value(match[group]) / STEP, value(match[group]) * STEP

    def probability(match, low, high, beta):
        ranges[match.start(1)] = low, high
        if match[beta]:
            ranges[match.start(beta)] = stats.norm.isf([min(high, 1), max(low, 0)])

    def plus_minus(match, times):
        middle, reach = value(match[1]), times * value(match[3])
        ranges[match.start(1)] = middle - reach, middle + reach
        size(match, 3)

    for match in INTERVAL.finditer(text):
        middle, low, high = map(value, match.group(1, 2, 3))
        probability(match, low, high, beta=4)
        # An end may move as far as the estimate may. That of a probability moves by a factor.
        ranges[match.start(2)] = low**2 / middle if low > 0 else 2 * low - middle, middle
        ranges[match.start(3)] = middle, high**2 / middle if low > 0 else 2 * high - middle
    for match in COV.finditer(text):
        pf, reach = value(match[1]), Z * value(match[3]) / 100
        probability(match, pf * (1 - reach), pf * (1 + reach), beta=2)
    for match in PLUS_MINUS.finditer(text):
        plus_minus(match, 1 if match[2] == "±" else Z)
    for match in SIZES.finditer(text):
        for group in (1, 2, 3):
            size(match, group)
    # In a table, an error ends under the end of its heading, and follows its number.
    for heading in re.finditer(r"std\. error", text):
        column = heading.end() - text.rfind("\n", 0, heading.end())
        for match in re.compile(rf"({N})( +)(?=({N}))").finditer(text, heading.end()):
            if match.end(3) - text.rfind("\n", 0, match.end(3)) == column:
                plus_minus(match, Z)
    return ranges


def tokens(text):
    """Each word or number, with its stated range or None."""
    ranges = stated_errors(text)
    return [(match[0], ranges.get(match.start())) for match in TOKEN.finditer(text)]


def same(shown, printed):
    (a, stated), (b, told) = shown, printed
    if not (NUMBER.fullmatch(a) and NUMBER.fullmatch(b)):
        # The length of a table's rule follows the widths of its numbers.
        return a == b or (a[0] in "-=" and set(a) == set(b) == {a[0]})
    rounding = 0.5 * 10.0 ** Decimal(a.replace(",", "")).as_tuple().exponent
    a, b = value(a), value(b)
    if abs(a - b) <= rounding + 1e-12 * abs(a):
        return True
    if stated is not None:
        return stated[0] <= b <= stated[1]
    return told is not None and told[0] <= a <= told[1]


def matches(shown, printed):
    found = tokens(printed)

    def advance(positions, token):
        if token[0] == "...":
            return range(min(positions, default=len(found) + 1), len(found) + 1)
        return [i + 1 for i in positions if i < len(found) and same(token, found[i])]

    return len(found) in functools.reduce(advance, tokens(shown), [0])


def line(pf="1.00e-03", low="9.0e-04", high="1.1e-03", beta="3.090", cov="5.0", calls="10,000"):
    return f"Pf = {pf} (95% interval {low} to {high}), beta = {beta}, CoV = {cov}%, {calls} calls"


def table(first, error, total):
    return f"   first  std. error  total\nR  {first}  {error:>10}  {total}"


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        (line(), line("1.08e-03", "9.7e-04", "1.19e-03", "3.067", "5.4", "9,216"), True),
        (line(), line(pf="1.12e-03"), False),
        (line(), line(beta="3.040"), False),
        (line(), line(low="7.0e-04"), False),
        (line(), line(high="1.3e-03"), False),
        (line(), line(cov="7.0"), False),
        (line(), line(calls="20,000"), False),
        (line(), line().replace("95%", "90%"), False),
        # A wider interval of the program's does not excuse it.
        (line(), line("2.00e-03", "1.0e-04", "9.0e-03"), False),
        ("Pf = 1.05e-03 ... calls", line(), True),
        ("Pf = 1.12e-03 ... calls", line(), False),
        ("-0.96 (95% interval -0.97 to -0.95)", "-0.955 (95% interval -0.965 to -0.945)", True),
        ("Pf = 1.00e-03, CoV = 2%", "Pf = 1.03e-03, CoV = 2%", True),
        ("Pf = 1.00e-03, CoV = 2%", "Pf = 1.05e-03, CoV = 2%", False),
        ("2.00 ± 0.10", "2.08 ± 0.11", True),
        ("2.00 ± 0.10", "2.12 ± 0.10", False),
        ("2.00 (standard error 0.10)", "2.12 (standard error 0.10)", True),
        (table("0.600", "...", "0.700"), table("0.615", "0.010", "0.700"), True),
        (table("0.600", "...", "0.700"), table("0.625", "0.010", "0.700"), False),
        (table("0.600", "...", "0.700"), table("0.600", "0.010", "0.705"), False),
        ("beta 3.0", "beta 3.4", False),
        ("beta 3.0", "beta 3.1", False),
        ("beta 3.0", "beta  3.04\n", True),
        ("1.350e-03, 309 calls", "1.351e-03, 309 calls", False),
        ("1.350e-03, 309 calls", "1.350e-03, 310 calls", False),
        ("-0.5", "0.5", False),
        ("status ok", "status budget", False),
        ("x1", "x2", False),
        ("beta ... 3.0 ...", "beta 1.0\n2.0 3.0", True),
        ("beta ... 3.0", "alpha 3.0", False),
        ("beta", "beta 3.0", False),
    ],
)
def test_a_number_must_be_right_within_its_own_error(shown, printed, expected):
    assert matches(shown, printed) == expected


def examples():
    for path in [*filter(blocks, PAGES), *NOTEBOOKS]:
        name = name_of(path)
        yield pytest.param(path, id=name, marks=[] if name in QUICK else [pytest.mark.slow])


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", list(examples()))
def test_examples_print_what_is_shown(path, capsys, monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    scope, wrong = {"__name__": "example"}, []
    for number, (code, shown) in enumerate(blocks(path), start=1):
        exec(compile(code, f"{name_of(path)}, block {number}", "exec"), scope)
        printed = capsys.readouterr().out
        if shown is not None and not matches(shown, printed):
            wrong.append(f"Block {number} shows\n{shown}but prints\n{printed}")
    pyplot.close("all")
    if wrong:
        pytest.fail("\n".join(wrong), pytrace=False)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name_of)
def test_a_page_with_code_shows_output(page):
    assert any(shown is not None for _, shown in blocks(page))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_block_of_python_is_passed_over(page):
    assert len(re.findall(r"^[ >]*```+ ?py", page.read_text("utf-8"), re.M)) == len(blocks(page))


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_images_have_targets(page):
    text = re.sub(r"`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", prose(page), flags=re.S)
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_public_name_is_in_the_reference():
    text = "\n".join(prose(page) for page in DOCS.glob("reference/api/*.md"))
    modules = (jaxrel, jaxrel.catalog, jaxrel.plot)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - set(re.findall(r"^::: (\S+)", text, re.M)) == set()
