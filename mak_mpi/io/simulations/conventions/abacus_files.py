"""Which files make one of Abacus's outputs.

An output is a folder with a subfolder for each product, and a product has a numbered file for each slab of the box:

    z0.500/
        halo_info/                      CompaSO's halos
        halo_rv_A/, field_rv_A/         a subsample of the particles, inside and outside groups; B is another
        halo_pid_A/, field_pid_A/       their IDs, row for row
        L0_pack9/, field_pack9/         in a time slice: all the particles, inside and outside groups
        L0_pack9_pid/, field_pack9_pid/ their IDs
"""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.simulations.source import ReadOptions

# The folders that are read together, in order of preference. Only both of a pair sample all the matter.
_PRODUCTS = (("L0_pack9", "field_pack9"), ("halo_info",), ("halo_rv_A", "field_rv_A"), ("halo_rv_B", "field_rv_B"))
_PRODUCT_OF_FOLDER = {folder: product for product in _PRODUCTS for folder in product}
_NUMBERED_NAME = re.compile(r"(\D*)(\d{3,4})(.*)")


def _has_asdf_files(folder: Path) -> bool:
    return any(folder.glob("*.asdf"))


def _product_folders_in(output: Path) -> list[Path]:
    return [output / name for name in _PRODUCT_OF_FOLDER if (output / name).is_dir()]


def is_abacus_folder(folder: Path) -> bool:
    return _has_asdf_files(folder) or bool(_product_folders_in(folder))


def _expected_names(folder: Path, files: list[Path]) -> list[str]:
    """Those that the folder's checksums list, and every slab's before the last that is there."""
    names = []
    checksums = folder / "checksums.crc32"
    if checksums.is_file():
        names += re.findall(r"\S+\.asdf", checksums.read_text())
    numbered = _NUMBERED_NAME.fullmatch(files[-1].name)
    if numbered:
        prefix, last_slab, suffix = numbered.groups()
        names += [f"{prefix}{slab:0{len(last_slab)}}{suffix}" for slab in range(int(last_slab))]
    return names


def _files_in(folder: Path, force: bool) -> list[Path]:
    files = sorted(folder.glob("*.asdf"))
    if force:
        return files
    expected = _expected_names(folder, files) if files else ["*.asdf"]
    for name in expected:
        if not (folder / name).is_file():
            raise InputError(f"{folder / name} is missing. Copy all the files, or read what is there with --force.")
    return files


def _product_files(folder: Path, force: bool) -> list[Path]:
    """The files of a product's folder, and those of its partner."""
    files = []
    for name in _PRODUCT_OF_FOLDER[folder.name]:
        files += _files_in(folder.with_name(name), force)
    return files


def files_of(path: Path, options: ReadOptions) -> list[Path]:
    """Any file or folder of a product stands for all of it, unless forced. An output stands for its best product."""
    if options.dataset is not None:
        path = path / options.dataset
    elif path.is_dir() and not _has_asdf_files(path):
        return _product_files(_product_folders_in(path)[0], options.force)
    folder = (path.parent if path.is_file() else path).resolve()
    if folder.name in _PRODUCT_OF_FOLDER and not options.force:
        return _product_files(folder, force=False)
    if path.is_file():
        return [path]
    return _files_in(folder, options.force)


def id_file_of(path: Path) -> Path | None:
    """The file with the IDs of the particles in `path`, or None if the output has no folder of them."""
    folder_name = path.parent.name.replace("pack9", "pack9_pid").replace("_rv_", "_pid_")
    folder = path.parent.parent / folder_name
    if folder_name == path.parent.name or not folder.is_dir():
        return None
    return folder / path.name.replace(".pack9.", ".pack9.pid.").replace("_rv_", "_pid_")
