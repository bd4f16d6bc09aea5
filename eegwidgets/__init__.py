"""EEG methods, live explorers and lessons that show when a method can be trusted.

The names listed here are the whole public interface; every submodule is private.
"""

from importlib import import_module as _import_module

__version__ = "0.1.0"

_PUBLIC = {
    "core.errors": ["InputError", "InputWarning"],
    "recordings.reading": ["read_recording", "reading_notes"],
    "recordings.events": ["during", "epochs_around", "event_names"],
    "recordings.examples": ["example_recording"],
    "recordings.preparation": ["prepare"],
    "heads.sphere": ["SphereHead"],
    "heads.template": ["TemplateHead"],
    "heads.forward": ["ForwardHead"],
    "methods.ica": ["ica"],
    "methods.cleaning": ["remove_components"],
    "methods.handover": ["to_mne"],
    "methods.dipole": ["fit_dipole"],
    "methods.music": ["music"],
    "methods.granger": ["granger"],
    "methods.transfer": ["dtf", "pdc"],
    "methods.source_causality": ["source_causality"],
    "methods.cumulant": ["cumulant"],
    "methods.bispectrum": ["bicoherence", "bispectrum"],
    "methods.trispectrum": ["trispectrum"],
    "methods.bispectrum_comparison": ["compare_bispectra"],
    "methods.efobi": ["efobi"],
    "methods.adaptive": ["adaptive_filter"],
    "methods.single_trials": ["single_trials"],
    "methods.reactions": ["reaction_times"],
    "simulations.simulation": ["score", "simulate"],
    "studies.runner": ["run_study"],
    "studies.claims": ["verdicts"],
    "studies.trust": ["trust_check"],
    "plots.printing": ["plot"],
    "explorers.ica": ["IcaExplorer"],
    "explorers.dipole": ["DipoleExplorer"],
    "explorers.causality": ["CausalityExplorer"],
    "explorers.evoked": ["EvokedExplorer"],
    "explorers.bispectrum": ["BispectrumExplorer"],
    "reports.report": ["report"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'eegwidgets' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"eegwidgets.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
