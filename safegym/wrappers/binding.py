"""What a wrapper is about: a policy, a rule for failure and a certificate that fits both them and the env."""

import dataclasses
from typing import Any

from safegym.certificates.base import Certificate, checked_certificate
from safegym.certificates.matching import mismatch
from safegym.certificates.question import features_of, names_of, rule_of, with_functions
from safegym.errors import ArgumentError
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.problem.conditions import Condition
from safegym.problem.problem import Features, ProblemArguments
from safegym.problem.rule import FailureRule, conditions_of
from safegym.simulators.batched import declared_time_limit
from safegym.simulators.known_failures import known_condition
from safegym.simulators.layers import base_of, env_attribute, system_wrappers
from safegym.simulators.makers import is_batched
from safegym.simulators.resolving import chosen_features, stated_rule
from safegym.utils.classes import is_a
from safegym.utils.validation import Array


@dataclasses.dataclass(frozen=True)
class Binding:
    """A wrapper's arguments, filled in. Without a certificate, the rule does not know the state's names yet."""

    policy: Policy | None
    rule: FailureRule
    features: Features
    certificate: Certificate | None


def bind(
    env: Any,
    policy: object,
    certificate: Certificate | None,
    *,
    safe_set: Any = None,
    unsafe: Any = None,
    success: Any = None,
    measures: Any = None,
    endings: Any = None,
    features: Any = None,
) -> Binding:
    """Fill in what the env offers, and refuse a certificate that was made for something else."""
    policy = env_attribute(env, "default_policy") if policy is None else policy
    acting = None if policy is None else as_policy(policy)
    if acting is not None and is_batched(env):
        acting = acting.behind(env)
    if certificate is None:
        rule = stated_rule(env, ProblemArguments(safe_set=safe_set, unsafe=unsafe, success=success, endings=endings))
        known = known_condition(base_of(env))
        if not rule.is_stated and known and not system_wrappers(env):
            rule = dataclasses.replace(rule, unsafe=conditions_of(known))
        return Binding(acting, rule, chosen_features(features, rule), None)
    record = checked_certificate(certificate).provenance
    if difference := mismatch(record, env, acting, declared_time_limit(env)):
        raise ArgumentError(f"The certificate was made for {difference}. Pass what it was made for, or certify again.")
    if any(is_a(layer, "safegym", "Shield") and layer.certificate == certificate for layer in system_wrappers(env)):
        raise ArgumentError("A shielded env is another system than the one that its Shield's certificate is about.")
    if endings not in (None, record.get("endings")):
        raise ArgumentError(
            f"The certificate is for endings={record.get('endings')!r}. Leave it out, or certify again."
        )
    if record["env"] is None and not (unsafe is None and success is None and features is None):
        # A log names its columns, which only the user can translate into this env's terms.
        certificate = with_functions(certificate, safe_set)
        rule = rule_of(certificate)
        rule = rule if unsafe is None else dataclasses.replace(rule, unsafe=conditions_of(unsafe))
        rule = rule if success is None else dataclasses.replace(rule, success=Condition.of(success, "success"))
        return Binding(acting, rule.on(names_of(certificate)), features or features_of(certificate), certificate)
    if safe_set is None and not certificate.safe_set.can_evaluate:
        safe_set = env_attribute(env, "safe_set")
    return binding_of(with_functions(certificate, safe_set, unsafe, features, success, measures), acting)


def binding_of(certificate: Certificate, policy: Policy | None) -> Binding:
    """The binding for a certificate that is known to fit."""
    return Binding(policy, rule_of(certificate).on(names_of(certificate)), features_of(certificate), certificate)


def check_dimension(state: Array, certificate: Certificate) -> None:
    """Refuse an env whose state has another size than the certificate's."""
    if state.shape[-1] != len(certificate.state_names):
        raise ArgumentError(
            f"The env's state has {state.shape[-1]} coordinates, but the certificate's has "
            f"{len(certificate.state_names)}. Pass the certificate of this env, or features= to pick them."
        )
