"""Figures from the published tables, and those of an independent implementation of the same models.

The tables are those of Castro (2017), Assis et al. and Manso et al. docs/sources.md has the references.
"""

from typing import NamedTuple


class Event(NamedTuple):
    """Each index has the published values by Monte Carlo and cross-entropy, then the independent one."""

    table: str
    samples: int
    """Of the published cross-entropy run."""
    probability: tuple[float, float, float]
    expected_excess: tuple[float, float, float]


EVENTS = {
    "ieee14-overload": {
        "line 3-4": Event("4.1", 34_001, (0.0062746, 0.0064142, 0.007542), (0.0097596, 0.0098355, 0.01211)),
    },
    "rts79-risk": {
        "bus 4": Event(
            "4.6", 228_403, (0.0027968, 0.0027773, 0.0027781), (1.1811e-05, 1.1502e-05, 1.1604e-05)
        ),
        "bus 8": Event("4.11", 21_996, (0.1564, 0.1566, 0.15654), (0.00036669, 0.00039103, 0.00036775)),
        "bus 11": Event(
            "4.12", 275_237, (0.00072973, 0.00074439, 0.00074442), (2.3239e-06, 2.3806e-06, 2.3789e-06)
        ),
        "bus 12": Event(
            "4.13", 184_384, (0.0016051, 0.0015868, 0.0016039), (7.0828e-06, 7.0141e-06, 7.1244e-06)
        ),
        "line 8-9": Event("4.14", 300_937, (0.001415, 0.001464, 0.0014451), (0.011768, 0.012134, 0.012808)),
        "line 16-17": Event("4.15", 66_000, (0.036484, 0.035986, 0.036132), (0.2093, 0.1791, 0.17806)),
    },
    "ieee118-overload": {
        "line 74-75": Event(
            "4.16", 228_403, (0.0053776, 0.0053908, 0.0053802), (0.017186, 0.017432, 0.017324)
        ),
    },
}

# Castro (2017), table 3.1: the level and the mean after each round.
GAUSSIAN_ROUNDS = [(27_394, 174.7516), (40_000, 208.4068)]

# Castro (2017): by study, rows of the table, the quantity, its branch, and its usual and its distorted mean.
MEANS = {
    "ieee14-overload": [
        ("4.4", "p_from_mw", "3-4", -23.15, -34.68),
        ("4.4", "q_from_mvar", "3-4", 6.37, 11.22),
        ("4.5", "slack_p_mw", None, 232.65, 261.50),
        ("4.5", "slack_q_mvar", None, -15.61, -21.30),
    ],
    "rts79-risk": [
        ("4.9", "p_from_mw", "2-4", 65.11, 62.58),
        ("4.9", "q_from_mvar", "2-4", 41.32, 45.26),
        ("4.10", "p_from_mw", "9-4", 47.69, 52.52),
        ("4.10", "q_from_mvar", "9-4", -14.75, -17.32),
    ],
    "ieee118-overload": [
        ("4.18", "p_from_mw", "74-75", -73.93, -83.41),
        ("4.18", "q_from_mvar", "74-75", 29.15, 33.17),
    ],
}

