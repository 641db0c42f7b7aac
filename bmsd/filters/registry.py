"""Filters by name. Only the chosen one is imported."""

from pkgutil import resolve_name

from bmsd.errors import UserError
from bmsd.filters.interface import FilterSettings
from bmsd.settings import suggest

DEFAULT_FILTER = "augmented"

FILTERS = {
    "augmented": "bmsd.filters.augmented:AugmentedSettings",
    "coulomb": "bmsd.filters.coulomb:CoulombSettings",
    "ekf": "bmsd.filters.extended:EkfSettings",
    "iekf": "bmsd.filters.extended:IekfSettings",
    "llkf": "bmsd.filters.extended:LlkfSettings",
    "ukf": "bmsd.filters.sigma_point:UkfSettings",
    "cdkf": "bmsd.filters.sigma_point:CdkfSettings",
    "sckf": "bmsd.filters.square_root:SckfSettings",
    "jekf": "bmsd.filters.joint:JekfSettings",
    "dekf": "bmsd.filters.dual:DekfSettings",
    "dckf": "bmsd.filters.dual:DckfSettings",
    "edekf": "bmsd.filters.dual:EdekfSettings",
    "edckf": "bmsd.filters.dual:EdckfSettings",
    "narx": "bmsd.filters.narx:NarxSettings",
    "ensemble": "bmsd.filters.ensemble:EnsembleSettings",
    "robust": "bmsd.filters.robust:RobustSettings",
    "robust-correlated": "bmsd.filters.robust:RobustCorrelatedSettings",
}


def find_filter(name: str) -> type[FilterSettings]:
    if name not in FILTERS:
        raise UserError(f"unknown filter {name!r}; {suggest(name, FILTERS)}")
    settings: type[FilterSettings] = resolve_name(FILTERS[name])
    return settings
