"""Reads actions and hands them to the pipeline. The panel and the command line both come here."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.motion.flips import flips_taken_out
from ...core.notes import Notes
from ...core.pipeline.hierarchy import parted_results
from ...core.pipeline.loop import compress
from ...core.pipeline.passes import Pass, with_last_pass_made
from ...core.pipeline.request import Request
from ...core.report import Result
from ..scene.bindings import constraint_actions, with_sharers
from ..scene.clips import IdleActionError, Source
from ..scene.hierarchies import find_hierarchies, read_hierarchy
from ..scene.overrides import missing_note
from ..scene.player import BlenderPlayer
from ..scene.simulations import simulation_notes
from .orders import Order, Reading, read_order
from .references import distinct, read_references

# The shares of the time that have passed when the curves are read, and all that they move.
READ = 0.04
DESCRIBED = 0.06
FLIPS_NOTE = "Euler wraps or quaternion sign flips were taken out. The poses are the same"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the pipeline made of one reading. The report is of all its passes together."""

    reading: Reading
    result: Result
    passes: list[Pass]

    @property
    def source(self) -> Source:
        """The curves that the result was fitted to."""
        return self.reading.source


def compress_for_export(orders: Sequence[Order], scene: Any) -> Job[list[Outcome]]:
    """Compress actions for a file of their own. Nothing in the open file changes."""
    with ExitStack() as scratch:
        return (yield from compress_orders(orders, scene, scratch))


def compress_orders(orders: Sequence[Order], scene: Any, scratch: ExitStack) -> Job[list[Outcome]]:
    """One outcome for each action, in order. One that is left out gets a note instead.

    Nothing in the file changes. The outcomes can be written until `scratch` closes.
    """
    notes = Notes()
    readings = yield from part(read_orders(orders, scene, scratch, notes), 0, READ)
    return (yield from part(compress_readings(readings, scene, notes), READ, 1))


def read_orders(
    orders: Sequence[Order], scene: Any, scratch: ExitStack, notes: Notes
) -> Job[list[Reading]]:
    """Read the first order for each action. It is an error if none has anything to compress."""
    by_binding = {order.binding: order for order in reversed(orders)}
    bindings = distinct(order.binding for order in orders)
    adding = {order.binding for order in orders if order.is_partial}
    references = yield from read_references(bindings, scratch, adding)
    in_constraints = constraint_actions()
    bound = with_sharers([references[each].bind(each) for each in bindings])
    readings = []
    left_out: list[KinepackError] = []
    for number, binding in enumerate(bindings, 1):
        if binding.action in in_constraints:
            why = "an Action constraint plays it, at times that cannot be foreseen"
            left_out.append(KinepackError(f"{binding.action.name}: {why}"))
            continue
        try:
            order = replace(
                by_binding[binding], binding=replace(binding, sharers=bound[number - 1].sharers)
            )
            reading = yield from read_order(order, references[binding], scene)
            readings.append(reading)
        except IdleActionError as error:
            left_out.append(error)
        yield number / len(bindings)
    if missing := missing_note():
        notes.add(missing)
    if left_out and not readings:
        raise KinepackError(". ".join([str(left_out[0]), *notes]))
    notes.extend(f"Left as it was, action {error}" for error in left_out)
    return readings


def compress_readings(readings: Sequence[Reading], scene: Any, notes: Notes) -> Job[list[Outcome]]:
    """Compress what has been read. The first outcome gets the notes that concern them all."""
    results: dict[Reading, Result] = {}
    with BlenderPlayer(scene) as player:
        requests = yield from part(_requests(readings, player), 0, DESCRIBED - READ)
        made = yield from part(compress(list(requests), player), DESCRIBED - READ, 1)
    for members, result in zip(requests.values(), made, strict=True):
        parts = [result]
        if len(members) > 1:
            parts = yield from parted_results(result, [each.source.clip for each in members])
        results |= dict(zip(members, parts, strict=True))
    outcomes: list[Outcome] = []
    for reading in readings:
        outcomes.append(make_outcome(reading, results[reading], Notes(() if outcomes else notes)))
        yield None
    return outcomes


def _requests(
    readings: Sequence[Reading], player: BlenderPlayer
) -> Job[dict[Request, list[Reading]]]:
    """One request for each hierarchy of objects that can be joined, and each other reading."""
    requests = {}
    alone = {each.source.binding: each for each in readings}
    sources = [each.source for each in readings]
    for group in (yield from find_hierarchies(sources, player.scene, player.dependencies)):
        members = [alone[source.binding] for source in group]
        joined = None
        if _can_join(members):
            joined = yield from read_hierarchy(group, player.scene, player.dependencies)
        if joined:
            objects = player.dependencies.followers(source.binding.object for source in group)
            own = [note for each in members for note in each.settings.notes]
            settings = replace(members[0].settings, notes=(*own, *simulation_notes(objects)))
            requests[Request(joined[0], settings, joined[1])] = members
            for source in group:
                del alone[source.binding]
    for number, reading in enumerate(alone.values(), 1):
        request = yield from player.request(reading.source, reading.settings)
        requests[reading.with_stored_keys(request)] = [reading]
        yield number / len(alone)
    return requests


def _can_join(members: Sequence[Reading]) -> bool:
    """Whether they all ask for keys at the same tolerance, on all their curves."""
    settings = members[0].settings
    return (
        (settings.method, settings.aim) == ("keys", "tolerance")
        and settings.only_bones is None
        and all(each.settings == settings and not each.keeps_stored_keys for each in members)
    )


def make_outcome(reading: Reading, result: Result, notes: Notes) -> Outcome:
    """Complete a result's report with the keys that do not play, its passes and more notes."""
    source = reading.source
    passes, report = with_last_pass_made(reading.passes, result.report)
    if report.keys_before is not None and report.keys_after is not None:
        before = report.keys_before + source.other_keys
        report = replace(
            report, keys_before=before, keys_after=report.keys_after + source.other_keys
        )
    if flips_taken_out(source.clip, result.clip):
        notes.add(FLIPS_NOTE)
    report = replace(report, notes=(*report.notes, *notes))
    return Outcome(reading, replace(result, report=report), passes)
