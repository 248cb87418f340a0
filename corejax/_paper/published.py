"""The numbers that Morningstar and Weinstein print in hep-lat/9603016, for comparison alone.

They are strings, since the number of digits sets the tolerance.
"""

# fmt: off
TABLE_I = {
    1: ("0.707107", "0.070487"), 2: ("0.658919", "0.022299"), 3: ("0.647644", "0.011025"),
    4: ("0.643206", "0.006586"), 5: ("0.641001", "0.004382"), 6: ("0.639746", "0.003126"),
    7: ("0.638962", "0.002343"), 8: ("0.638441", "0.001821"), 9: ("0.638076", "0.001456"),
    10: ("0.637811", "0.001191"), 20: ("0.636932", "0.000312"), 30: ("0.636761", "0.000141"),
    40: ("0.636700", "0.000080"),
}
"""By range: the partial sum of the massless field's energy, and its error."""
# fmt: on

FREE_FIELD_ENERGY = "0.636619772"

TABLE_II = {
    2: ("0.381966", "-0.500000"),
    3: ("0.371054", "-0.451922", "0.104212"),
    4: ("0.367594", "-0.438360", "0.098137", "-0.041400"),
    None: ("0.363380", "-0.424413", "0.084883", "-0.036378"),
}
"""By range, with None for infinity: the couplings α_s."""

TABLE_III = {
    2: ("-0.3750000", "-0.3750000"),
    4: ("-0.4330125", "-0.4040063"),
    6: ("-0.4387760", "-0.4155962"),
    8: ("-0.4406775", "-0.4218665"),
}
"""By sites: the Heisenberg chain's cluster sum, and the open chain's energy per site."""

CLUSTER_ENERGIES = {
    2: ("-0.750000", "-1.616025", "-2.493577", "-3.374932"),
    3: ("-1.000000", "-2.493577", "-3.736322"),
}
CONNECTED_TERMS = {
    2: ("-0.750000", "-0.116025", "-0.011527", "-0.003803"),
    3: ("-1.000000", "-0.493577", "0.250832"),
}
THREE_SITE_SUMS = ("-0.3333333", "-0.497859", "-0.4142483")

SIX_SITE_LEVELS = {"singlet": "-2.493577", "triplet": "-2.001995"}
HEISENBERG_ENERGY = "-0.4484462"

ISING_CRITICAL = "0.50365"
FITTED_CRITICAL = "0.498"
FITTED_EXPONENTS = {"least": "0.1236", "greatest": "0.126"}

ERROR_POWER = "3"
STABLE_TERMS = "even"
MEAN_EXPONENT = "0.10 to 0.11"
