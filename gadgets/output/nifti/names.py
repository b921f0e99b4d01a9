"""What is added to the output's name to tell its files apart."""

from collections import Counter
from collections.abc import Sequence

from gadgets.output.nifti.spool import Counters
from gadgets.output.nifti.stacks import Stack
from gadgets.stages.frame import Frame


def suffixes(stacks: Sequence[Stack], failed: Sequence[Frame]) -> list[str]:
    """One for each stack, all different. A label appears only where it varies, so a plain scan's is empty."""
    counters = [stack.kind.counters for stack in stacks if not stack.kind.is_map]
    counters += [Counters(frame.head.idx.contrast, frame.head.idx.phase, frame.head.idx.set) for frame in failed]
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
    labels += [f"_{name}-{getattr(kind.counters, name)}" for name in varying if not kind.is_map]
    labels += [f"_repetition-{stack.repetitions[0]:05}"] if stack.moved else []
    return "".join(labels)


def _content(stack: Stack) -> str:
    # Not a bare "_mask", which is what brain extraction tools call their own result.
    if stack.kind.is_map:
        return f"_map-{stack.kind.content}"
    return "_part-phase" if stack.kind.content == "phase" else ""
