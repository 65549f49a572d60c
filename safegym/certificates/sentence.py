"""A certificate of either kind in words. Guarantees are always rounded toward the weaker statement."""

from safegym.certificates import episode_sentences, phrases, state_sentences
from safegym.certificates.base import Certificate
from safegym.certificates.kinds import EpisodeCertificate, StateCertificate


def about_endings(certificate: Certificate) -> list[str]:
    """The endings that were neither clearly safe nor clearly a failure, and how they were counted."""
    if isinstance(certificate, EpisodeCertificate):
        return episode_sentences.about_endings(certificate)
    assert isinstance(certificate, StateCertificate)
    return [line for part in certificate.parts for line in state_sentences.about_endings(part)]


def sample_size(certificate: Certificate) -> str:
    """The samples that carry the guarantee, and all the steps spent."""
    if isinstance(certificate, EpisodeCertificate):
        sample = f"{certificate.n_episodes + certificate.n_unknown:,} episodes with {certificate.episode_steps:,} steps"
    else:
        assert isinstance(certificate, StateCertificate)
        sizes = []
        for part in certificate.parts:
            more = "" if part.exit_share is None else " or more"
            sizes.append(f"{part.n_states:,} states x {part.n_draws:,}{more} draws")
        sample = ", and with the memory filled ".join(sizes)
    return f"{sample}; {certificate.steps:,} simulator steps"


def summary(certificate: Certificate) -> str:
    """The whole certificate in a few lines."""
    if isinstance(certificate, EpisodeCertificate):
        lines = episode_sentences.summary(certificate)
    else:
        assert isinstance(certificate, StateCertificate)
        lines = state_sentences.summary(certificate)
    return "\n".join(
        [*lines, phrases.settings(certificate), f"Samples: {sample_size(certificate)}; seed {certificate.seed}."]
    )
