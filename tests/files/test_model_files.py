import json
import tomllib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import symslds as ss
from symslds.files.examples import names
from symslds.files.model_file import build_study
from symslds.files.writing import to_toml
from symslds.filters.kinds import KINDS
from symslds.model.keys import FILE_KEYS, MODE_KEYS
from tests.strategies import cases

CLEAN = """# modèle
steps = 3
x0 = [1, -2]
P0 = [[4, 2], [2, 1]]
H = [1, 0.5]
Q = 0.3
R = 0.2
transition = [[0.9, 0.1], [0.3, 0.7]]
[modes.calm]
A = [[1, 0.25], [0, -0.5]]
[modes.driven]
A = 0.5
b = [1, 0]
[filters.skf]
kind = "switching"
detection = 0.9
"""
MATRIX = "[[1, 0.25], [0, -0.5]]"


def result(path):
    return ss.compare(ss.load(path))["skf"].mse


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        json.dumps(tomllib.loads(CLEAN) | {"prior": None}).encode("utf-16"),
    ],
)
def test_encodings_and_line_ends(file, data):
    assert_array_equal(result(file(data, "other")), result(file(CLEAN)))


def test_a_windows_code_page_is_read_with_a_warning(file):
    with pytest.warns(ss.SymsldsWarning, match="Windows-1252"):
        assert_array_equal(result(file(CLEAN.encode("cp1252"), "other")), result(file(CLEAN)))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("steps = 3", 'steps = "3"\nformat = 1'),
        ("R = 0.2", 'R = " 0.2"'),
        ("R = 0.2", "R = [[0.2]]"),
        ("x0 = [1, -2]", "X0 = [[1], [-2]]"),
        ("x0 = [1, -2]", 'x0 = "[1 -2]\'"'),
        ("x0 = [1, -2]", 'x0 = "[2 - 1; -2];"'),
        ("[[4, 2], [2, 1]]", "[[4, 2.0000000001], [2, 0.9999999999]]"),
        (MATRIX, '"[1 0.25; 0 -0.5]"'),
        (MATRIX, '"[1, 1/4; 0, -.5]"'),
        (MATRIX, '"""[1 ...\n 0.25\n 0 -0.5]"""'),
        (MATRIX, f'"""{np.array([[1, 0.25], [0, -0.5]])}"""'),
        (MATRIX, f'"""{np.array([[1, 0.25], [0, -0.5]], dtype="float32")!r}"""'),
        ("A = 0.5", "F = 0.5"),
        ("H = ", "C = "),
        ("transition", "Z"),
        ("Q = 0.3", "q = { diagonal = [0.3, 0.3] }"),
        ('kind = "switching"', 'Kind = "Switching"\nGAIN = "Recursive"'),
    ],
)
def test_ordinary_spellings(file, old, new):
    assert_allclose(
        result(file(CLEAN.replace(old, new), "other.toml")), result(file(CLEAN)), rtol=1e-8
    )


