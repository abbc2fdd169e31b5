import json

import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import symslds as ss
from tests.files.random_case import COMMON, each, same_as_the_case


def cell(items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


@pytest.mark.parametrize("stack", [np.dstack, cell])
def test_a_mat_file(tmp_path, stack):
    more = {
        "modes": cell(["a", "b", "c"]),
        "filters": {"one": {"kind": "kalman", "mode": "b", "gain": np.ones((3, 1))}},
    }
    scipy.io.savemat(
        tmp_path / "m.mat", COMMON | more | {key: stack(each(key)) for key in "AbQHdR"}
    )
    study = ss.load(tmp_path / "m.mat")
    same_as_the_case(study.model)
    assert (study.model.modes, study.steps, ss.compare(study)["one"].method) == (
        ("a", "b", "c"),
        4,
        "exact",
    )


def test_a_mat_file_of_one_struct(tmp_path):
    scipy.io.savemat(
        tmp_path / "m.mat", {"model": COMMON | {key: cell(each(key)) for key in "AbQHdR"}}
    )
    same_as_the_case(ss.load(tmp_path / "m.mat").model)


def test_an_npz_file(tmp_path):
    more = {
        "modes": ["a", "b", "c"],
        "parameters.p": 0.8,
        "filters.s.kind": "switching",
        "filters.s.detection": "p",
    }
    np.savez(tmp_path / "m.npz", **COMMON, **more, **{key: each(key) for key in "AbQHdR"})
    study = ss.load(tmp_path / "m.npz")
    same_as_the_case(study.model)
    assert study.filters["s"].detection == "p"


def test_an_npz_file_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "m.npz", A=cell([np.eye(2), "x"]))
    with pytest.raises(ss.SymsldsError, match=r"A: .*never unpickled"):
        ss.load(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("m.mat", b"MATLAB 7.3 MAT-file" + bytes(600), "not a readable .mat"),
        ("m.mat", b"MATLAB 5.0 MAT-file", "not a readable .mat"),
        ("m.npz", b"PK\3\4 cut short", "not a readable .npz"),
    ],
)
def test_unreadable_array_files(file, name, data, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.load(file(data, name))


SMALL = {"x0": [0.0, 1], "P0": 1.0, "A": np.eye(2), "Q": 2.0, "H": [1.0, 0], "R": 1.0}


@pytest.fixture
def mat(tmp_path):
    def load(variables):
        scipy.io.savemat(tmp_path / "m.mat", variables)
        return ss.load(tmp_path / "m.mat").model

    return load


def value(model, key, mode=0, steps=1):
    matrix = getattr(model._truth.modes[model.modes[mode]], key)
    return matrix.numbers(model.parameters, steps).tolist()


def test_a_whole_workspace(mat):
    others = {"q": 9.0, "g": 9.81, "m": 2.0, "dt": 0.1, "f": 50.0, "B": np.ones((2, 1))}
    others |= {"time": np.arange(5.0), "states": np.ones((2, 9)), "log": {"x0": 1.0}, "N": 100}
    with pytest.warns(ss.SymsldsWarning) as caught:
        model = mat(SMALL | others | {"G": [[1.0], [3]], "d": np.zeros((0, 0))})
    assert [str(warning.message) for warning in caught] == [
        "ignored the variables q, g, m, dt, f, B, time, states, log, N; A is taken as discrete, "
        "since there is no time = 'continuous'; to use B, save the model as one struct; "
        "took G as the noise's input matrix"
    ]
    assert (value(model, "A"), value(model, "Q")) == ([[[1, 0], [0, 1]]], [[[2, 6], [6, 18]]])


def test_inputs_and_sensors_count_only_in_the_models_struct(mat):
    new = {"B": [[1.0], [3]], "u": 2.0, "delay": 1.0, "outputs": {"sum": [[1.0, 1]]}}
    with pytest.warns(ss.SymsldsWarning, match="to use B, u, delay, outputs, save the model as"):
        assert value(mat(SMALL | new), "b") == [[[0], [0]]]
    model = mat({"plant": SMALL | new})
    assert value(model, "b") == [[[2], [6]]]
    assert (any(model._truth.delay), list(model._truth.outputs)) == (True, ["sum"])


def test_a_continuous_model_with_names_and_a_schedule(mat):
    more = {"time": "continuous", "dt": 2.0, "states": cell(["p", "v"]), "A": cell([0.0, -1.0])}
    legs = np.array([["mode2", 3.0], ["mode1", 4.0]], dtype=object)
    model = mat(SMALL | more | {"schedule": legs})
    assert (model.state_names, value(model, "Q")) == (("p", "v"), [[[4, 0], [0, 4]]])
    assert [(leg.mode, leg.last) for leg in model._truth.schedule] == [("mode2", 3), ("mode1", 7)]


def test_a_model_struct_beside_other_variables(mat):
    with pytest.warns(
        ss.SymsldsWarning, match="read the model in plant; ignored the variables Q, options"
    ):
        assert value(mat({"Q": 5.0, "plant": SMALL, "options": {"x0": 1}}), "Q")[0][0] == [2, 0]
    with pytest.raises(ss.SymsldsError, match="one, two are all models"):
        mat({"one": SMALL, "two": SMALL})


def test_an_empty_cell_is_a_mode_without_that_matrix(mat):
    model = mat(SMALL | {"b": cell([np.zeros((0, 0)), np.ones((2, 1))]), "transition": 0.9})
    assert [value(model, "b", mode) for mode in (0, 1)] == [[[[0], [0]]], [[[1], [1]]]]


def test_cell_matrices(mat):
    A, H = np.array([[1.0, "T"], [0.0, 1.0]], dtype=object), np.array([["T", 0.0]], dtype=object)
    model = mat(SMALL | {"A": A, "H": H, "Q": cell([1.0, "T"]), "parameters": {"T": 3.0}})
    assert [value(model, key)[0] for key in ("A", "H", "Q")] == [
        [[1, 3], [0, 1]],
        [[3, 0]],
        [[1, 0], [0, 3]],
    ]


@pytest.mark.parametrize("stack", [np.dstack, cell])
def test_a_column_H_for_each_step(mat, stack):
    columns = [np.array([[1.0], [2]]), np.array([[3.0], [4]])]
    model = mat(SMALL | {"x0": 0.0, "A": 1.0, "H": {"per_step": stack(columns)}})
    assert value(model, "H", steps=2) == np.array(columns).tolist()


def test_large_sparse_matrices(mat):
    identity = scipy.sparse.identity(100_000, format="csc")
    model = mat(
        {"x0": np.zeros(100_000), "P0": 1.0} | dict.fromkeys(("A", "Q", "H", "R"), identity)
    )
    assert model._truth.modes["only"].H.entries.shape == (1, 100_000, 1)


def string(*texts):
    return np.array([texts], dtype=np.dtypes.StringDType())


@pytest.mark.parametrize(("version", "words"), [("v7", "time: .*single quotes"), ("v7.3", "'-v7'")])
def test_strings_and_version_7_3(tmp_path, monkeypatch, version, words):
    variables = {key: np.atleast_2d(item) for key, item in SMALL.items()}
    variables |= {"time": string("continuous"), "dt": np.array([[3.0]]), "states": string("p", "v")}
    variables |= {"A": np.zeros((2, 2)), "filters": {"mine": {"kind": string("kalman")}}}
    matio.save_to_mat(str(tmp_path / "m.mat"), variables, version=version)
    study = ss.load(tmp_path / "m.mat")
    assert (study.model.state_names, list(study.filters)) == (("p", "v"), ["mine"])
    assert value(study.model, "Q") == [[[6, 0], [0, 6]]]

    monkeypatch.setattr("symslds.support.extras.installed", lambda package: False)
    with pytest.raises(ss.SymsldsError, match=words + ".*pip install mat-io"):
        ss.load(tmp_path / "m.mat")


def test_a_boolean_H_in_an_npz_file(tmp_path):
    np.savez(tmp_path / "m.npz", **SMALL | {"H": np.array([[False, True]])})
    assert value(ss.load(tmp_path / "m.npz").model, "H") == [[[0, 1]]]


def as_json(tables):
    return json.dumps(tables, default=np.ndarray.tolist)


def test_json_with_the_modes_on_either_axis(file):
    for stack in (np.array, np.dstack):
        tables = COMMON | {key: stack(each(key)) for key in "AbQHdR"} | {"G": []}
        same_as_the_case(ss.load(file(as_json(tables), "m.json")).model)


def test_json_that_fits_both_axes_is_read_by_the_first_with_a_warning(file):
    tables = SMALL | {"A": np.arange(8).reshape(2, 2, 2), "H": 1, "transition": [[0.5, 0.5]] * 2}
    with pytest.warns(ss.SymsldsWarning, match="A: .*first axis and on the last"):
        assert value(ss.load(file(as_json(tables), "m.json")).model, "A") == [[[0, 1], [2, 3]]]


@pytest.mark.parametrize("form", ["cycle", "per_step"])
def test_json_with_the_steps_on_either_axis(file, form):
    series = np.arange(12.0).reshape(3, 2, 2)
    for stack in (series, np.dstack(series)):
        tables = SMALL | {
            "A": {form: stack},
            "filters": {"f": {"kind": "kalman", "A": {form: stack}}},
        }
        study = ss.load(file(as_json(tables), "m.json"))
        assert study.model._truth.modes["only"].A.numbers({}, 3).tolist() == series.tolist()
        assert {form: series.tolist()} == study.filters["f"].A


@pytest.mark.parametrize(
    "keys",
    [
        {"H": {"cycle": np.dstack([[[1, 0]], [[0, 1]]])}},
        {"H": np.eye(2), "transition": [[0.9, 0.1], [0.3, 0.7]]},
    ],
)
def test_json_rows_that_may_be_steps_or_modes_are_one_matrix_with_a_warning(file, keys):
    with pytest.warns(ss.SymsldsWarning, match="H: ambiguous"):
        assert ss.load(file(as_json(SMALL | keys), "m.json")).model.measurements == 2


def test_json_rows_that_fit_only_as_a_cell_array(file):
    keys = {"H": np.eye(2), "G": np.eye(2), "Q": [[3]], "R": [[1]], "transition": [0.9, 0.7]}
    modes = ss.load(file(as_json(SMALL | keys), "m.json")).model._truth.modes
    assert modes["mode1"].H.numbers({}).tolist() == [[[0, 1]]]
    assert modes["mode1"].Q.numbers({}).tolist() == [[[0, 0], [0, 3]]]
