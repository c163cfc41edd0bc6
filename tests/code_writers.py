"""The particles of writers.py as halo finders, Tipsy, RAMSES and Parquet keep them, after each writer's source."""

import shutil
import struct
from pathlib import Path

import h5py
import numpy as np
from writers import BOX, COUNT, IDS, MASSES, POSITIONS, REDSHIFT, VELOCITIES, H, parts, text

SCALE = 1 / (1 + REDSHIFT)
CRITICAL = 2.77536627e11  # (Msun/h) / (Mpc/h)^3
MPC = 3.0856776e24  # cm
GROUP_OF = np.arange(COUNT) // 7  # so that groups straddle the files
IS_HOST = np.arange(COUNT) % 7 == 0


def subfind(base, gadget4=False, states_units=True):
    """The second of its four files is empty. Gadget-4's is in Mpc and free of h, and AREPO's is in kpc/h."""
    if gadget4:
        h = H
        length = 1
        subhalo_counter = "Nsubhalos"
        group_column = "SubhaloGroupNr"
        cosmology = {"Omega0": 0.3, "HubbleParam": 1.0, "Hubble": 100 * H}
    else:
        h = 1
        length = 1e3
        subhalo_counter = "Nsubgroups"
        group_column = "SubhaloGrNr"
        cosmology = {"Omega0": 0.3, "HubbleParam": H}
    units = {"UnitLength_in_cm": MPC / length, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}

    base.mkdir()
    first, *others = parts(3)
    for number, rows in enumerate([first, [], *others]):
        header = {"BoxSize": BOX * length / h, "Redshift": REDSHIFT, "Time": SCALE, "NumFiles": 4}
        for name in ("Ngroups", subhalo_counter):
            header |= {f"{name}_ThisFile": len(rows), f"{name}_Total": COUNT}
        if not gadget4:
            header |= cosmology
        with h5py.File(base / f"fof_subhalo_tab_007.{number}.hdf5", "w") as file:
            file.create_group("Header").attrs.update(header)
            if states_units:
                file.create_group("Parameters").attrs.update(cosmology | units)
            if len(rows) == 0:
                continue
            for table, speed in (("Group", SCALE), ("Subhalo", 1)):
                file[f"{table}/{table}Pos"] = POSITIONS[rows] * length / h
                file[f"{table}/{table}Vel"] = VELOCITIES[rows] * speed
                file[f"{table}/{table}Mass"] = MASSES[rows] / 1e10 / h
            file[f"Subhalo/{group_column}"] = GROUP_OF[rows]
            file["Group/Group_M_Crit200"] = np.where(IS_HOST[rows], MASSES[rows] / 1e10 / h, 0)
    if gadget4:
        (base / "subhalo_desc_007.0.hdf5").touch()
    return base


def narrow_ids(base):
    """A Gadget-4 snapshot with IDS_48BIT, whose IDs count from 0."""
    with h5py.File(base, "w") as file:
        counts = {"NumPart_ThisFile": [0, COUNT], "MassTable": [0, 1.0], "BoxSize": BOX, "Redshift": REDSHIFT}
        file.create_group("Header").attrs.update(counts)
        file.create_group("Parameters").attrs.update({"UnitLength_in_cm": MPC, "Omega0": 0.3})
        file["PartType1/IntCoordinates"] = (POSITIONS / BOX * 2.0**64).astype(np.uint64)
        narrow = h5py.h5t.STD_U32LE.copy()
        narrow.set_precision(48)
        ids = h5py.h5d.create(file["PartType1"].id, b"ParticleIDs", narrow, h5py.h5s.create_simple((COUNT,)))
        ids.write(h5py.h5s.ALL, h5py.h5s.ALL, np.arange(COUNT, dtype=np.uint64))
    return base


def velociraptor(base, comoving):
    length = 1 if comoving else SCALE / H
    mass = 1 if comoving else 1 / H
    for number, rows in enumerate(parts(2)):
        with h5py.File(f"{base}.properties.{number}", "w") as file:
            file.attrs.update({"Comoving_or_Physical": int(comoving), "Cosmological_Sim": 1, "Time": SCALE})
            file.attrs.update({"Period": BOX * length * 1e3, "Length_unit_to_kpc": 1.0, "Velocity_to_kms": 2.0})
            file.attrs["Mass_unit_to_solarmass"] = 1e10
            file.create_group("SimulationInfo").attrs.update({"h_val": np.bytes_(H), "Omega_m": np.bytes_("0.300000")})
            file.update({"Num_of_files": [2], "Num_of_groups": [len(rows)], "Total_num_of_groups": [COUNT]})
            file.update({"ID": IDS[rows], "Mvir": MASSES[rows] * mass / 1e10, "hostHaloID": np.full(len(rows), -1)})
            for axis, name in enumerate("XYZ"):
                file[f"{name}c"] = POSITIONS[rows, axis] * length * 1e3
                file[f"V{name}c"] = VELOCITIES[rows, axis] / 2
    return f"{base}.properties.1"


