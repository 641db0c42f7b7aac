"""The limits in force, for `bmsd check`."""

from bmsd.charging.inverter.levels import Levels


def describe(levels: Levels) -> list[tuple[str, str]]:
    settings, series = levels.settings, levels.series

    def volts(cell_v: float) -> str:
        return f"{series * cell_v:.4g} V ({cell_v:g} a cell)"

    target = "full"
    if settings.soc_target < 1:
        target = (
            f"{settings.soc_target:.0%}; full when σ passes {settings.full_charge_sigma:g}"
            " or the cells need balancing"
        )
    grid = ["for a full charge that is due"] * settings.full_charge_from_grid
    if settings.grid_charge_below_soc:
        grid.append(f"below {settings.grid_charge_below_soc:.0%}")
    return [
        (
            "charge",
            f"{settings.max_charge_a:g} A; less from a highest cell of"
            f" {levels.charge_taper_v:.4g} V, none at {levels.charge_stop_v:.4g}",
        ),
        (
            "discharge",
            f"{settings.max_discharge_a:g} A; less from a lowest cell of"
            f" {levels.discharge_taper_v:.4g} V, none at {levels.empty_v:.4g}",
        ),
        (
            "absorption",
            f"{volts(levels.absorption_v)} until {settings.tail_c_rate:g} C with cells within"
            f" {1000 * settings.balanced_spread_v:g} mV, or for"
            f" {settings.max_absorption_s / 60:.3g} min",
        ),
        ("float", volts(levels.float_v)),
        ("charges to", target),
        ("grid charge", " and ".join(grid) or "never asked for"),
        (
            "without samples",
            f"no charge; discharge for {settings.blind_discharge_s / 60:.4g} min if no cell was"
            f" below {levels.mid_range_v:g} V",
        ),
    ]
