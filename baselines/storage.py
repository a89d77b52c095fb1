"""The filters' posteriors in a saved fit, as docs/saving.md defines them. A stream's legs are stored as one."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import fields
from itertools import groupby

import numpy as np

from niff_toolbox.model.laws import Normal
from niff_toolbox.model.system import System
from niff_toolbox.posterior.base import Posterior
from niff_toolbox.records.experiments import Experiment
from niff_toolbox.storage.priors import level_entries, read_defaults, start_entries, write_defaults
from niff_toolbox.storage.sections import Fields, Section

from .kalman.linearize import Rule
from .kalman.passes import Trail
from .kalman.posterior import Bank, KalmanPosterior, Smoother
from .legs import Leg, with_legs
from .particle.backward import Memory
from .particle.liu_west import Cloud
from .particle.posterior import CloudPosterior, IslandPosterior
from .particle.smc2 import Population
from .posterior import FilterPosterior
from .setting import Setting, Sizing

Nodes = dict[Hashable, int]  # of each experiment


def _write_setting(setting: Setting) -> Fields:
    return {
        "scales": setting.scales,
        "start_priors": write_defaults(start_entries(setting.system), setting.initial.priors),
        "level_priors": write_defaults(level_entries(setting.system), setting.level_priors.priors),
        "speed": setting.sizing.speed,
        "precision": setting.sizing.precision,
    }


def _read_setting(section: Section, system: System) -> Setting:
    model, d = system.model, len(system.model.states)
    stated = [*model.noise, *model.process_noise]
    (starts, turns), levels = np.full((2, d, 2), np.nan), np.full((len(stated), 2), np.nan)
    for i, prior in enumerate(read_defaults(section, "start_priors", model.initial)):
        if model.initial[i] is None and isinstance(prior.law, Normal):
            starts[i] = prior.law.mean, prior.law.sd
        elif model.initial[i] is None:
            turns[i] = prior.law.lower, prior.law.upper
    for i, prior in enumerate(read_defaults(section, "level_priors", stated)):
        if stated[i] is None:
            levels[i] = prior.law.lower, prior.law.upper
    sizing = Sizing(
        section.array("scales", d), starts, turns, levels, section.number("speed"), section.number("precision")
    )
    return Setting(system, sizing)


def _write_bank(bank: Bank, labels: Sequence[Hashable]) -> Fields:
    return {
        "reach": bank.rule.reach,
        "center_weight": bank.rule.center_weight,
        "weights": bank.weights,
        "level_draws": bank.cells,
        "smoothers": [
            {
                "levels": smoother.levels,
                "mean": smoother.mean,
                "root": smoother.root,
                "experiments": [
                    {
                        "filtered": smoother.whole(label, "filtered"),
                        "states": smoother.whole(label, "states"),
                        "backward": smoother.whole(label, "backs"),
                        "start": smoother.starts[label],
                    }
                    for label in labels
                ],
            }
            for smoother in bank.smoothers
        ],
    }


def _read_smoother(section: Section, setting: Setting, nodes: Nodes) -> Smoother:
    k, d, trails, starts = len(setting.theta), len(setting.scales), {}, {}
    for own, (label, count) in zip(section.sections("experiments", len(nodes)), nodes.items()):
        shapes = {"filtered": (k + d, 1 + k + d), "states": (d, 1 + k + d), "backward": (d, 1 + k + 2 * d)}
        trails[label] = (Trail(*(own.array(key, count, *shape) for key, shape in shapes.items())),)
        starts[label] = own.array("start", d, 1 + k + 2 * d)
    levels = section.array("levels", setting.n_outputs + d)
    return Smoother(levels, section.array("mean", k), section.array("root", k, k), trails, starts)


def _read_bank(section: Section, setting: Setting, nodes: Nodes) -> Bank:
    smoothers = tuple(_read_smoother(own, setting, nodes) for own in section.sections("smoothers"))
    cells = section.array("level_draws", len(smoothers), None, len(setting.known_levels), least=1)
    rule = Rule(section.number("reach"), section.number("center_weight"))
    return Bank(rule, smoothers, cells, section.shares("weights", len(smoothers)))


def _write_population(population: Population, labels: Sequence[Hashable]) -> Fields:
    experiments = [{"paths": population.paths[label], "filtered": population.filtered[label]} for label in labels]
    return {"statics": population.statics, "experiments": experiments}


def _read_statics(section: Section, setting: Setting) -> np.ndarray:
    return section.array("statics", None, len(setting.theta) + len(setting.learned), least=1)


def _read_population(section: Section, setting: Setting, nodes: Nodes) -> Population:
    statics, d, paths, filtered = _read_statics(section, setting), len(setting.scales), {}, {}
    for own, (label, count) in zip(section.sections("experiments", len(nodes)), nodes.items()):
        paths[label] = own.array("paths", len(statics), count, d)
        filtered[label] = own.array("filtered", count, None, statics.shape[1] + d, least=1)
    return Population(statics, paths, filtered)


def _write_memories(memories: Sequence[Memory]) -> list[Fields]:
    """Neighbours that kept equally many particles are joined."""
    stretches = []
    for _, group in groupby(memories, lambda memory: (memory.filtered.shape[1], memory.arrivals.shape[1])):
        columns = zip(*([getattr(memory, field.name) for field in fields(Memory)] for memory in group))
        whole = Memory(*(parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in columns))
        steps = {"arrivals": whole.arrivals, "departures": whole.departures, "gains": whole.gains}
        stretches.append({"filtered": whole.filtered, "means": whole.means, "whiteners": whole.whiteners, **steps})
    return stretches


def _read_memory(section: Section, width: int, d: int) -> Memory:
    count = len(means := section.array("means", None, width))
    filtered, arrivals = (section.array(key, count, None, width, least=1) for key in ("filtered", "arrivals"))
    departures = section.array("departures", count, arrivals.shape[1], d)
    whiteners = section.array("whiteners", count, width, width)
    return Memory(filtered, arrivals, departures, means, whiteners, section.array("gains", count, width, d))


def _write_cloud(posterior: CloudPosterior) -> Fields:
    cloud = posterior.cloud
    experiments = [
        {
            "starts": cloud.starts[label],
            "ends": cloud.ends[label],
            "stretches": _write_memories(posterior.memories[label]),
        }
        for label in posterior.labels
    ]
    return {"statics": cloud.statics, "log_weights": cloud.log_weights, "experiments": experiments}


def _read_cloud(section: Section, setting: Setting, nodes: Nodes) -> tuple[Cloud, dict[Hashable, tuple[Memory, ...]]]:
    statics, d, starts, ends, memories = _read_statics(section, setting), len(setting.scales), {}, {}, {}
    for own, (label, count) in zip(section.sections("experiments", len(nodes)), nodes.items()):
        starts[label], ends[label] = (own.array(key, len(statics), d) for key in ("starts", "ends"))
        memories[label] = tuple(_read_memory(part, statics.shape[1] + d, d) for part in own.sections("stretches"))
        own.require(sum(len(part.means) for part in memories[label]) == count, "stretches", "do not cover the nodes")
    log_weights = section.array("log_weights", len(statics))
    section.require(np.isfinite(log_weights.max()), "log_weights", "are not weights")
    return Cloud(statics, log_weights, starts, ends), memories


def write_posterior(posterior: Posterior) -> Fields:
    assert isinstance(posterior, FilterPosterior)
    shared = _write_setting(posterior.setting) | {"innovations": posterior.innovations}
    if isinstance(posterior, KalmanPosterior):
        return {"kind": "kalman", **shared, **_write_bank(posterior.bank, posterior.labels)}
    if isinstance(posterior, IslandPosterior):
        return {"kind": "smc2", **shared, **_write_population(posterior.population, posterior.labels)}
    assert isinstance(posterior, CloudPosterior)
    return {"kind": "liu-west", **shared, **_write_cloud(posterior)}


def read_posterior(section: Section, system: System, experiments: Sequence[Experiment]) -> Posterior:
    kind, setting = section.choice("kind", ("kalman", "smc2", "liu-west")), _read_setting(section, system)
    section.require(
        all(own.times[:1].tolist() == [0] for own in experiments), "experiments", "lack a node at the start"
    )
    legs = [Leg(own.timeline, np.r_[0.0, own.times], np.ascontiguousarray(own.readings)) for own in experiments]
    shared = setting, with_legs({}, legs), section.array("innovations", None, setting.n_outputs)
    nodes = {leg.label: len(leg) for leg in legs}
    if kind == "kalman":
        return KalmanPosterior(*shared, _read_bank(section, setting, nodes))
    if kind == "smc2":
        return IslandPosterior(*shared, _read_population(section, setting, nodes))
    return CloudPosterior(*shared, *_read_cloud(section, setting, nodes))
