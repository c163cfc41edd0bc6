"""A study's conclusions for a reader: table.md, from what table.json holds."""

from typing import Any

import numpy as np

from mak_mpi.bao.fit import NO_DAMPING
from mak_mpi.bao.study.methods import label_of
from mak_mpi.bao.study.table import REFERENCES, few_pairs_warning

REFERENCE_LABELS = [reference.replace("_", " ") for reference in REFERENCES]


def _grid(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _entry(number: dict[str, float], signed: bool = False) -> str:
    sign = "+" if signed else ""
    return f"{number['value']:{sign}.2f} ± {number['error']:.2f}"


def _scales(methods: dict[str, Any]) -> str:
    bias_labels = [f"bias {label}" for label in REFERENCE_LABELS]
    scatter_labels = [f"scatter {label}" for label in REFERENCE_LABELS]
    rows = []
    for method, results in methods.items():
        biases = [_entry(results[reference]["bias"], signed=True) for reference in REFERENCES]
        scatters = [_entry(results[reference]["scatter"]) for reference in REFERENCES]
        damping = f"{np.mean(results['sigma']):.1f}"
        rows.append([label_of(method), *biases, *scatters, damping])
    return _grid(["Mpc", *bias_labels, *scatter_labels, "damping Σ, Mpc/h"], rows)


def _improvements(improvements: list[dict[str, Any]]) -> str:
    rows = []
    for improvement in improvements:
        factors = [_entry(improvement[reference]) for reference in REFERENCES]
        rows.append([label_of(improvement["method"]), label_of(improvement["over"]), *factors])
    return _grid(["Scatter improved by", "over", *REFERENCE_LABELS], rows)


def _doubts(methods: dict[str, Any]) -> list[str]:
    doubts = []
    for method, results in methods.items():
        for pair, warnings in enumerate(results["warnings"]):
            for warning in warnings:
                if warning != NO_DAMPING:  # which is right for the initial field, and for a good reconstruction
                    doubts.append(f"- {label_of(method)}, pair {pair}: {warning}")
    return doubts


def as_markdown(table: dict[str, Any]) -> str:
    paragraphs = [f"BAO scale from {table['pairs']} pairs, for a true scale of {table['sound_horizon']:g} Mpc."]
    warning = few_pairs_warning(table["pairs"])
    if warning is not None:
        paragraphs.append(f"**{warning}**")
    paragraphs.append(_scales(table["methods"]))
    paragraphs.append(_improvements(table["improvement"]))
    paragraphs.append(f"The best standard reconstruction is {label_of(table['best_standard'])}.")
    doubts = _doubts(table["methods"])
    if doubts:
        paragraphs.append("Fits to distrust:")
        paragraphs.append("\n".join(doubts))
    return "\n\n".join(paragraphs) + "\n"
