"""The sections of each version of RAW, and their fields, named as the PSS/E manual does."""

import functools

VERSIONS = range(29, 37)
_OWNERS = " -" * 8
# The sections in their order, each with the first version that has it and with what comments call it.
SECTIONS = {
    "bus": (29, "BUS DATA"),
    "load": (29, "LOAD(?! TYPE)"),
    "fixed shunt": (31, "FIXED"),
    "voltage droop": (36, "VOLTAGE DROOP"),
    "generator": (29, "GENERATOR"),
    "rating set": (36, "SWITCHING DEVICE RATING"),
    "branch": (29, "(NON.TRANSFORMER )?BRANCH"),
    "switching device": (34, "(SYSTEM )?SWITCHING(?! DEVICE RATING)"),
    "transformer": (29, "TRANSFORMER (?!IMP)"),
    "area": (29, "AREA"),
    "two-terminal DC line": (29, "TWO.TERMINAL"),
    "VSC DC line": (29, "VSC|VOLTAGE SOURCE"),
    "impedance correction": (29, "(TRANSFORMER )?IMPEDANCE"),
    "multi-terminal DC line": (29, "MULTI.TERMINAL"),
    "multi-section line": (29, "MULTI.SECTION"),
    "zone": (29, "ZONE"),
    "inter-area transfer": (29, "INTER.AREA"),
    "owner": (29, "OWNER"),
    "FACTS device": (29, "FACTS"),
    "switched shunt": (29, "SWITCHED SHUNT"),
    "GNE device": (31, "GNE"),
    "induction machine": (31, "INDUCTION"),
    "load type": (36, "LOAD TYPE"),
    "interface": (36, "INTERFACE DATA"),
    "interface element": (36, "INTERFACE ELEMENT"),
    "substation": (29, "SUBSTATION DATA"),
}
OPTIONAL = ("voltage droop", "rating set", "switching device", "load type", "interface", "interface element")
"""Some writers leave these out, which shows in the comment that begins the next section."""


def section_order(version: int) -> list[str]:
    order = [kind for kind, (since, _) in SECTIONS.items() if since <= version]
    if version <= 30:
        order.remove("switched shunt")
        order.insert(order.index("impedance correction"), "switched shunt")
    return order


@functools.cache
def field_names(kind: str, version: int) -> str:
    """A dash is a field that is not used."""
    since_34, since_35, since_36 = version >= 34, version >= 35, version >= 36
    ratings, node = "RATE1 RATE2 RATE3" + " -" * 9 * since_34, "-" * since_35
    blocks = " ".join(f"{f'S{k}' * since_35} N{k} B{k}" for k in range(1, 9))
    return {
        "header": "IC SBASE REV XFRRAT NXFRAT",
        "bus": "I NAME BASKV IDE "
        + ("GL BL AREA ZONE VM VA" if version <= 30 else "AREA ZONE - VM VA NVHI NVLO"),
        "load": "I ID STATUS - - PL QL IP IQ YP YQ" + " - - - DGENP DGENQ DGENF" * since_34,
        "fixed shunt": "I ID STATUS GL BL",
        "voltage droop": "NAME STATUS REGBUS",
        "generator": f"I ID PG QG QT QB VS IREG {node}{' -' * 6} STAT RMPCT PT PB {node}{_OWNERS} WMOD WPF",
        "branch": f"I J CKT R X B {'NAME' * since_34} {ratings} GI BI GJ BJ ST" + " BP MET" * since_36,
        "switching device": f"I J CKT X {'RSETNAM' if since_36 else ratings} STAT",
        "transformer": f"I J K CKT CW CZ CM MAG1 MAG2 - NAME STAT {_OWNERS} - ZCOD",
        "impedances": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR",
        "winding": f"WINDV NOMV ANG {ratings} COD CONT {node} RMA RMI VMA VMI NTP TAB CR CX",
        "area": "I ISW PDES",
        "two-terminal DC line": "NAME MDC RDC SETVL VSCHD - RCOMP",
        "converter": "IP NB ANMX ANMN RC XC EBAS TR TAP",
        "VSC DC line": "NAME MDC RDC",
        "VSC converter": f"IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS - - - MAXQ MINQ REMOT {node} RMPCT",
        "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC",
        "FACTS device": "NAME I J MODE - - VSET SHMX - - - - - - RMPCT - - - - FCREG",
        "switched shunt": f"I {node} MODSW {'- STAT' * (version >= 32)} VSWHI VSWLO SWREM {node} "
        f"{'-' * (version >= 30)} - BINIT {'-' * since_36} {blocks}",
        "GNE device": "NAME",
        "induction machine": "I ID STAT",
        "substation": "IS NAME LATI LONG",
        "node": "NI - I",
        "substation switch": "NI NJ - - - STATUS",
        "substation terminal": "I NI",
    }[kind]
