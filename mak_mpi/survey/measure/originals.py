"""The original of each file of shifted randoms, whatever the files' names and order."""

from typing import NamedTuple

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.measure.rows import RowChoice, points_of_file, points_of_files
from mak_mpi.survey.spectra.pairing import Pairing, RowStream, pairing_of


class Match(NamedTuple):
    """The numbers of some shifted files and of some original ones, which in these orders have the same rows."""

    shifted: list[int]
    originals: list[int]
    pairing: Pairing


def _file_by_file(shifted: CatalogSet, originals: CatalogSet, comm: Comm) -> list[Match] | None:
    unmatched = dict(enumerate(originals.with_summaries()))
    matches = []
    for number, (catalog, summary) in enumerate(shifted.with_summaries()):
        namesakes = [other for other, (original, _) in unmatched.items() if original.path.name == catalog.path.name]
        for other in dict.fromkeys([*namesakes, *unmatched]):
            pairing = pairing_of(points_of_file(catalog, summary), points_of_file(*unmatched[other]), comm)
            if pairing is not None:
                matches.append(Match([number], [other], pairing))
                del unmatched[other]
                break
        else:
            return None
    return matches


def match_originals(shifted: CatalogSet, originals: CatalogSet, comm: Comm) -> list[Match] | None:
    """Collective. None unless every shifted row has its original. Some original files may be left over."""
    matches = _file_by_file(shifted, originals, comm)
    if matches is not None or len(shifted.catalogs) == len(originals.catalogs):
        return matches
    # The files of one side may have been joined, or split.
    pairing = pairing_of(points_of_files(shifted), points_of_files(originals), comm)
    if pairing is None:
        return None
    return [Match(list(range(len(shifted.catalogs))), list(range(len(originals.catalogs))), pairing)]


def _taken_from(stream: RowStream, catalog: SkyCatalog) -> RowChoice:
    return [stream.take(len(rows.weights)).ravel() > 0 for rows in catalog.batches()]


def choices_by_originals(
    shifted: CatalogSet, matches: list[Match], original_choices: list[RowChoice], comm: Comm
) -> list[RowChoice]:
    """Collective. For each shifted file, the rows whose originals are chosen."""
    choices = []
    for match in matches:
        batches = (is_chosen[:, np.newaxis] for number in match.originals for is_chosen in original_choices[number])
        stream = RowStream(batches, 1, comm)
        choices += [_taken_from(stream, shifted.catalogs[number]) for number in match.shifted]
    return choices
