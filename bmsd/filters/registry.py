"""Filters by name. Only the chosen one is imported."""

from pkgutil import resolve_name

from bmsd.errors import UserError
from bmsd.filters.interface import FilterSettings
from bmsd.settings import suggest

DEFAULT_FILTER = "augmented"

FILTERS = {
    "augmented": "bmsd.filters.augmented:AugmentedSettings",
    "coulomb": "bmsd.filters.kalman.coulomb:CoulombSettings",
    "ekf": "bmsd.filters.kalman.extended:EkfSettings",
    "iekf": "bmsd.filters.kalman.extended:IekfSettings",
    "llkf": "bmsd.filters.kalman.extended:LlkfSettings",
    "ukf": "bmsd.filters.kalman.sigma_point:UkfSettings",
    "cdkf": "bmsd.filters.kalman.sigma_point:CdkfSettings",
    "sckf": "bmsd.filters.kalman.square_root:SckfSettings",
    "jekf": "bmsd.filters.kalman.joint:JekfSettings",
    "dekf": "bmsd.filters.kalman.dual:DekfSettings",
    "dckf": "bmsd.filters.kalman.dual:DckfSettings",
    "edekf": "bmsd.filters.kalman.dual:EdekfSettings",
    "edckf": "bmsd.filters.kalman.dual:EdckfSettings",
    "narx": "bmsd.filters.learned.narx:NarxSettings",
    "ensemble": "bmsd.filters.learned.ensemble:EnsembleSettings",
    "robust": "bmsd.filters.kalman.robust:RobustSettings",
    "robust-correlated": "bmsd.filters.kalman.robust:RobustCorrelatedSettings",
}


def find_filter(name: str) -> type[FilterSettings]:
    if name not in FILTERS:
        raise UserError(f"unknown filter {name!r}; {suggest(name, FILTERS)}")
    settings: type[FilterSettings] = resolve_name(FILTERS[name])
    return settings
