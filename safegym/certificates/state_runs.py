"""Applying a method for single states to an open run, with a PID's memory where that belongs to the state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from safegym.certificates.issuer import Origin, state_certificate, survey, warn_of_endings
from safegym.certificates.state_certificate import StateCertificate
from safegym.draws import memory as memories
from safegym.draws.memory import MemoryDoesNotFit
from safegym.draws.run import DrawRun
from safegym.errors import ArgumentError, warn
from safegym.methods import with_memory
from safegym.methods.base import StateMethod
from safegym.policies.pid import PID
from safegym.policies.pid_memory import MemoryRange
from safegym.problem.sets import Box, SetWithMemory
from safegym.stats.binomial import complement
from safegym.stats.seeds import draw_seed, rng_for


def _memory_of(run: DrawRun, method: StateMethod, wanted: Box | str | None) -> dict[str, Any]:
    """What a certificate records of the memory that draws start with. It may take trial episodes."""
    live = run.live
    if wanted == "empty" or not isinstance(live.policy, PID) or not run.has_memory:
        return run.empty_memory()
    dimension = run.live.problem.dimension
    horizon = run.live.problem.horizon
    rng = rng_for(run.seed, "memory")
    steps_before = live.trial_steps
    try:
        with live.noise.borrowed(), live.activity.in_user_code():
            live.noise.seed_all(live.single.env, draw_seed(rng))
            if run.wrapper_with_memory:
                raise MemoryDoesNotFit(f"{run.wrapper_with_memory} has a memory too, which cannot be set")
            terms, names = memories.memory_terms(live, rng)
            if isinstance(wanted, Box):
                found = memories.given_range(terms, names, wanted)
                with_memory.plan_both(method, dimension, len(terms), horizon, run.most_check_steps)
                return {"kind": "given", **found.to_dict()}

            allowed = with_memory.trial_steps_for(method, dimension, horizon)
            memories.check_trials_fit(live, allowed)
            with_memory.check_memory_fits(method, dimension, len(terms), horizon, run.most_check_steps + allowed)
            found = memories.measured_range(live, terms, names, allowed, rng)
    except MemoryDoesNotFit as reason:
        if wanted is not None:
            raise ArgumentError(f"memory={wanted} cannot be certified, since {reason}. Use Episodes.") from None
        return {"kind": "empty", "reason": str(reason), "steps": live.trial_steps - steps_before}
    return {"kind": "measured", **found.to_dict(), "steps": live.trial_steps - steps_before}


def _resumed_memory(run: DrawRun, wanted: Box | str | None) -> Mapping[str, Any]:
    """The memory of the run in a folder, whose trial episodes are not run again."""
    assert run.folder is not None
    stored: Mapping[str, Any] = run.folder.run.get("memory") or run.empty_memory()
    own = MemoryRange.from_dict(stored).box if "terms" in stored else "empty"
    if wanted is not None and wanted != own:
        raise run.folder.refusal("memory", f"memory={own!r}, not {wanted!r}")
    run.live.trial_steps += stored.get("steps", 0)
    return stored


def certify_states(run: DrawRun, method: StateMethod) -> StateCertificate:
    """Sample an open run with a method for single states."""
    problem = run.live.problem
    method.plan(problem.dimension, problem.horizon, run.most_check_steps)
    run.check_for(method.describe())
    if run.folder and run.folder.run:
        memory = _resumed_memory(run, problem.memory)
    else:
        memory = _memory_of(run, method, problem.memory)
    if "reason" in memory:
        warn(run.about_memory(memory))
    sampler = run.start(method.describe(), memory)

    is_filled = "terms" in memory
    first_method = with_memory.for_empty_memory(method, sampler.steps) if is_filled else method
    verdict = first_method.run(sampler, rng_for(run.seed, "method"))
    parts = [(verdict, survey(verdict, sampler))]
    if is_filled and verdict.certified:  # after one refusal, more steps could change nothing
        filled_sampler = run.sampler_with(MemoryRange.from_dict(memory))
        second_method = with_memory.for_filled_memory(method, sampler.steps)
        verdict = second_method.run(filled_sampler, rng_for(run.seed, "method", "memory"))
        parts.append((verdict, survey(verdict, filled_sampler)))

    record, counts = run.finish()
    origin = Origin(method, problem.rule, problem.features, record, counts["steps"], run.seed)
    certificate = state_certificate(*parts[0], problem.horizon, origin, counts)
    if is_filled:
        certificate = dataclasses.replace(certificate, confidence=complement(2 * complement(certificate.confidence)))
    if len(parts) == 2:
        safe_set = SetWithMemory(problem.rule.safe_set, MemoryRange.from_dict(memory).box)
        origin = dataclasses.replace(
            origin,
            rule=dataclasses.replace(problem.rule, safe_set=safe_set),
            provenance=record | {"state_names": [*problem.state_names, *memory["names"]]},
        )
        filled = state_certificate(*parts[1], problem.horizon, origin, counts)
        certificate = dataclasses.replace(
            certificate,
            certified=filled.certified,
            state_fraction=min(certificate.state_fraction, filled.state_fraction),
            filled_memory=dataclasses.replace(filled, confidence=certificate.confidence),
        )
    warn_of_endings(certificate)
    return certificate
