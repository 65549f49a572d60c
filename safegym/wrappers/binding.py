"""What a wrapper is about: a policy, a safe set and a certificate that fits both them and the env."""

from safegym.certificate.result import Certificate, checked_certificate, with_safe_set
from safegym.environment.layers import env_attribute
from safegym.environment.making import Env
from safegym.errors import ArgumentError
from safegym.helpers.validation import Array
from safegym.identity.envs import describe_env
from safegym.identity.matching import mismatch
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.safety.sets import SafeSet, checked_set


def bind(
    env: Env, policy: object, safe_set: SafeSet | None, certificate: Certificate | None
) -> tuple[Policy | None, SafeSet, Certificate | None]:
    """Fill in what the env offers, and refuse a certificate that was made for something else."""
    policy = env_attribute(env, "default_policy") if policy is None else policy
    bound_policy = None if policy is None else as_policy(policy)
    safe_set = env_attribute(env, "safe_set") if safe_set is None else safe_set
    if certificate is None:
        return bound_policy, checked_set(safe_set), None
    described = bound_policy.describe() if bound_policy else None
    if difference := mismatch(checked_certificate(certificate), describe_env(env), described):
        raise ArgumentError(f"The certificate was made for {difference}. Pass what it was made for, or certify again.")
    certificate = with_safe_set(certificate, safe_set)
    return bound_policy, certificate.safe_set, certificate


def check_dimension(state: Array, safe_set: SafeSet, certificate: Certificate | None) -> None:
    """Refuse an env whose state has another size than the safe set or the certificate."""
    expected = len(certificate.state_names) if certificate else safe_set.dimension
    if expected not in (None, state.shape[-1]):
        raise ArgumentError(
            f"The env's state has {state.shape[-1]} coordinates, but the safe set or the certificate has {expected}. "
            "Pass those that belong to this env."
        )
