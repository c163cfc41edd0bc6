"""Which columns of a linear spectrum's table are k and P(k)."""

import numpy as np
import pytest
from support import call
from writers import H, text

from mak_mpi import InputError, LinearSpectrum, read_field, read_linear_spectrum
from mak_mpi.parallel.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")
K = np.geomspace(1e-3, 10, 80)
POWER = LinearSpectrum.planck15()(K)
FALLING = K > 0.02  # here P is in order too, so only the header tells the columns apart


def table(path, header, *columns):
    separator = "," if header and not header[-1].startswith("#") and "," in header[-1] else " "
    return text(path, [*header, *(separator.join(map(str, row)) for row in np.column_stack(columns).tolist())])


@pytest.mark.parametrize("rows", [slice(None), FALLING], ids=["whole", "falling"])
@pytest.mark.parametrize(
    "header",
    [
        ["# P k"],
        ["#    P           k/h"],
        ["Pk,k"],
        ["# P(k) [(Mpc/h)^3]   k [h/Mpc]"],
        ["# P(k) in (Mpc/h)^3, k in h/Mpc"],
        [r"# $P_{\rm lin}(k)$ [$h^{-3}$ Mpc$^3$]  $k$"],
        ["# power wavenumber", "# (Mpc/h)^3 h/Mpc", "# made on Monday"],
        ["# Matter power spectrum P(k) at redshift z=0", "#    1:P (Mpc/h)^3   2:k (h/Mpc)"],
        ["# column 1: P(k)", "# column 2: k"],
    ],
)
def test_p_before_k(header, rows, tmp_path):
    spectrum = read_linear_spectrum(table(tmp_path / "a", header, POWER[rows], K[rows]))
    np.testing.assert_allclose([spectrum.k, spectrum.power], [K[rows], POWER[rows]])


@pytest.mark.parametrize(
    ("header", "columns", "rows"),
    [
        (["# P(k) vs k"], (K, POWER), FALLING),
        (["# Linear P(k) and k"], (K, POWER), FALLING),
        (["# P(k), k"], (K, POWER), slice(None)),
        (["# h = 0.7", "# P [Mpc^3] k [1/Mpc]"], (POWER / H**3, K * H), slice(None)),
        ([",k,P"], (np.arange(len(K)), K, POWER), slice(None)),
        (["# P_nl k P_lin"], (2 * POWER, K, POWER), slice(None)),
    ],
)
def test_titles_units_and_further_columns(header, columns, rows, tmp_path):
    spectrum = read_linear_spectrum(table(tmp_path / "a", header, *(column[rows] for column in columns)))
    np.testing.assert_allclose([spectrum.k, spectrum.power], [K[rows], POWER[rows]])


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ([], (POWER, K), 'seems to have P before k.*"# P k"'),
        ([], (K, POWER, POWER), "3 columns"),
        (["# k P P_lin"], (K, 2 * POWER, POWER), "3 columns"),
        (["# k P"], (K, POWER, POWER), "3 columns"),
        (["# k P"], (POWER, K), "k must increase"),
    ],
)
def test_no_column_is_guessed(header, columns, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_linear_spectrum(table(tmp_path / "a", header, *columns))


def test_either_order_gives_the_same_simulation(comm, common_path):
    fields = []
    for labels, columns in (("k P", (K, POWER)), ("P k", (POWER, K))):
        path = on_root(comm, lambda labels=labels, columns=columns: table(common_path / labels, [labels], *columns))
        box = ["--box", 400, "--ngrid", 8, "--seed", 1, "--steps", 1]
        assert call("simulate", *box, "--pk", path, "-o", f"{path}.h5") == 0
        fields.append(read_field(f"{path}.h5", mpicomm=comm).values)
    np.testing.assert_array_equal(*fields)
