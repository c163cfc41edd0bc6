"""Writes one small set of particles in each format, from that format's specification or with its own library."""

import struct

import h5py
import numpy as np

RNG = np.random.default_rng(0)
COUNT = 300
BOX = 50.0
H = 0.7
REDSHIFT = 3.0
POSITIONS = (RNG.random((COUNT, 3)) * BOX).round(4)
VELOCITIES = (RNG.normal(size=(COUNT, 3)) * 300).round(2)
MASSES = (RNG.uniform(1, 9, COUNT)).round(3) * 1e12
IDS = 2**60 + 3 * np.arange(COUNT) + 1
PARTICLE_MASS = 0.3 * 27.7536627 * BOX**3 / COUNT  # 1e10 Msun/h
GAS = 7  # rows of another type, which come first in each file


def parts(files):
    return np.array_split(np.arange(COUNT), files)


def _gadget_header(order, count, files, unit, table_mass):
    def pack(kinds, *values):
        return struct.pack(order + kinds, *values)

    fields = [
        pack("6I", GAS, count, 0, 0, 0, 0),  # in this file, of each type
        pack("6d", 0, table_mass, 0, 0, 0, 0),
        pack("2d", 1 / (1 + REDSHIFT), REDSHIFT),
        pack("2i", 0, 0),  # the flags of star formation and feedback
        pack("6I", GAS * files, COUNT, 0, 0, 0, 0),  # in all files
        pack("2i", 0, files),  # after the flag of cooling
        pack("4d", BOX * unit, 0.3, 0.7, H),  # with Omega_m and Omega_Lambda
    ]
    return b"".join(fields).ljust(256, b"\0")


def gadget_binary(base, version=1, order="<", real="f4", files=1, unit=1e3, table_mass=PARTICLE_MASS):
    def record(data):
        return struct.pack(f"{order}I", len(data)) + data + struct.pack(f"{order}I", len(data))

    for number, rows in enumerate(parts(files)):
        header = _gadget_header(order, len(rows), files, unit, table_mass)
        columns = {
            "POS ": np.vstack([np.ones((GAS, 3)), POSITIONS[rows] * unit]).astype(order + real),
            "VEL ": np.vstack([np.ones((GAS, 3)), VELOCITIES[rows] * 2]).astype(order + real),
            "ID  ": np.r_[np.arange(GAS), IDS[rows]].astype(order + "u8"),
            "MASS": np.r_[np.ones(GAS), [] if table_mass else MASSES[rows] / 1e10].astype(order + real),
        }
        blocks = {"HEAD": header} | {name: values.tobytes() for name, values in columns.items()}
        with open(f"{base}.{number}" if files > 1 else base, "wb") as file:
            for name, data in blocks.items():
                if version == 2:
                    file.write(record(name.encode() + struct.pack(f"{order}I", len(data) + 8)))
                file.write(record(data))
    return base


def _header(file, count, files, **more):
    counts = {"NumPart_ThisFile": [0, count, 0, 0, 0, 0], "NumPart_Total": [0, COUNT, 0, 0, 0, 0]}
    file.create_group("Header").attrs.update(counts | {"NumFilesPerSnapshot": files} | more)


def arepo(base, files=3):
    for number, rows in enumerate([*parts(files - 1), []]):  # the last file has no particles, nor their group
        with h5py.File(f"{base}.{number}.hdf5", "w") as file:
            _header(
                file,
                len(rows),
                files,
                BoxSize=BOX * 1e3,
                Redshift=REDSHIFT,
                Time=0.25,
                Omega0=0.3,
                HubbleParam=H,
                MassTable=[0, PARTICLE_MASS, 0, 0, 0, 0],
                UnitLength_in_cm=3.085678e21,
                NumPart_Total_HighWord=[0] * 6,
            )
            if len(rows):
                file["PartType1/Coordinates"] = POSITIONS[rows] * 1e3
                file["PartType1/ParticleIDs"] = IDS[rows]
                file["PartType1/Velocities"] = VELOCITIES[rows] * 2
    return f"{base}.0.hdf5"


