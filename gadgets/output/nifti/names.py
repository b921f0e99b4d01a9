"""What is added to the output's name to tell its files apart."""

import re
from collections import Counter
from collections.abc import Sequence

from gadgets.output.nifti.spool import Counters
from gadgets.output.nifti.stacks import Stack
from gadgets.settings import Settings
from gadgets.stages.model import ImageIndex

_BIDS_STEM = re.compile(r"(sub-[a-zA-Z\d+]+(?:_[a-z]+-[a-zA-Z\d+]+)*)(_[a-zA-Z\d]+)")
_LAST_ENTITIES = ("echo", "flip", "inv", "mt", "part", "chunk")  # in the order that BIDS demands


def labelled(stem: str, suffix: str) -> str:
    """The stem of one of the files. In a BIDS name the labels become entities, where BIDS has them."""
    if not suffix or not (name := _BIDS_STEM.fullmatch(stem)):
        return stem + suffix
    entities, rest = _pairs(name[1]), ""
    for key, value in _pairs(suffix).items():
        if key == "part" and entities.get(key) != value:
            entities[key] = value
        elif key == "contrast" and value.isdecimal() and "echo" not in entities:
            entities["echo"] = str(int(value) + 1)
        elif key == "stack" and "chunk" not in entities:
            entities["chunk"] = value
        else:
            rest += f"_{key}-{value}"
    order = sorted(entities, key=lambda key: _LAST_ENTITIES.index(key) if key in _LAST_ENTITIES else -1)
    return "_".join(f"{key}-{entities[key]}" for key in order) + name[2] + rest


def task_of(stem: str) -> dict[str, str]:
    """The field that BIDS demands of a file whose name has a task."""
    task = _pairs(stem).get("task") if _BIDS_STEM.fullmatch(stem) else None
    return {"TaskName": task} if task else {}


def _pairs(name: str) -> dict[str, str]:
    return dict(re.findall(r"([a-z]+)-([^_]+)", name))


def expected_suffixes(settings: Settings | None) -> list[str]:
    """Those that a plain scan has besides the empty one."""
    maps = (
        [f"_map-{name}" for name in ("b0", "mask", "sensitivities", "r2star")]
        if settings and settings.output_maps
        else []
    )
    maps += ["_map-noise", "_map-gfactor"] if settings and settings.output_noise else []
    return ["_part-phase", *maps] if settings and settings.output_phase else maps


def suffixes(stacks: Sequence[Stack], failed: Sequence[ImageIndex]) -> list[str]:
    """One for each stack, all different. A label appears only where it varies, so a plain scan's is empty."""
    counters = [stack.kind.counters for stack in stacks if not stack.kind.is_map]
    counters += [Counters(index.head.idx.contrast, index.head.idx.phase, index.head.idx.set) for index in failed]
    varying = [name for name in Counters._fields if len({getattr(each, name) for each in counters}) > 1]
    series = Counter(content for content, _ in {(stack.kind.content, stack.kind.series) for stack in stacks})
    labels = [(_labels(stack, varying, series[stack.kind.content] > 1), _content(stack)) for stack in stacks]
    totals, counts = Counter(labels), Counter[tuple[str, str]]()
    found = []
    for label in labels:
        counts[label] += 1
        number = f"_stack-{counts[label]:0{len(str(totals[label]))}}" if totals[label] > 1 else ""
        found.append(number.join(label))
    return found


def _labels(stack: Stack, varying: list[str], with_series: bool) -> str:
    kind = stack.kind
    labels = [f"_series-{kind.series}"] if with_series else []
    labels += [f"_{name}-{getattr(kind.counters, name)}" for name in varying if kind.has_counters]
    labels += [f"_repetition-{stack.repetitions[0]:05}"] if stack.moved else []
    return "".join(labels)


def _content(stack: Stack) -> str:
    # Not a bare "_mask", which is what brain extraction tools call their own result.
    if stack.kind.is_map:
        return f"_map-{stack.kind.content}"
    return "_part-phase" if stack.kind.content == "phase" else ""