def _rows(pattern, rows, length=1.0, mass=1.0):
    """Lines of text. The pattern places the {id}, the mass {m}, the position {x} and the velocity {v}."""

    def spelled(values):
        return " ".join(map(str, values))

    return [
        pattern.format(id=IDS[n], m=MASSES[n] * mass, x=spelled(POSITIONS[n] * length), v=spelled(VELOCITIES[n]))
        for n in rows
    ]


def rockstar_ascii(base):
    header = ["#id num_p m200c mbound_200c x y z vx vy vz m200b", f"#a = {SCALE}", "#Om = 0.3; Ol = 0.7; h = 0.7"]
    for number, rows in enumerate([[], *parts(10)]):
        lines = [*header, f"#Box size: {BOX} Mpc/h", *_rows("{id} 20 {m} 1 {x} {v} 2", rows)]
        text(base.with_name(f"halos_12.{number}.ascii"), lines)
    text(base.with_name("halos_1.0.ascii"), header)
    return base.with_name("halos_12.0.ascii")


def rockstar_binary(base):
    """Each file's halos have 9 particles in all, whose IDs end it."""
    magic = 0xFADEDACEC0C0D0D0
    snapshot = 5
    particles = 9
    unused = [0] * 6
    for number, rows in enumerate(parts(2)):
        header = struct.pack("<Q2q", magic, snapshot, number)
        header += struct.pack("<10f", SCALE, 0.3, 0.7, H, *unused)
        header += struct.pack("<2q2f", len(rows), particles, BOX, 1)
        halos = [struct.pack("<q13f", IDS[n], *POSITIONS[n], *VELOCITIES[n], *unused, MASSES[n]) for n in rows]
        records = b"".join(halo.ljust(264, b"\0") for halo in halos)
        base.with_name(f"halos_5.{number}.bin").write_bytes(header.ljust(256, b"\0") + records + bytes(8 * particles))
    return base.with_name("halos_5.1.bin")


def ahf(base):
    header = "#ID(1)\thostHalo(2)\tMhalo(3)\tXc(4)\tYc(5)\tZc(6)\tVXc(7)\tVYc(8)\tVZc(9)\t"
    for number, rows in enumerate([*parts(2), []]):
        lines = [line.replace(" ", "\t") for line in _rows("{id} 0 {m} {x} {v}", rows, length=1e3)]
        if number == 0:
            lines.insert(0, header)
        base.with_name(f"run.{number:04}.z3.000.AHF_halos").write_text("\n".join(lines))
    return base.with_name("run.0001.z3.000.AHF_halos")


def pinocchio(base):
    """Without OutputInH100, and with LIGHT_OUTPUT."""
    legend = ["1) group ID", "2) group mass (Msun)", "3- 5) initial position (Mpc)", "6- 8) final position (Mpc)"]
    header = ["# Group catalog for redshift 3.000000 and minimal mass of 10 particles"]
    header += [f"# {line}" for line in (*legend, "9-11) velocity (km/s)", "")]
    for number, rows in enumerate(parts(2)):
        lines = _rows("{id} {m} 1 2 3 {x} {v}", rows, length=1 / H, mass=1 / H)
        text(base.with_name(f"pinocchio.3.0000.run.catalog.out.{number}"), header + lines)
    return base.with_name("pinocchio.3.0000.run.catalog.out")


def tipsy(base, order=">", real="f4", header_bytes=32, parameters=None):
    """With 5 gas particles before the dark ones, and 2 stars after them."""
    speed = 100 * BOX / np.sqrt(8 * np.pi / 3) * SCALE
    dark = np.zeros(COUNT, [("mass", order + "f4"), ("x", order + real, 3), ("v", order + real, 3), ("rest", "V8")])
    dark["mass"] = MASSES / CRITICAL / BOX**3
    dark["x"] = POSITIONS / BOX - 0.5
    dark["v"] = VELOCITIES / speed
    gas = bytes(5 * (dark.itemsize + 12))  # three more floats each
    stars = bytes(2 * (dark.itemsize + 8))  # two more
    header = struct.pack(f"{order}d5i", SCALE, COUNT + 7, 3, 5, COUNT, 2).ljust(header_bytes, b"\0")
    base.write_bytes(header + gas + dark.tobytes() + stars)
    if parameters == "ChaNGa":
        units = f"dKpcUnit = {1e3 * BOX / H}\ndMsolUnit = {CRITICAL * BOX**3 / H} # closure\ndHubble0 = 2.894405\n"
        base.with_suffix(".param").write_text(units + "dOmega0 = 0.3\ndLambda = 0.7\nbComove = 1\n")
    if parameters == "PKDGRAV":
        base.with_suffix(".par").write_text(
            f"import os\ndBoxSize = {BOX}\nh = {H}\ndOmega0 = 0.3\ndLambda = 1 - dOmega0\n"
        )
    return base