# Castro (2017): by study, the table and what it lists, and by bus the usual and the distorted mean.
BUS_MEANS = {
    "ieee14-overload": {
        ("4.2", "load"): {
            2: (21.74, 21.7288),
            3: (94.2, 119.6328),
            4: (47.8, 47.1125),
            5: (7.6, 7.6047),
            6: (11.2, 11.1969),
            9: (29.5, 29.5769),
            10: (9.0, 9.003),
            11: (3.5, 3.4824),
            12: (6.1, 6.0934),
            13: (13.5, 13.4811),
            14: (14.9, 14.9255),
        },
        ("4.2", "reactive load"): {
            2: (12.7, 12.7092),
            3: (19.0, 18.9862),
            4: (-3.9, -3.9044),
            5: (1.6, 1.5978),
            6: (7.5, 7.4969),
            9: (16.6, 16.4638),
            10: (5.8, 5.8067),
            11: (1.8, 1.8033),
            12: (1.6, 1.5995),
            13: (5.8, 5.7838),
            14: (5.0, 5.002),
        },
        ("4.3", "available generation"): {2: (40.04, 39.7056)},
    },
    "rts79-risk": {
        ("4.7", "load"): {
            1: (162.0, 162.4281),
            2: (145.5, 145.7952),
            3: (270.0, 271.983),
            4: (111.0, 112.2245),
            5: (106.5, 106.796),
            6: (204.0, 204.6422),
            7: (187.5, 188.1217),
            8: (256.5, 258.2482),
            9: (262.5, 262.4685),
            10: (292.5, 294.1969),
            13: (397.5, 396.4771),
            14: (291.0, 289.8978),
            15: (475.5, 474.5885),
            16: (150.0, 150.3072),
            18: (499.5, 499.4193),
            19: (271.5, 271.6086),
            20: (192.0, 191.6086),
        },
        ("4.8", "available generation"): {
            1: (267.5712, 253.2231),
            2: (267.5712, 255.6697),
            7: (414.72, 324.808),
            13: (800.0662, 800.5025),
            15: (300.708, 312.1682),
            16: (214.272, 223.8038),
            18: (464.64, 599.9808),
            21: (464.64, 599.9808),
            22: (441.045, 440.5394),
            23: (872.904, 967.4399),
        },
    },
    "ieee118-overload": {
        ("4.17", "available generation"): {
            10: (873.0, 855.738),
            12: (168.3, 168.2223),
            25: (1067.0, 1014.2202),
            26: (602.88, 516.3107),
            31: (13.86, 13.8676),
            46: (37.62, 37.4407),
            49: (395.76, 399.5465),
            54: (95.04, 95.2658),
            59: (306.9, 307.2395),
            61: (313.6, 317.3663),
            65: (768.0, 787.9208),
            66: (768.32, 773.9835),
            69: (999.1, 1010.5338),
            80: (915.84, 950.8177),
            87: (7.92, 8.0),
            89: (1173.7, 1205.2142),
            100: (493.92, 502.8869),
            103: (79.2, 79.4778),
            111: (142.56, 142.8281),
        },
    },
}

# Assis et al., tables 1 and 2: the samples, and the published and independent values of each index.
RELIABILITY = {
    "rts79-reliability": (700_000, {"lolp": (1.119e-3, 1.20245e-3), "epns_mw": (0.1320, 0.14873)}),
    "mrts79-reliability": (300_000, {"lolp": (4.233e-3, 4.91528e-3), "epns_mw": (0.6349, 0.696894)}),
}

# The same tables: by classes and algorithm, the states evaluated and how far LOLP fell short, in percent.
CLUSTERING = {
    "rts79-reliability": {
        9: {"som": (154_189, 2.43), "k-means": (14_617, 2.55), "k-medoids": (51_284, 0.13)},
        16: {"som": (86_264, 0.13), "k-means": (11_252, 2.68), "k-medoids": (40_724, 0.13)},
        25: {"som": (127_229, 0.13), "k-means": (26_306, 0.13), "k-medoids": (34_400, 0.13)},
    },
    "mrts79-reliability": {
        9: {"som": (15_735, 1.89), "k-means": (19_687, 0.87), "k-medoids": (32_256, 0.39)},
        16: {"som": (52_994, 0.31), "k-means": (20_397, 1.81), "k-medoids": (26_625, 0.63)},
        25: {"som": (54_115, 0.31), "k-means": (15_900, 2.20), "k-medoids": (26_712, 0.55)},
    },
}

# Manso et al., table 1, in its order: the published and the independent relevance.
RELEVANCE = {
    ("station", 14): (0.1511, 0.137),
    ("station", 10): (0.1079, 0.07041),
    ("station", 6): (0.0887, 0.08347),
    ("station", 3): (0.0576, 0.06188),
    ("station", 11): (0.0504, 0.09362),
    ("station", 2): (0.0396, 0.0324),
    ("station", 4): (0.0396, 0.03188),
    ("station", 1): (0.0288, 0.05086),
    ("branch", 16): (0.0288, 0.002667),
    ("station", 9): (0.0216, 0.01252),
    ("station", 13): (0.018, 0.01316),
    ("branch", 17): (0.0144, 0.003126),
    ("station", 8): (0.0072, 0.01032),
    ("branch", 7): (0.0072, 0.002848),
    ("branch", 14): (0.0072, 0.002816),
}

# Manso et al., table 2: the published LOLP and EENS (GWh a year).
RANKED_INDICES = {"enumeration of the list": (0.36830, 357.429), "sampling": (0.37196, 358.214)}
