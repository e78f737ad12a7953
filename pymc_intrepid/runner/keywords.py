"""The keywords of `pm.sample` that `sample` has no argument for: each is honoured, or refused by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pymc_intrepid.model.graph.black_box import has_black_box

_NO_NUTS = "It belongs to NUTS, and this sampler tunes itself. Leave it out."
# The values that ask for what `sample` does anyway, and what to do in place of any other.
_FIXED: dict[str, tuple[tuple[Any, ...], str]] = {
    "init": (("auto",), _NO_NUTS),
    "n_init": ((200_000,), _NO_NUTS),
    "jitter_max_retries": ((10,), _NO_NUTS),
    "nuts_sampler": ((None, "pymc"), _NO_NUTS),
    "nuts_sampler_kwargs": ((None,), _NO_NUTS),
    "nuts": ((None,), _NO_NUTS),
    "target_accept": ((), _NO_NUTS),
    "max_treedepth": ((), _NO_NUTS),
    "trace": ((None,), "Pass a folder as `checkpoint` to keep the draws on disk."),
    "callback": ((None,), "Pass a `checkpoint`, and look at the run with `read_draws` or `read_calls`."),
    "discard_tuned_samples": ((True,), "The search makes no draws; `read_calls` shows where it went."),
    "keep_warning_stat": ((False,), "Warnings go to PyMC's log."),
    "return_inferencedata": ((True,), "The result always has ArviZ's form."),
    "blas_cores": (("auto",), "Workers share the threads that OMP_NUM_THREADS allows."),
    "progressbar_theme": ((None,), "The bar has one theme."),
    "backend": ((None, "numba"), "Pass a `mode` in `compile_kwargs`."),
}
_IDATA_KEYS = ("log_likelihood", "log_prior", "coords", "dims", "include_transformed")


@dataclass(frozen=True)
class Keywords:
    var_names: Any = None
    idata_kwargs: Mapping[str, Any] = field(default_factory=dict)
    compile_kwargs: Mapping[str, Any] | None = None
    compute_convergence_checks: bool = True
    quiet: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Keywords":
        for name, value in given.items():
            if name in _FIXED and value not in _FIXED[name][0]:
                raise TypeError(f"`intrepid.sample` cannot honour `{name}={value!r}`. {_FIXED[name][1]}")
            if name not in _FIXED and name not in cls.__dataclass_fields__:
                raise TypeError(
                    f"`intrepid.sample` has no argument `{name}`. Settings of the sampler go to "
                    "`step=IntrepidMetropolis(...)`."
                )
        keywords = cls(**{name: x for name, x in given.items() if name not in _FIXED and x is not None})
        if unknown := [key for key in keywords.idata_kwargs if key not in _IDATA_KEYS]:
            raise TypeError(f"`idata_kwargs` may hold {', '.join(_IDATA_KEYS)}, but not `{unknown[0]}`.")
        if keywords.idata_kwargs.get("log_prior") and keywords.var_names is not None:
            raise ValueError("`log_prior` needs every variable in the result. Leave out `var_names`.")
        return keywords

    def variables(self, model: Any) -> list[str] | None:
        """The names that the posterior is to have, if not all."""
        if self.idata_kwargs.get("log_prior") and has_black_box(model.free_RVs):
            raise ValueError(
                "`log_prior` would run the simulator for every draw, outside `max_calls`. If you want that, "
                "call `pm.stats.compute_log_prior` on the result."
            )
        known = [x.name for x in model.unobserved_RVs]
        return None if self.var_names is None else _among("var_names", self.var_names, known)

    def log_likelihood(self, model: Any) -> list[str]:
        """The observed variables whose pointwise log likelihood is wanted."""
        wanted = self.idata_kwargs.get("log_likelihood") or []
        observed = list(dict.fromkeys(rv.name for rv in model.observed_RVs))
        return observed if wanted is True else _among("log_likelihood", wanted, observed)


def _among(keyword: str, names: Any, known: list[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"`{keyword}` has {unknown[0]!r}, but it may name only {known}.")
    return names