def test_rounded_probabilities_are_rescaled_exactly_with_a_warning():
    with pytest.warns(ss.SymsldsWarning, match="transition: probabilities sum to 0.999"):
        model = ss.SLDS(A=[0, 0.5, 1], Q=1, H=1, R=1, x0=0, P0=1, transition=[[0.333] * 3] * 3)
    assert {str(entry) for entry in model._truth.transition.entries.flat} == {"1/3"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("R = 0.2", "R = 0,2", "line 7.*decimal comma"),
        ("R = 0.2", 'R = "0,2"', "R: .*decimal comma"),
        (MATRIX, '"[1 0,25; 0 -0,5]"', r"modes\.calm\.A: .*decimal comma"),
        (MATRIX, "[1 0.25; 0 -0.5]", "in quotes"),
        (MATRIX, '"[[1 ... 0]]"', "leaves entries out"),
        (MATRIX, "[[1, 0.25], [0]]", "rows of one length"),
        (MATRIX, "[[1]]", r"modes\.calm\.A: expected a 2 x 2 matrix, got 1 x 1.*pad"),
        ("A = 0.5", "A = 0.5\nF = 0.5", r"modes\.driven\.A: both 'A' and 'F'"),
        ("A = 0.5", "A = 0.5\nA = 0.6", "duplicate key"),
        ("A = 0.5", "A = 0.5\nH = 1", r"modes\.driven\.H: .*rows of zeros"),
        ("b = ", "B = ", "input matrix"),
        ("H = [1, 0.5]", "H = [[1], [0.5]]", "transposed"),
        ("detection = 0.9", "detection = 90", r"filters\.skf\.detection: .*for 90% write 0\.9"),
        ("detection = 0.9", "detecton = 0.9", "did you mean 'detection'"),
        ("detection = 0.9", 'detection = "skf"', "detects nothing"),
        (
            "detection = 0.9",
            'detection = "i"\n[filters.i]\nkind = "imm"\n[parameters]\ni = 1',
            "a filter and a parameter",
        ),
        ("detection = 0.9", 'detection = 1\nbank = ["calm", "drivn"]', "did you mean 'driven'"),
        ('"switching"', '"swiching"', "did you mean 'switching'"),
        ("[[0.9, 0.1], [0.3, 0.7]]", "[[0.9, 0.3], [0.1, 0.7]]", "looks transposed"),
        ("Q = 0.3", "Q = nan", "Q: expected a finite number"),
        ("Q = 0.3", "Q = true", "Q: expected a real number"),
        ("Q = 0.3", 'Q = "qq"', "Q: unknown parameter 'qq'"),
        ("Q = 0.3", 'Q = "1/0"', "Q: .*not a finite number"),
        ("Q = 0.3", 'Q = "sqrt(-1)"', "no real value"),
        ("Q = 0.3", "Q = \"open('x', 'w')\"", "unknown function 'open'"),
        ("Q = 0.3", 'Q = "9^(9^9)"', "overflow"),
        ("Q = 0.3", 'Q = "1e999999999"', "limit of 1,000 digits"),
        ("Q = 0.3", f'Q = "{"(" * 500}1{")" * 500}"', "limit of 100 levels"),
        ("Q = 0.3", f'Q = "{"1+" * 9000}1"', "limit of 10,000"),
        ("Q = 0.3", f"Q = {'[' * 5000}1{']' * 5000}", "nest|valid TOML"),
        ("steps = 3", "steps = 1e9", "steps: .*limit of 1,000,000"),
        ("steps = 3", "dt = 0.1", 'dt: .*time = "continuous".*belongs in'),
        ("steps = 3", "Ts = 0.1", r"belongs in \[parameters\].*continuous"),
        ("steps = 3", 'time = "continuous"', "dt: missing"),
        ("steps = 3", 'time = "continous"', "did you mean 'continuous'"),
        ("steps = 3", "g = 9.81", r"G, in capitals; a parameter belongs"),
        ("steps = 3", "N = 0.1", "N: MATLAB's N pairs"),
        ("steps = 3", 'observed = "no"', "observed: expected true or false"),
        ("steps = 3", "every = 0.05", "every: expected whole numbers"),
        ("steps = 3", "every = [1, 2]", "every: expected a list of 1"),
        ("steps = 3", 'schedule = ["calm", 5]', "schedule: expected modes with their numbers"),
        ("steps = 3", 'schedule = [["clam", 5]]', "schedule: .*did you mean 'calm'"),
        ("steps = 3", 'schedule = [["calm", 0]]', "schedule: expected a whole number"),
        ("steps = 3", 'states = ["x"]', "x0: expected a list of 1.*`states` names 1"),
        ("steps = 3", 'states = ["x", "x"]', "states: two states have the same name"),
        ("A = 0.5", 'states = ["x"]', r"driven\.states: name all the states first"),
        ("Q = 0.3", "Q = [1, 1]\nG = [1, 2]", "Q: expected a 1 x 1 matrix.*each column of G"),
        ("Q = 0.3", "Q = { cycle = [1, -1] }", r"Q: .*at step 2"),
        ("steps = 3", "steps = 2.5", "steps: expected a whole number"),
        ("steps = 3", "format = 2\nnew = 1", "format 2.*upgrade"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_wrong_or_ambiguous_is_named(file, old, new, words):
    with pytest.raises(ss.SymsldsError, match=r"model\.toml: .*" + f"(?:{words})"):
        ss.load(file(CLEAN.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"R": 1, "R": 2}', "duplicate key 'R'"),
        ("[1]", "expected an object"),
        ("", "not valid JSON"),
    ],
)
def test_bad_json(file, text, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.load(file(text, "model.json"))


@pytest.mark.parametrize("name", ["model.yaml", "model.txt"])
def test_yaml_is_named(file, name):
    with pytest.raises(ss.SymsldsError, match="YAML is not read; write the file as TOML or JSON"):
        ss.load(file("steps: 3\nx0: [0]\n", name))


def test_a_parameter_that_nothing_uses_gets_a_warning(file):
    text = CLEAN.replace("detection = 0.9", 'detection = "p"') + "[parameters]\np = 1\ndt = 0.1"
    with pytest.warns(ss.SymsldsWarning, match="parameters: nothing uses 'dt'. If A is in contin"):
        ss.load(file(text))


def test_a_file_past_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr("symslds.support.limits.FILE_BYTES", 100)
    with pytest.raises(ss.SymsldsError, match="past the limit"):
        ss.load(file(CLEAN))


def same_after_saving(study, path):
    ss.save(study, path)
    again = ss.load(path)
    assert to_toml(again) == path.read_text(encoding="utf-8")
    assert (
        ss.compare(again, steps=3, runs=50).to_json()
        == ss.compare(study, steps=3, runs=50).to_json()
    )


@pytest.mark.parametrize("name", names())
def test_each_example_is_saved_and_read_back_unchanged(name, tmp_path):
    same_after_saving(ss.load(name), tmp_path / "saved.toml")


EVERY_KEY = """
time = "continuous"
dt = { cycle = [0.5, "T"] }
states = ["p", "v", "a"]
x0 = 0
P0 = [4, 2, 1]
H = [[1, 0, 0], [0, 1, 0]]
R = { cycle = [1, [2, "1 + (n % 4 == 0)"]] }
every = [2, 1]
observed = true
schedule = [["cv", 1], ["singer", 1]]
transition = [0.9, 0.8]
parameters = { T = 0.25 }
modes.cv = { states = ["p", "v"], A = [[0, 1], [0, 0]], G = [0, 1], Q = 0.1 }
modes.singer = { A = "[0 1 0; 0 0 1; 0 0 -0.3]", Q = [0, 0, 2] }
filters.small = { kind = "kalman", mode = "cv", states = ["p", "v"], time = "discrete", Q = 1 }
filters.imm = { kind = "imm", transition = 0.7, bank = { cv = { Q = 1 }, singer = {} } }
"""


def test_every_key_is_saved_as_it_was_written(file, tmp_path):
    same_after_saving(ss.load(file(EVERY_KEY)), tmp_path / "saved.toml")
    saved, written = tomllib.loads((tmp_path / "saved.toml").read_text()), tomllib.loads(EVERY_KEY)
    for key in written.keys() - {"R", "modes"}:
        assert saved[key] == written[key]


@given(case=cases(gains=("recursive", "fixed", "path")))
@pytest.mark.slow
def test_a_random_model_is_saved_and_read_back_unchanged(case, tmp_path_factory):
    filters = {
        'a "b".c\n': case.filter(),
        "gpb": ss.GPB(1, bank=[0], x0="1/3"),
        "k": ss.Kalman(0, R={"per_step": [1, 2, "n"]}),
    }
    same_after_saving(
        ss.Study(case.system(), filters, 3), tmp_path_factory.mktemp("saved") / "saved.toml"
    )


fuzz = settings(max_examples=16 * settings().max_examples)
words = st.sampled_from(
    [
        "n",
        "q",
        "[1 0; 0 1]",
        "1/0",
        "calm",
        "imm",
        "kalman",
        "steady",
        "path",
        "gpb2",
        "per_step",
        "diagonal",
        "mode",
        "bank",
        "A",
        "kind",
        "tracks",
        "cycle",
        "continuous",
        "discrete",
        "p",
        "",
    ]
)
junk = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 3)
    | st.integers()
    | st.floats()
    | words
    | st.text("[]();,'^*-+ .01en`\n", max_size=10),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=6,
)
PLACES = [
    *([key] for key in FILE_KEYS),
    *(["modes", "calm", key] for key in MODE_KEYS),
    ["modes", "calm"],
    ["filters", "switching"],
    *(
        ["filters", kind, key]
        for kind in ("switching", "kalman", "imm")
        for key in ("kind", *KINDS[kind]._keys())
    ),
]
FILTERS = 'filters.kalman = { kind = "kalman", mode = "calm" }\nfilters.imm = { kind = "imm" }\n'