def swift(base, virtual):
    columns = {"Coordinates": POSITIONS / H, "Velocities": VELOCITIES, "ParticleIDs": IDS, "Masses": MASSES / 1e10 / H}

    def describe(file, count, files):
        _header(
            file,
            count,
            files,
            BoxSize=[BOX / H] * 3,
            Redshift=[REDSHIFT],
            Time=[0.002],
            MassTable=[0.0] * 6,
            Code=b"SWIFT",
            Virtual=[int(files == 1)],
        )
        file.create_group("Cosmology").attrs.update({"h": [H], "Omega_cdm": [0.25], "Omega_b": [0.05]})
        units = {
            "length in cgs (U_L)": 3.08567758e24,
            "mass in cgs (U_M)": 1.989e43,
            "time in cgs (U_t)": 3.08567758e19,
        }
        file.create_group("Units").attrs.update({f"Unit {name}": [value] for name, value in units.items()})

    layouts = {name: h5py.VirtualLayout(values.shape, values.dtype) for name, values in columns.items()}
    for number, rows in enumerate(parts(2)):
        with h5py.File(f"{base}.{number}.hdf5", "w") as file:
            describe(file, len(rows), 2)
            for name, values in columns.items():
                piece = file.create_dataset(f"PartType1/{name}", data=values[rows], compression="gzip")
                source = h5py.VirtualSource(f"{base.name}.{number}.hdf5", piece.name, piece.shape)
                layouts[name][rows[0] : rows[-1] + 1] = source
    with h5py.File(f"{base}.hdf5", "w") as file:
        describe(file, COUNT, 1)
        for name, layout in layouts.items():
            file.require_group("PartType1").create_virtual_dataset(name, layout)
    return f"{base}.hdf5" if virtual else f"{base}.1.hdf5"


def bigfile(base, mp_gadget=False):
    from bigfile import File

    unit = 1e3 if mp_gadget else 1
    header = {
        "BoxSize": BOX * unit,
        "Time": 0.25,
        "HubbleParam": H,
        "UnitLength_in_cm": 3.085678e24 / unit,
        "TotNumPart": np.array([0, COUNT, 0, 0, 0, 0]),
        "MassTable": np.array([0, 1e2, 0, 0, 0, 0]),
    }
    header |= {"Omega0": 0.3, "TimeIC": 0.01} if mp_gadget else {"OmegaM": 0.3, "Omega0": 0.25, "ScalingFactor": 0.25}
    columns = {"Position": POSITIONS * unit, "ID": IDS, "Velocity": VELOCITIES * (0.25 if mp_gadget else 1)}
    with File(str(base), create=True) as file:
        with file.create("Header") as block:
            for name, value in header.items():
                block.attrs[name] = value
        tables = {"1": columns, "LL-0.200": columns | {"Length": MASSES / 1e12}}
        for table, its_columns in tables.items():
            for name, values in its_columns.items():
                file.create_from_array(f"{table}/{name}", values, Nfile=11)
    return base


def records():
    table = np.zeros(COUNT, [("ID", ">i8"), ("Position", ">f8", 3), ("Mass", "f8")])
    table["ID"] = IDS
    table["Position"] = POSITIONS
    table["Mass"] = MASSES
    return table


def hdf5(base, datasets):
    with h5py.File(base, "w") as file:
        file.update(datasets)
        file.attrs["BoxSize"] = BOX
    return base


def numpy(base, array=None, save=np.savez, **arrays):
    with open(base, "wb") as file:
        if arrays:
            save(file, **arrays)
        else:
            np.save(file, array)
    return base


def astropy(base, kind):
    from astropy.table import Table

    table = Table([IDS, *(POSITIONS * 1e3 / H).T, MASSES], names=["ID", "X", "Y", "Z", "MASS"])
    for name in "XYZ":
        table[name].unit = "kpc"
    table.write(base, format=kind)
    return base


def abacus_rvint(base):
    import blosc

    words = (np.rint((POSITIONS / BOX - 0.5) * 1e6).astype("<i4") << 12 | 2048).tobytes()
    frames = [blosc.compress(words[start : start + 1000], 4) for start in range(0, len(words), 1000)]
    block = b"".join(struct.pack(">I", len(frame)) + frame for frame in frames)
    tree = (
        "#ASDF 1.0.0\n%YAML 1.1\n%TAG ! tag:stsci.edu:asdf/\n--- !core/asdf-1.1.0\n"
        "data:\n  rvint: !core/ndarray-1.0.0\n"
        f"    {{source: 0, datatype: int32, byteorder: little, shape: [{COUNT}, 3]}}\n"
        f"header: {{BoxSize: {BOX}, H0: 70, "
        "Omega_M: 0.3, Redshift: 3, VelZSpace_to_kms: 1, ParticleMassHMsun: 1}\n...\n"
    )
    header = struct.pack(">4sHI4s3Q16x", b"\xd3BLK", 48, 0, b"blsc", len(block), len(block), len(words))
    base.write_bytes(tree.encode() + header + block)
    return base


def text_rows(separator=" ", number="{!r}"):
    rows = zip(IDS.tolist(), POSITIONS.tolist(), MASSES.tolist(), strict=True)
    return [separator.join([str(name), *map(number.format, [*position, mass])]) for name, position, mass in rows]


def text(base, lines, encoding="utf-8", newline="\n"):
    base.write_bytes((newline.join(lines) + newline).encode(encoding))
    return base
