import numpy as np
import pytest
from scipy import io as matlab
from scipy import signal
from support import EXAMPLES, A, B, K

from simulate import Problem
from tightening import InputError, limits
from tightening.storage import write_files
from tightening.tube.file import problem_data

PAPER = (EXAMPLES / "gaussian.toml").read_text(encoding="utf-8")
INLINE_A, INLINE_B = "A = [[0.89, 0.10], [0.10, 0.89]]", "B = [[0], [1]]"
GAUSSIAN = 'kind = "gaussian"\ncovariance = 0.1'
LOG = np.random.default_rng(0).normal(0, 0.3, (12, 2)).round(4)
PLAIN = "".join(f"{a},{b}\n" for a, b in LOG)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
LINES = PLAIN.splitlines(keepends=True)


@pytest.fixture
def load(write_problem):
    return lambda *replacements: Problem.load(write_problem(*replacements, text=PAPER))


@pytest.fixture
def read_log(load, tmp_path):
    def read(content, options=""):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load((GAUSSIAN, f'kind = "samples"\nsamples = {{ file = "log.csv" {options} }}')).system.noise.samples

    return read


def test_a_continuous_plant_is_sampled():
    system = Problem.load(EXAMPLES / "quadruple_tank.toml").system
    held = signal.cont2discrete((np.array([[-0.043478]]), np.array([[0.047857]]), np.eye(1), np.zeros((1, 1))), 5)
    assert (system.A[2, 2], system.B[2, 1]) == pytest.approx((held[0].item(), held[1].item()))


@pytest.mark.parametrize(
    "given",
    [
        '"[0.89 0.1; 0.1 0.89]"',
        '"[.89, 1e-1;\\n .1, .89];"',
        '"[[0.89, 0.1], [0.1, 0.89]]"',
        '"data/plant.mat"',
        '"data/plant.mat:sys.A"',
        "'data\\plant.npz'",
        '{ file = "data/plant.npz", variable = "other" }',
        '"data/A.npy"',
        '"data/A.csv"',
        '"data/A.txt"',
        '"data/labelled.csv"',
    ],
)
def test_a_matrix_may_come_from_anywhere(given, load, tmp_path):
    (data := tmp_path / "data").mkdir()
    matlab.savemat(data / "plant.mat", {"A": A, "B": B.ravel(), "K": K, "sys": {"A": A, "B": B}, "limit": 1})
    np.savez(data / "plant.npz", A=A, other=A)
    np.save(data / "A.npy", A)
    np.savetxt(data / "A.txt", A, header="the plant")
    (data / "A.csv").write_text("0,89;0,1\n0,1;0,89\n")
    (data / "labelled.csv").write_text(",x1,x2\nx1,0.89,0.1\nx2,0.1,0.89\n")
    found = load(
        (INLINE_A, f"A = {given}"), (INLINE_B, 'B = "data/plant.mat"'), ("u_max = 1", 'u_max = "data/plant.mat:limit"')
    )
    assert problem_data(found.system) == problem_data(load().system)


@pytest.mark.parametrize("given", ["[0, 1]", '"[0 1]"', '"[0; 1]"', '"[0 1]\'"'])
def test_a_flat_b_is_one_input(given, load):
    assert load((INLINE_B, f"B = {given}")).system.B.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("table", "variance"),
    [
        ('kind = "uniform"\nlow = -3\nhigh = 3', 3),
        ('kind = "laplace"\nscale = [2, 1]', 8),
        ('kind = "student_t"\ndof = 4\nscale = 1', 2),
        ('kind = "mixture"\nweights = [0.5, 0.5]\ncovariances = [1, "[3 0; 0 1]"]\nmeans = [-1, 1]', 3),
        ('kind = "scipy"\ndistributions = [{ name = "expon", scale = 2 }, { name = "norm" }]', 4),
        ('kind = "gaussian"\ncovariance = 2\nG = "[3; 1]"', 18),
    ],
)
def test_every_noise_kind_has_a_table(table, variance, load):
    assert load((GAUSSIAN, table)).system.noise.covariance[0, 0] == pytest.approx(variance)


def test_limits_combine(load):
    states = load(("x_min = -10", "x_min = [-inf, -3]\nH = [[1, 1]]\nh = 4")).system.states
    assert np.column_stack([states.H, states.h]).tolist() == [[1, 0, 10], [0, 1, 10], [0, -1, 3], [1, 1, 4]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(encoding, newline, load, tmp_path):
    (tmp_path / "saved.toml").write_bytes(PAPER.replace("\n", newline).encode(encoding))
    assert problem_data(Problem.load(tmp_path / "saved.toml").system) == problem_data(load().system)


def test_a_guessed_code_page_is_announced_when_it_matters(tmp_path):
    text = PAPER.replace(INLINE_B, f'{INLINE_B}\nstate_names = ["Höhe", "µ"]')
    (tmp_path / "saved.toml").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert Problem.load(tmp_path / "saved.toml").system.state_names == ("Höhe", "µ")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "mpc.horizn. Did you mean horizon"),
        ("u_min", "umin", "Did you mean u_min"),
        ("[mpc]", "[mcp]", "Did you mean mpc"),
        ("covariance", "covarience", "Did you mean covariance"),
        ("seed = 0", "risk = 0.1", r"Move it to \[constraints\]"),
        ("risk = 0.2", "", "constraints.risk is missing"),
        ("risk = 0.2", "risk = 0,2", "line 16.*with a point"),
        ('kind = "gaussian"', "", "noise.kind is missing"),
        ("runs = 500", "runs = 2.5", "simulation.runs should be a valid integer"),
        ("x0 = [0, 0]", "x0 = [0, 0, 0]", "x0 has 3 entries"),
        ("x0 = [0, 0]", "x0 = [true, 0.5]", "true or false"),
        ("u_max = 1", 'u_max = "1,5"', "one number or several"),
        ("x_min = -10", "H = [[1, 0]]", "belong together"),
        ("[plant]", "format = 2\n[plant]", "Upgrade"),
        (INLINE_A, "A = [0.89 0.1; 0.1 0.89]", "in quotes"),
        (INLINE_A, 'A = "[1 pi; 0 1]"', "without expressions"),
        (INLINE_A, 'A = "[1 0; 1]"', "equal length"),
        (INLINE_A, 'A = "gone.csv"', "Cannot read"),
        (INLINE_A, f"{INLINE_A}\ncontinuous = true", "continuous plant needs it"),
    ],
)
def test_mistakes_in_a_problem_file_are_named(old, new, message, load):
    with pytest.raises(InputError, match=message):
        load((old, new))


