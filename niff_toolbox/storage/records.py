"""A fit's experiments: their clocks, inputs and readings."""

from __future__ import annotations

import zoneinfo
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress

import pandas as pd

from ..model.declaration import Declaration
from ..records.experiments import Experiment, Timeline
from ..records.signals import Signals
from .sections import Fields, Section

Epochs = dict[Hashable, pd.Timestamp]


def _write_epoch(stamp: pd.Timestamp) -> Fields:
    zone = getattr(stamp.tzinfo, "key", None) or getattr(stamp.tzinfo, "zone", None)
    return {"stamp": stamp.isoformat(), "unit": stamp.unit, "zone": zone}


def _read_epoch(section: Section) -> pd.Timestamp:
    stamp = pd.Timestamp(section.raw("stamp", str)).as_unit(section.choice("unit", ("s", "ms", "us", "ns")))
    if "zone" in section:
        with suppress(zoneinfo.ZoneInfoNotFoundError):  # its offset alone gives the same instant
            return stamp.tz_convert(zoneinfo.ZoneInfo(section.raw("zone", str)))
    return stamp


def write_experiments(experiments: Sequence[Experiment], epochs: Mapping[Hashable, pd.Timestamp]) -> list[Fields]:
    return [
        {
            "label": timeline.label,
            "start": timeline.start,
            "epoch": _write_epoch(epochs[timeline.label]) if timeline.label in epochs else None,
            "input_times": timeline.signals.times,
            "inputs": timeline.signals.values,
            "times": experiment.times,
            "readings": experiment.readings,
            "rows": experiment.rows,
        }
        for experiment in experiments
        for timeline in [experiment.timeline]
    ]


def read_experiments(root: Section, model: Declaration) -> tuple[list[Experiment], Epochs]:
    experiments, epochs = [], Epochs()
    for section in root.sections("experiments", 1 if model.experiment is None else None):
        label, start = section.raw("label", type(None) if model.experiment is None else str), section.number("start")
        input_times, times = section.rising("input_times", 1), section.rising("times", strictly=False)
        signals = Signals(
            model.inputs, input_times, section.array("inputs", len(input_times), len(model.inputs)), start
        )
        section.require((times >= 0).all(), "times", "are before the start")
        readings = section.array("readings", len(times), len(model.outputs))
        rows = section.integers("rows", len(times)) if "rows" in section else None
        experiments.append(Experiment(Timeline(label, start, signals), times, readings, rows))
        if "epoch" in section:
            epochs[label] = _read_epoch(section.section("epoch"))
    root.require(len({own.timeline.label for own in experiments}) == len(experiments), "experiments", "repeat a label")
    return experiments, epochs
