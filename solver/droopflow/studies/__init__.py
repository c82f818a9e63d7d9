"""The studies: each states its variables, objectives and constraints."""

# By the name that a command or a request gives: the study's function in `droopflow`, and its summary.
STUDIES = {
    "dispatch": ("dispatch", "Optimise the droop settings and dump-load setpoints, by default for fuel."),
    "site": ("site", "Optimise the buses and settings of units and capacitors, by default for fuel."),
    "dump-load": (
        "place_dump_load",
        "Site and size a dump load, by default for voltage, frequency and losses.",
    ),
    "partition": (
        "partition",
        "Split a radial microgrid into parts that can stand alone, by default for loss, VSI and cut flow.",
    ),
    "reconfigure": (
        "reconfigure",
        "Choose the open lines for a season, by default for fuel, loadability and switchings.",
    ),
}
