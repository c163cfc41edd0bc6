"""The particles of writers.py in the dialects of EAGLE, SIMBA, SOAP, SWIFT and MP-Gadget."""

import code_writers
import h5py
import numpy as np
import pytest
import writers
from code_writers import IS_HOST, MPC, SCALE
from support import gather_rows
from writers import BOX, COUNT, IDS, MASSES, POSITIONS, REDSHIFT, VELOCITIES, H

from mak_mpi import InputError, InputWarning, read_catalog
from mak_mpi.parallel.collective import on_root

pytestmark = pytest.mark.filterwarnings("error::mak_mpi.errors.InputWarning")
SUN = 1.989e33  # g
MPC_IN_KM = MPC / 1e5


def snapshot(path, box, counts, datasets, table=(0,) * 6, units=None, **more):
    """A dataset is given as its values, or as those and its attributes."""
    with h5py.File(path, "w") as file:
        header = {"BoxSize": box, "Redshift": REDSHIFT, "Omega0": 0.3, "HubbleParam": H, "MassTable": table}
        file.create_group("Header").attrs.update(header | {"NumPart_ThisFile": counts, "NumPart_Total": counts} | more)
        file.create_group("Units").attrs.update(units or {})
        for name, content in datasets.items():
            values, attributes = content if isinstance(content, tuple) else (content, {})
            file.create_dataset(name, data=values).attrs.update(attributes)
    return path


def swift_units(centimetres, grams, seconds):
    names = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")
    return {name: [value] for name, value in zip(names, (centimetres, grams, seconds), strict=True)}


def assert_read(catalog, comm, **expected):
    np.testing.assert_allclose(catalog.boxsize, BOX, rtol=1e-6)
    for name, values in ({"positions": POSITIONS} | expected).items():
        np.testing.assert_allclose(gather_rows(getattr(catalog, name), comm), values, rtol=1e-6)


def eagle(path, mass_name="Mass"):
    datasets = {"PartType0/Coordinates": POSITIONS[:100], "PartType1/Coordinates": POSITIONS[100:]}
    datasets[f"PartType0/{mass_name}"] = MASSES[:100] / 1e10
    return snapshot(path, BOX, [100, 200], datasets, table=[0, 500.0], units={"UnitLength_in_cm": MPC})


def test_eagle_s_masses(comm, common_path):
    path = on_root(comm, lambda: eagle(common_path / "a"))
    assert_read(read_catalog(path, types=[0, 1], mpicomm=comm), comm, masses=np.r_[MASSES[:100], [5e12] * 200])
    assert_read(read_catalog(path, types=[0], mpicomm=comm), comm, positions=POSITIONS[:100], masses=MASSES[:100])


def test_masses_of_an_unknown_name_come_with_a_remedy_that_works(comm, common_path):
    path = on_root(comm, lambda: eagle(common_path / "a", "GasMass"))
    with pytest.raises(InputError, match=r"only some .* have the mass.*--mass-column"):
        read_catalog(path, types=[0, 1], mpicomm=comm)
    catalog = read_catalog(path, types=[0, 1], mass_column="GasMass", mpicomm=comm)
    assert_read(catalog, comm, masses=np.r_[MASSES[:100], [5e12] * 200])
    with pytest.raises(InputError, match="has no column Gas:"):
        read_catalog(path, types=[0, 1], mass_column="Gas", mpicomm=comm)


@pytest.mark.parametrize("unit", [1, 1e3])
def test_masses_outside_the_header_settle_the_unit(unit, comm, common_path):
    datasets = {"PartType1/Coordinates": POSITIONS * unit, "PartType1/Masses": MASSES / 1e10}
    simba = on_root(comm, lambda: snapshot(common_path / "a", BOX * unit, [0, COUNT], datasets))
    binary = on_root(comm, lambda: writers.gadget_binary(common_path / "b", files=2, unit=unit, table_mass=0))
    for path in (simba, binary):
        assert_read(read_catalog(path, mpicomm=comm), comm, masses=MASSES)


def test_a_zoom_is_weighed_with_its_heavy_particles(tmp_path):
    datasets = {f"PartType{kind}/Coordinates": POSITIONS * 1e3 for kind in (1, 2)}
    datasets |= {"PartType1/Masses": MASSES / 1e14, "PartType2/Masses": MASSES / 1e10}
    catalog = read_catalog(snapshot(tmp_path / "a", BOX * 1e3, [0, COUNT, COUNT], datasets))
    np.testing.assert_allclose(catalog.positions, POSITIONS)


@pytest.mark.parametrize(
    "names", [("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent"), ("to_cgs", "a_scaling", "h_scaling")]
)
@pytest.mark.parametrize("h_exponent", [-1, 0])
def test_units_that_only_the_datasets_state(names, h_exponent, comm, common_path):
    h = H ** (h_exponent + 1)
    datasets = {
        "PartType1/Coordinates": (POSITIONS / h, dict(zip(names, (MPC, 1, h_exponent), strict=True))),
        "PartType1/Masses": (MASSES / h, dict(zip(names, (SUN, 0, h_exponent), strict=True))),
    }
    path = on_root(comm, lambda: snapshot(common_path / "a", BOX / h, [0, COUNT], datasets))
    assert_read(read_catalog(path, mpicomm=comm), comm, masses=MASSES)