def test_binary_files_are_read_with_care(load, tmp_path, monkeypatch):
    np.savez(tmp_path / "objects.npz", A=np.array([{}], dtype=object))
    np.savez(tmp_path / "two.npz", Ad=A, Bd=B)
    np.savez_compressed(tmp_path / "packed.npz", A=np.zeros((300, 300)))
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    (tmp_path / "cut.mat").write_bytes(b"MATLAB 5.0")
    (tmp_path / "big.csv").write_text("1," * 50_000)
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    expected = {
        "objects.npz": "never unpickled",
        "two.npz": "it has Ad, Bd",
        "packed.npz": "unpacks",
        "new.mat": "damaged",
        "cut.mat": "damaged",
        "big.csv": "larger than",
    }
    for name, message in expected.items():
        with pytest.raises(InputError, match=message):
            load((INLINE_A, f'A = "{name}"'))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        ("Höhe;Fluß\r\n" + GERMAN.replace("\n", "\r\n")).encode("cp1252"),
        ("a\tb\n" + PLAIN.replace(",", "\t")).encode("utf-16"),
        ("sep=;\n" + GERMAN).encode("utf-8-sig"),
        "Bench test of 3 May\n\na,b\ncm,cm\n" + PLAIN.replace("\n", "\n,\n"),
        "# a comment\n" + PLAIN.replace(",", "   ").replace("-", "−"),
        "".join(f'"{a}","{b}"\n'.replace(".", ",") for a, b in LOG),
        "time,x2,x1\n" + "".join(f"{k},{b},{a}\n" for k, (a, b) in enumerate(LOG)),
        ",0,1\n".replace("0,1", "a,b") + "".join(f"{k},{line}" for k, line in enumerate(LINES)),
        "when,a,b,note\n" + "".join(f'12:{k:02},{a},{b},"two\nlines"\n' for k, (a, b) in enumerate(LOG)),
    ],
)
def test_logs_as_people_save_them(content, read_log):
    np.testing.assert_array_equal(read_log(content), LOG)


def test_columns_may_be_chosen(read_log):
    content = "t,a,b\n" + "".join(f"{k},{line}" for k, line in enumerate(LINES))
    np.testing.assert_array_equal(read_log(content, ', columns = ["b", 2]'), LOG[:, ::-1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n#DIV/0!,0.1\n" + PLAIN, "line 2, column 1"),
        ("a,b\nNaN,NaN\n" + PLAIN, "line 2: the values are missing"),
        (PLAIN + "0.1,\n", "line 13, column 2"),
        (PLAIN + "0.1,0.2,0.3\n", "more cells"),
        (PLAIN + "Total,0.2\n", "summary"),
        (PLAIN + '0.1,"0.2\n' + PLAIN, "line 13 has a quote"),
        (GERMAN + "0.5;0,1\n", "line 13, column 1"),
        ("1,234;2,345\n" * 12, "may group thousands"),
        ("0,1\n" + PLAIN, "column numbers"),
        ("".join(f"{k},{line}" for k, line in enumerate(LINES)), "3 column"),
        ("".join(f"{k}.5,{a}\n" for k, a in enumerate(LOG[:, 0])), "only rises"),
        ("a,b\n", "no table"),
    ],
)
def test_doubtful_logs_are_refused(content, message, read_log):
    with pytest.raises(InputError, match=message):
        read_log(content)


def test_a_column_with_decimal_commas_is_not_taken_for_two(load, tmp_path):
    (tmp_path / "B.csv").write_text("0,5\n1,5\n")
    with pytest.raises(InputError, match="decimal comma, or two numbers"):
        load((INLINE_B, 'B = "B.csv"'))
    assert load((INLINE_B, 'B = { file = "B.csv", decimal = "," }')).system.B.tolist() == [[0.5], [1.5]]


def test_an_interrupted_write_leaves_every_old_file(tmp_path):
    def interrupted(file):
        file.write(b"half")
        raise KeyboardInterrupt

    write_files({tmp_path / "a": b"old", tmp_path / "b": b"old"})
    with pytest.raises(KeyboardInterrupt):
        write_files({tmp_path / "a": b"new", tmp_path / "b": interrupted})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old", "b": b"old"}