def _write_fortran(path, records):
    with open(path, "wb") as file:
        for record in records:
            marker = struct.pack("<i", record.nbytes)
            file.write(marker + record.tobytes() + marker)


def _ramses_info(path, length, time, mass):
    """The units of length and time are in cgs, and that of mass is in Msun/h."""
    counts = {"ncpu": 3, "ndim": 3, "levelmin": 3, "levelmax": 5, "ngridmax": 99, "nstep_coarse": 9}
    info = {"boxlen": 1.0, "time": -2.0, "aexp": SCALE, "H0": 100 * H, "omega_m": 0.3, "omega_l": 0.7, "omega_k": 0.0}
    info |= {"omega_b": 0.0, "unit_l": length, "unit_d": mass / H * 1.989e33 / length**3, "unit_t": time}
    count_lines = [f"{name:<12}={value:11}" for name, value in counts.items()]
    info_lines = [f"{name:<12}={value:23.15E}" for name, value in info.items()]
    text(path, [*count_lines, "", *info_lines, "", "ordering type=hilbert"])


def _ramses_fields(rows, star_id, length, time, mass, legacy):
    def field(dark, star, cloud, kind="f8"):
        own_dark = np.broadcast_to(dark, COUNT)[rows]
        return np.concatenate([own_dark, [star, cloud]], dtype=kind, casting="unsafe")

    fields = {}
    for axis, name in enumerate("xyz"):
        fields[f"position_{name}"] = field(POSITIONS[:, axis] / BOX, 0.5, 0.5)
    for axis, name in enumerate("xyz"):
        fields[f"velocity_{name}"] = field(VELOCITIES[:, axis] * 1e5 * time / length, 0, 0)
    fields["mass"] = field(MASSES / mass, 1e-6, 1e-6)
    fields["identity"] = field(IDS, star_id, -1, "i8")
    fields["levelp"] = field(3, 3, 3, "i4")
    if not legacy:
        fields["family"] = field(1, 2, 3, "i1")
        fields["tag"] = field(0, 0, 0, "i1")
    fields["birth_time"] = field(0, -3, -3)
    return fields


def ramses(base, legacy=False):
    """Each file ends with a star and a sink's cloud particle. Legacy versions have no families, and a short Mpc."""
    folder = base / "output_00007"
    folder.mkdir(parents=True)
    megaparsec = 3.08e24 if legacy else MPC
    length = SCALE * BOX / H * megaparsec
    time = SCALE**2 / (100 * H * 1e5 / megaparsec)
    mass = 0.3 * CRITICAL * BOX**3
    _ramses_info(folder / "info_00007.txt", length, time, mass)
    for number, rows in enumerate(parts(3), 1):
        fields = _ramses_fields(rows, number, length, time, mass, legacy)
        integers = {"ncpu": 3, "ndim": 3, "npart": len(rows) + 2, "localseed": [1, 2, 3, 4], "nstar_tot": 3}
        header = [np.array(value, "i4") for value in integers.values()]
        header += [np.zeros(1), np.zeros(1), np.zeros(1, "i4")]
        _write_fortran(folder / f"part_00007.out{number:05}", [*header, *fields.values()])
    if not legacy:
        letters = {"float64": "d", "int64": "q", "int32": "i", "int8": "b"}
        lines = ["# version:  1", "# ivar, variable_name, variable_type"]
        for number, (name, values) in enumerate(fields.items(), 1):
            lines.append(f"{number:3}, {name}, {letters[values.dtype.name]}")
        text(folder / "part_file_descriptor.txt", lines)
    return folder


def parquet(base, files=1, vectors=False):
    import pyarrow
    import pyarrow.parquet

    columns = {"name": [f"halo {n}" for n in range(COUNT)], "id": IDS, "log_mass": np.log10(MASSES)}
    if vectors:
        columns["pos"] = POSITIONS.tolist()
    else:
        columns |= dict(zip("xyz", POSITIONS.T, strict=True))
    table = pyarrow.table(columns, metadata={"BoxSize": str(BOX), "PANDAS_ATTRS": '{"redshift": 3, "Omega_m": 0.3}'})
    if files > 1:
        base.mkdir()
    for number, rows in enumerate(parts(files)):
        path = base / f"part.{number}.parquet" if files > 1 else base
        pyarrow.parquet.write_table(table.take(rows), path, row_group_size=70)
    return base


def pandas(base, name):
    return shutil.copy(Path(__file__).parent / "data" / "pandas" / f"{name}.h5", base)