@pytest.mark.parametrize(("centimetres", "grams"), [(1.0, 1.0), (100.0, 1000.0)], ids=["cgs", "SI"])
def test_swift_in_laboratory_units(centimetres, grams, comm, common_path):
    length = MPC / H / centimetres
    datasets = {
        "PartType1/Coordinates": POSITIONS * length,
        "PartType1/Masses": MASSES * SUN / H / grams,
        "PartType1/Velocities": VELOCITIES * 1e5 / centimetres,
    }
    units = swift_units(centimetres, grams, 1.0)
    path = on_root(comm, lambda: snapshot(common_path / "a", BOX * length, [0, COUNT], datasets, units=units))
    assert_read(read_catalog(path, velocities=True, mpicomm=comm), comm, masses=MASSES, velocities=VELOCITIES)


def glass(path, units):
    return snapshot(path, 1.0, [0, COUNT], {"PartType1/Coordinates": POSITIONS / BOX}, units=units)


@pytest.mark.parametrize(
    "units",
    [swift_units(1.0, 1.0, 1.0), {"UnitLength_in_cm": 1.0, "UnitMass_in_g": 1.0}, swift_units(np.nan, -1.0, 1e99)],
)
def test_a_glass_is_stretched_to_the_box(units, comm, common_path):
    path = on_root(comm, lambda: glass(common_path / "a", units))
    assert_read(read_catalog(path, boxsize=BOX, length_unit="box", equal_masses=True, mpicomm=comm), comm)


def test_a_box_of_one_centimetre_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match="only 2.27e-25 Mpc/h wide.*--length-unit box"):
        read_catalog(glass(tmp_path / "a", swift_units(1.0, 1.0, 1.0)))


def soap(path, physical_velocities=True):
    def described(values, to_cgs, a_exponent, is_physical):
        return values, {
            "Conversion factor to CGS (not including cosmological corrections)": [to_cgs],
            "a-scale exponent": [a_exponent],
            "h-scale exponent": [0.0],
            "Value stored as physical": [int(is_physical)],
        }

    velocities = VELOCITIES if physical_velocities else VELOCITIES / SCALE
    datasets = {
        "InputHalos/HaloCentre": described(POSITIONS / H, MPC, 1, False),
        "InputHalos/HaloCatalogueIndex": IDS,
        "InputHalos/IsCentral": IS_HOST.astype(int),
        "BoundSubhalo/TotalMass": described(MASSES / H / 1e10, SUN * 1e10, 0, True),
        "BoundSubhalo/CentreOfMassVelocity": described(velocities, 1e5, 1, physical_velocities),
        "SO/200_crit/TotalMass": described(2 * IS_HOST * MASSES / H, SUN, 0, True),
        "SO/200_crit/CentreOfMass": described(POSITIONS / H * SCALE * 1e3, MPC / 1e3, 1, True),
    }
    return snapshot(path, [BOX / H] * 3, [0] * 7, datasets, units=swift_units(MPC, SUN * 1e10, MPC_IN_KM))


@pytest.mark.parametrize("physical_velocities", [True, False])
def test_soap(physical_velocities, comm, common_path):
    path = on_root(comm, lambda: soap(common_path / "a", physical_velocities))
    catalog = read_catalog(path, velocities=True, mpicomm=comm)
    assert_read(catalog, comm, masses=MASSES, velocities=VELOCITIES)
    assert gather_rows(catalog.ids, comm).tolist() == IDS.tolist()


def test_soap_s_other_properties(comm, common_path):
    path = on_root(comm, lambda: soap(common_path / "a"))
    spheres = {"columns": ["SO/200_crit/CentreOfMass"], "mass_column": "SO/200_crit/TotalMass"}
    with pytest.raises(InputError, match=r"no dataset TotalMass.*whole paths"):
        read_catalog(path, mass_column="TotalMass", mpicomm=comm)
    hosts = read_catalog(path, hosts_only=True, mpicomm=comm)
    assert_read(hosts, comm, positions=POSITIONS[IS_HOST], masses=MASSES[IS_HOST])
    hosts = read_catalog(path, hosts_only=True, mpicomm=comm, **spheres)
    assert_read(hosts, comm, positions=POSITIONS[IS_HOST], masses=2 * MASSES[IS_HOST])
    as_table = read_catalog(path, dataset="InputHalos", columns=["HaloCentre"], mpicomm=comm)
    assert_read(as_table, comm)
    assert as_table.masses is None


