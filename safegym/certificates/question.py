"""The question that a certificate answers, so that it can be asked again."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from safegym.certificates.base import Certificate
from safegym.errors import ArgumentError
from safegym.introspection.fingerprints import fingerprint
from safegym.models.start_set import StartSet
from safegym.problem.conditions import Condition
from safegym.problem.measures import measures_of
from safegym.problem.names import Names, listed
from safegym.problem.problem import Features, ProblemArguments
from safegym.problem.rule import FailureRule, conditions_of
from safegym.problem.sets import checked_set, set_from_dict


def rule_of(certificate: Certificate, *, with_measures: bool = False) -> FailureRule:
    """What a failure is in a certificate. A function that was not given again refuses to be evaluated."""
    rule = FailureRule.from_record(certificate.safe_set, certificate.provenance, certificate._functions)
    return rule if with_measures else rule.without_measures()


def names_of(certificate: Certificate) -> Names:
    """The coordinates of a certificate's state."""
    singles = frozenset(certificate.provenance.get("single_precision", ()))
    is_of_episodes = certificate.episode_safety is not None
    return Names(tuple(certificate.state_names), single_precision=singles, info_may_lack_keys=is_of_episodes)


def features_of(certificate: Certificate) -> Features:
    """What the state is in a certificate."""
    record = certificate.provenance.get("features", "env")
    if isinstance(record, str):
        return "env" if record == "env" else "observation"
    if certificate._features is None:
        raise ArgumentError(
            f"This certificate's state is given by the function {record['name']}, which a file cannot hold. "
            "Pass it again, as features= (--features module:function)."
        )
    return certificate._features


def starts_of(certificate: Certificate) -> StartSet | None:
    """The set of safe starts that a certificate's episodes were held to, if they were."""
    among = certificate.provenance["states"].get("among")
    return None if among is None else StartSet.from_dict(among)


def arguments_of(certificate: Certificate, states: Any = None, *, with_measures: bool = False) -> ProblemArguments:
    """What a certificate's problem asks. `states` replaces its own."""
    recorded = certificate.provenance["states"]
    whole_episodes = certificate.episode_safety is not None
    if states is None and recorded["kind"] == "recorded" and whole_episodes:
        states = "initial"
    elif states is None and recorded["kind"] == "set" and set_from_dict(recorded["set"]).can_evaluate:
        states = set_from_dict(recorded["set"])
    elif states is None and recorded["kind"] in ("set", "function", "recorded"):
        raise ArgumentError(
            f"The certificate's states ({recorded['kind']}) cannot be drawn again from it: pass states=."
        )
    elif states is None:
        states = recorded.get("state", recorded["kind"])
    return ProblemArguments(
        states=states,
        horizon=certificate.horizon,
        whole_episodes=whole_episodes,
        rule=rule_of(certificate, with_measures=with_measures),
        read_as=features_of(certificate),
        among=starts_of(certificate),
        cut_after=recorded.get("cut_after"),
    )


def with_functions(
    certificate: Certificate,
    safe_set: Any = None,
    unsafe: Any = None,
    features: Any = None,
    success: Any = None,
    measures: Any = None,
) -> Certificate:
    """The certificate with its own safe set, conditions or features given again, which brings back their code."""
    if safe_set is not None and safe_set is not certificate.safe_set:
        safe_set = checked_set(safe_set)
        safe_set = safe_set.on(certificate.state_names) if safe_set.dimension is None else safe_set
        if safe_set != certificate.safe_set:
            given = str(safe_set)
            if given == str(certificate.safe_set):
                given = "this one, whose numbers or margin function differ"
            raise ArgumentError(
                f"The certificate is for the safe set {certificate.safe_set}, not {given}. "
                "Pass safe_set=certificate.safe_set, or certify this set."
            )
        certificate = dataclasses.replace(certificate, safe_set=safe_set)
    rule = rule_of(certificate, with_measures=True)
    if measures is not None:
        given_measures = tuple(measure.expression for measure in measures_of(measures))
        names = {expression.kind for expression in given_measures}
        own_measures = tuple(measure.expression for measure in rule.measures if measure.name in names)
        certificate = _with_conditions(certificate, "measures", given_measures, own_measures)
    if unsafe is not None:
        certificate = _with_conditions(certificate, "unsafe", conditions_of(unsafe), rule.unsafe)
    if success is not None:
        own = (rule.success,) if rule.success else ()
        certificate = _with_conditions(certificate, "success", (Condition.of(success, "success"),), own)
    if features is not None and features is not certificate._features:
        own_features = certificate.provenance.get("features")
        if not isinstance(own_features, Mapping) or own_features["fingerprint"] != fingerprint(features):
            raise ArgumentError("The certificate was not made with these features. Pass its own, or certify again.")
        certificate = dataclasses.replace(certificate, _features=features)
    return certificate


def _with_conditions(
    certificate: Certificate, argument: str, given: tuple[Condition, ...], own: tuple[Condition, ...]
) -> Certificate:
    if {one.kind: one.source for one in given} == {one.kind: one.source for one in own}:
        return certificate
    if {one.meaning for one in given} != {one.meaning for one in own}:
        raise ArgumentError(
            f"The certificate is for {argument}={listed(own)}, not {listed(given)}. Leave it out, or certify again."
        )
    functions = {one.memory_key: one.source for one in given if callable(one.source)}
    return dataclasses.replace(certificate, _functions={**certificate._functions, **functions})