@fuzz
@given(
    st.sampled_from(PLACES),
    junk,
    st.sampled_from(["", 'states = ["p", "q"]\n', 'time = "continuous"\ndt = 1\n']),
)
@pytest.mark.slow
def test_any_value_anywhere_gives_a_result_or_our_error(place, value, more):
    tables = tomllib.loads(more + FILTERS + CLEAN.replace("skf", "switching"))
    table = tables
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.SymsldsWarning)
        try:
            text = json.dumps(
                ss.compare(build_study(tables, {}, None), steps=2, runs=4).to_json(),
                allow_nan=False,
            )
        except ss.SymsldsError as error:
            text = str(error)
    assert text.isprintable()


@fuzz
@given(start=st.integers(0, len(CLEAN)), length=st.integers(0, 4), data=st.binary(max_size=4))
def test_any_damage_gives_a_study_or_our_error(start, length, data, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(CLEAN.encode()[:start] + data + CLEAN.encode()[start + length :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.SymsldsWarning)
        try:
            text = repr(ss.load(path).model)
        except ss.SymsldsError as error:
            text = str(error)
    assert text.startswith(("SLDS", str(path)))


def test_a_number_names_a_mode_and_is_never_an_index(file):
    text = (
        CLEAN.replace("calm", "1").replace("driven", "2") + '[filters.k]\nkind = "kalman"\nmode = 1'
    )
    assert ss.load(file(text)).filters["k"].mode == "1"