@pytest.mark.parametrize("counts", [[0, 0], [0, 5000]])
def test_another_catalogue_under_a_snapshot_s_header(counts, tmp_path):
    datasets = {"FOF/GroupCentreOfPotential": POSITIONS}
    path = snapshot(tmp_path / "a", BOX, counts, datasets, units={"UnitLength_in_cm": MPC})
    with pytest.raises(InputError, match="--dataset and its positions with --columns"):
        read_catalog(path)
    snapshot(path, BOX, counts, datasets, units={"UnitLength_in_cm": MPC}, NumFilesPerSnapshot=16)
    catalog = read_catalog(path, dataset="FOF", columns=["GroupCentreOfPotential"])
    np.testing.assert_allclose(catalog.positions, POSITIONS)
    assert "counts 16 files" in catalog.assumptions["files"]


def mp_gadget(path, velocities, unit=1e3, **facts):
    from bigfile import File

    is_groups = path.name.startswith("PIG")
    counts = np.array([0, COUNT, 0, 0, 0, 0])
    header = {"BoxSize": BOX * unit, "Time": SCALE, "Omega0": 0.3, "OmegaLambda": 0.7, "HubbleParam": H}
    header["MassTable"] = np.array([0, writers.PARTICLE_MASS, 0, 0, 0, 0])
    header |= {"NumFOFGroupsTotal": COUNT, "NumPartInGroupTotal": counts} if is_groups else {"TotNumPart": counts}
    prefix = "FOFGroups/MassCenter" if is_groups else "1/"
    with File(str(path), create=True) as file:
        with file.create("Header") as block:
            for name, value in (header | facts).items():
                block.attrs[name] = value
        file.create_from_array(f"{prefix}Position", POSITIONS * unit)
        file.create_from_array(f"{prefix}Velocity", velocities)
    return path


@pytest.mark.parametrize(("name", "unit"), [("PIG_005", 1e3), ("PIG_005", 1), ("PART_005", 1e3)])
@pytest.mark.parametrize("stored_over_peculiar", [1, SCALE])
def test_mp_gadget_s_rsd_factor_tells_its_velocities(name, unit, stored_over_peculiar, comm, common_path):
    hubble = 100 / unit * np.sqrt(0.3 / SCALE**3 + 0.7) * 1.02  # with some radiation
    stored = VELOCITIES * stored_over_peculiar
    rsd_factor = 1 / (SCALE * hubble * stored_over_peculiar)
    path = on_root(comm, lambda: mp_gadget(common_path / name, stored, unit, RSDFactor=rsd_factor))
    catalog = read_catalog(path, velocities=True, mpicomm=comm)
    assert_read(catalog, comm, velocities=VELOCITIES)
    assert "RSDFactor" in catalog.description["velocity unit"]


@pytest.mark.parametrize(
    ("name", "stored_over_peculiar", "facts"),
    [
        ("IC", SCALE**-0.5, {}),
        ("IC", SCALE**-0.5, {"UsePeculiarVelocity": 0}),
        ("IC", 1, {"UsePeculiarVelocity": 1}),
        ("snapshot", SCALE, {"TimeBegin": 0.01}),
        ("PIG_005", SCALE, {"UsePeculiarVelocity": 0}),
    ],
)
def test_mp_gadget_s_other_files(name, stored_over_peculiar, facts, tmp_path):
    path = mp_gadget(tmp_path / name, VELOCITIES * stored_over_peculiar, **facts)
    np.testing.assert_allclose(read_catalog(path, velocities=True).velocities, VELOCITIES)


def test_older_groups_follow_their_snapshot_or_say_what_is_assumed(tmp_path):
    groups = mp_gadget(tmp_path / "PIG_005", VELOCITIES)
    assert "UsePeculiarVelocity" in read_catalog(groups, velocities=True).assumptions["velocity unit"]
    assert "velocity unit" not in read_catalog(groups).assumptions
    mp_gadget(tmp_path / "PART_005", VELOCITIES, UsePeculiarVelocity=1)
    catalog = read_catalog(groups, velocities=True)
    np.testing.assert_allclose(catalog.velocities, VELOCITIES)
    assert "velocity unit" not in catalog.assumptions


def test_a_bad_row_of_a_file_of_masses_is_counted_in_that_file(comm, common_path):
    path = on_root(comm, lambda: writers.gadget_binary(common_path / "snap", files=3))
    masses = on_root(comm, lambda: writers.numpy(common_path / "m.npy", np.where(np.arange(COUNT) == 250, -1, MASSES)))
    with pytest.raises(InputError, match=r"row 250 \(counted from 0\) of \S*m\.npy has the mass -1.*--masses"):
        read_catalog(path, masses=masses, mpicomm=comm)


def test_tipsy_s_parameter_files(tmp_path):
    path = code_writers.tipsy(tmp_path / "run2.00128", parameters="PKDGRAV")
    (tmp_path / "run.par").write_text("dBoxSize = 999\n")
    np.testing.assert_allclose(read_catalog(path).boxsize, BOX)
    (tmp_path / "run2.param").write_text((tmp_path / "run2.par").read_text())
    (tmp_path / "second.par").write_text('achOutName = "run2"\ndBoxSize = 999\n')
    with pytest.raises(InputError, match=r"dBoxSize is 50\.0 in \S*run2\.par, and 999\.0 in \S*second\.par"):
        read_catalog(path)
