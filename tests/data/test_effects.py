"""Effect sizes. Unless said otherwise, expected values are from escalc in metafor 3.8-1."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import hypergeom

from jaxmeta.cli import table_flags
from jaxmeta.data import Topic, example, load_studies, printed_summaries
from jaxmeta.data.effects.measures import MEASURES, find_measure
from jaxmeta.errors import InputError

# An ordinary table, then a zero in each cell in turn and in both groups.
COUNTS = {
    "ai": [4, 0, 12, 0, 20, 7, 9],
    "n1i": [123, 30, 12, 25, 20, 40, 31],
    "ci": [11, 5, 8, 0, 18, 0, 14],
    "n2i": [139, 28, 15, 27, 18, 44, 14],
}
MEANS = {
    "m1i": [55, 27, -1.5, 66.2, 0.3],
    "sd1i": [47, 7, 2.25, 20, 0.11],
    "n1i": [155, 31, 2, 18, 5000],
    "m2i": [75, 29, 0.5, 137, 0.29],
    "sd2i": [64, 4, 1.75, 48, 0.12],
    "n2i": [156, 32, 3, 18, 4800],
}
CORRELATIONS = {"ri": [0.187, -0.62, 0, 0.99], "ni": [109, 4, 55, 749]}
PROPORTIONS = {"xi": [16, 0, 12, 1], "ni": [17, 25, 12, 2000]}
TABLES = {"bcg": example("bcg"), "counts": COUNTS, "means": MEANS}
TABLES |= {"correlations": CORRELATIONS, "proportions": PROPORTIONS}
TABLES["positive means"] = {**MEANS, "m1i": [55, 27, 1.5, 66.2, 0.3]}
TABLES["one mean"] = {"mi": [55, -1.5, 0], "sdi": [47, 2.25, 0.11], "ni": [155, 2, 5000]}
TABLES["rates"] = {"x1i": [9, 0, 31, 0, 4], "t1i": [413.5, 120, 2000, 55, 2.5]}
TABLES["rates"] |= {"x2i": [19, 5, 0, 0, 11], "t2i": [398, 131.2, 1875, 60, 3]}
TABLES["one rate"] = {"xi": [9, 0, 31], "ti": [413.5, 120, 2.5]}
TABLES["one positive mean"] = {**TABLES["one mean"], "mi": [55, 1.5, 0.3]}
TABLES["more correlations"] = {**CORRELATIONS, "ni": [109, 5, 55, 749]}
PAIRS = {"m1i": [30.6, -2.5, 12], "sd1i": [15, 1.2, 4], "m2i": [23.1, -3, 14.5]}
PAIRS |= {"sd2i": [13.8, 0.9, 6], "ri": [0.47, -0.3, 0.9], "ni": [20, 3, 410]}
TABLES["pairs"] = PAIRS

# fmt: off
ESCALC = {
    ("bcg", "OR"): (
        [-0.938694140870392, -1.66619072902655, -1.38629436111989, -1.45644354931298,
         -0.219141085675433, -0.958122040776267, -1.6337758382289, 0.0120206014527326,
         -0.471746035838696, -1.40121013928348, -0.340849646366211, 0.446634682274446,
         -0.0173418739290936],
        [0.357124952253629, 0.208132393657186, 0.43341307814992, 0.0203144129731974,
         0.0519517773171203, 0.00990526551533824, 0.227009675223494, 0.00400696201214883,
         0.0569771239877627, 0.0754217263149204, 0.0125251338202155, 0.534162172474717,
         0.0716351172956587],
    ),
    ("counts", "OR"): (
        [-0.938694140870392, -2.65862153526162, 3.0937126819142, 0.0755075525081454,
         0.102654154060081, 2.99199395144338, -4.22951934059035],
        [0.357124952253629, 2.25715825855344, 2.33098039215686, 4.07557932263815, 4.10283454185893,
         2.18565598971435, 2.21867311958056],
    ),
    ("bcg", "RR"): (
        [-0.889311333920205, -1.58538865720143, -1.34807314829969, -1.44155119002131,
         -0.217547322211296, -0.786115585818864, -1.62089822359839, 0.0119523335238405,
         -0.469417648738149, -1.37134480347278, -0.339358828338391, 0.445913400571379,
         -0.0173139482168798],
        [0.325584765003961, 0.194581121398144, 0.415367965367965, 0.0200100319022476,
         0.0512101721696309, 0.00690561845590876, 0.223017247572315, 0.00396157929781773,
         0.056434210463249, 0.0730247936130289, 0.0124122139715597, 0.532505845200153,
         0.0714046596839863],
    ),
    ("counts", "RR"): (
        [-0.889311333920205, -2.46458664729704, 0.593301845590229, 0.0741079721537226,
         0.00257069550310076, 2.80114062416822, -1.18054255251755],
        [0.325584765003961, 2.11507735868136, 0.0582239819004525, 3.92582417582418,
         0.00258391529251607, 2.08672086720867, 0.0763120084694495],
    ),
    ("bcg", "RD"): (
        [-0.04661636544423, -0.0761017278198408, -0.037012987012987, -0.0147146180263938,
         -0.00158212670654608, -0.139567645844728, -0.0127548327247853, 6.7880214048942e-05,
         -0.00231668468717821, -0.0291322791322791, -0.00148423498850148, 0.000720097650097865,
         -2.78807421670098e-05],
        [0.000780068664855938, 0.000348462574726583, 0.000271399785630685, 1.80285493533638e-06,
         2.65797248260319e-06, 0.000198335654149806, 2.6104856229552e-05, 1.27774445678391e-07,
         1.35822630604331e-06, 2.82475037076428e-05, 2.59971469185597e-07, 1.34639335973682e-06,
         1.85066801251602e-07],
    ),
    ("counts", "RD"): (
        [-0.04661636544423, -0.173526140155729, 0.430288461538462, 0.00137362637362638,
         0.00250626566416035, 0.171815718157182, -0.669791666666667],
        [0.000780068664855938, 0.00581141984251737, 0.0184087531914969, 0.00135178764675127,
         0.00245538501249008, 0.00388964825217174, 0.0086712804723669],
    ),
    ("means", "MD"): (
        [-20, -2, -2, -70.8, 0.01],
        [40.5080231596361, 2.08064516129032, 3.55208333333333, 150.222222222222, 5.42e-06],
    ),
    ("means", "SMD"): (
        [-0.355169640940107, -0.347940022739099, -0.749416774777379, -1.88266399306942,
         0.0869448499024648],
        [0.0130646755415297, 0.0644688760988567, 0.889495883565106, 0.160339218205557,
         0.000408719017360097],
    ),
    ("correlations", "ZCOR"): (
        [0.189226642530929, -0.725005087752999, 0, 2.64665241236225],
        [0.00943396226415094, 1, 0.0192307692307692, 0.00134048257372654],
    ),
    ("proportions", "PLO"): (
        [2.77258872223978, -3.93182563272433, 3.2188758248682, -7.6004023345004],
        [1.0625, 2.03921568627451, 2.08, 1.00050025012506],
    ),
    ("counts", "PETO"): (
        [-0.8603833473164194, -1.8959337535533312, 2.0797275641025643, 0.0741758241758243,
         0.1002506265664103, 2.0127770828990341, -2.6233506944444436],
        [0.282836181928359, 0.729205289828204, 0.673878205128205, 4.005494505494506,
         4.010025062656641, 0.546053088736016, 0.383506944444444],
    ),
    ("positive means", "ROM"): (
        [-0.3101549283038396, -0.0714589639821450, 1.0986122886681098, -0.7273004628851624,
         0.0339015516756814],
        [9.37908326060819e-03, 2.76276785368056e-03, 5.20833333333333, 1.18904979011397e-02,
         6.25607081516713e-05],
    ),
    ("one mean", "MN"): ([55, -1.5, 0], [14.2516129032258, 2.53125, 0.00000242]),
    ("rates", "IRR"): (
        [-0.7854199110095292, -2.3086641390704279, 4.0785962052539615, 0.0870113769896292,
         -0.8292793548845252],
        [0.163742690058480, 2.181818181818182, 2.031746031746032, 4, 0.340909090909091],
    ),
    ("proportions", "PR"): (
        [0.9411764705882353, 0.0192307692307692, 0.9615384615384616, 0.0005],
        [0.003256665988194586, 0.000725421028675466, 0.002844788347746925, 0.000000249875],
    ),
    ("proportions", "PAS"): (
        [1.3258176636680323, 0, 1.5707963267948966, 0.0223625435843667],
        [0.0147058823529412, 0.01, 0.0208333333333333, 0.000125],
    ),
    ("counts", "AS"): (
        [-0.1038355770953, -0.4362869267162, 0.7520400891923, 0, 0, 0.4316059450348,
         -1.001765430531],
        [0.003831081476282, 0.0172619047619, 0.0375, 0.01925925925926, 0.02638888888889,
         0.01193181818182, 0.02592165898618],
    ),
    ("rates", "IRD"): (
        [-0.02597327629684, -0.03775406504065, 0.01548333333333, 0.0007575757575758,
         -2.066666666667],
        [0.0001725835087323, 0.0003542399943817, 8.017222222222e-06, 0.0003041781450872,
         1.862222222222],
    ),
    ("positive means", "SMDH"): (
        [-0.3553416015782, -0.3464890755258, 0.3590067582302, -1.882663993069, 0.08686779844289],
        [0.01309096448116, 0.06573686444975, 0.8653375614924, 0.1870068406728, 0.0004094671304578],
    ),
    ("positive means", "VR"): (
        [-0.3087145348545, 0.560153422344, 0.5013144282809, -0.8754687373539, -0.08701554535821],
        [0.006472559698366, 0.03279569892473, 0.75, 0.05882352941176, 0.0002042083765784],
    ),
    ("positive means", "CVR"): (
        [0.001440393449366, 0.6316123863262, -0.5972978603872, -0.1481682744687, -0.1209170970339],
        [0.01585164295897, 0.03555846677841, 5.958333333333, 0.0707140273129, 0.0002667690847301],
    ),
    ("pairs", "MC"): (
        [7.5, 0.5, -2.5],
        [11.043, 0.966, 0.02146341463415],
    ),
    ("pairs", "SMCC"): (
        [0.4844326488294, 0.1657089164104, -0.8412033403965],
        [0.0558668747813, 0.3379099074963, 0.003301979341334],
    ),
    ("pairs", "SMCR"): (
        [0.4799551764621, 0.2350789931449, -0.6238530940388],
        [0.05875892428532, 0.8758770221697, 0.0009624301011486],
    ),
    ("pairs", "ROMC"): (
        [0.2811673914306, -0.182321556794, -0.1892419996385],
        [0.01609541564154, 0.1356, 8.30731256183e-05],
    ),
    ("more correlations", "COR"): (
        [0.187, -0.62, 0, 0.99],
        [0.008623007694083, 0.09474084, 0.01851851851852, 5.294251336898e-07],
    ),
    ("proportions", "PLN"): (
        [-0.06062462181643, -3.951243718581, -0.03922071315328, -7.600902459542],
        [0.003676470588235, 1.961538461538, 0.003076923076923, 0.9995],
    ),
    ("proportions", "PFT"): (
        [1.281907309653, 0.09869777992494, 1.430278876043, 0.02698854843307],
        [0.01428571428571, 0.009803921568627, 0.02, 0.0001249687578105],
    ),
    ("one rate", "IR"): (
        [0.0217654171705, 0.004166666666667, 12.4],
        [5.263704273397e-05, 3.472222222222e-05, 4.96],
    ),
    ("one rate", "IRLN"): (
        [-3.827432937128, -5.480638923342, 2.517696472611],
        [0.1111111111111, 2, 0.03225806451613],
    ),
    ("one positive mean", "MNLN"): (
        [4.007333185232, 0.4054651081082, -1.203972804326],
        [0.004711276992802, 1.125, 2.688888888889e-05],
    ),
}
# fmt: on
Z95, Z90 = 1.959963984540054, 1.6448536269514722


def load(columns, /, **options):
    return load_studies(pd.DataFrame(columns), **options)


def assert_matches(studies, table, measure):
    y, v = ESCALC[table, measure]
    assert_allclose(studies.y, y, rtol=1e-10)
    assert_allclose(studies.v, v, rtol=1e-10)


@pytest.mark.parametrize(("table", "measure"), ESCALC)
def test_measures_agree_with_escalc(table, measure):
    assert_matches(load(TABLES[table], measure=measure), table, measure)


def test_each_measure_is_tested_documented_and_in_the_help():
    manual = (Path(__file__).parents[2] / "docs" / "effect-measures.md").read_text()
    assert {measure for _, measure in ESCALC} | {"OE"} == set(MEASURES)
    assert set(re.findall(r"^\| `([A-Z]{2,})` \|", manual, re.M)) == set(MEASURES)
    assert re.findall("[A-Z]+", table_flags.MEASURES) == list(MEASURES)


def test_no_name_hides_another_measure():
    for code, measure in MEASURES.items():
        for name in (code, measure.scale.name, *measure.aliases):
            assert find_measure(name) is measure
    for name, code in {"proportion": "PLO", "correlation": "ZCOR", "mean": "MN"}.items():
        assert find_measure(name) is MEASURES[code]


@pytest.mark.parametrize(
    ("table", "measure", "alias", "names"),
    [
        ("counts", "OR", "odds ratio", ["event.e", "n.e", "event.c", "n.c"]),
        ("counts", "RR", "rr", ["Events1", "N1", "Events2", "N2"]),
        ("means", "SMD", "hedges_g", ["mean.e", "sd.e", "n.e", "mean.c", "sd.c", "n.c"]),
        ("correlations", "ZCOR", "Fisher's z", ["cor", "n"]),
        ("proportions", "PLO", "proportion", ["event", "n"]),
        ("one rate", "IRLN", "incidence rate", ["Events", "Person-years"]),
        ("pairs", "MC", "mean change", ["Mean 1", "SD 1", "Mean 2", "SD 2", "r", "N"]),
        ("means", "SMD", "smd", ["Me", "Se", "Ne", "Mc", "Sc", "Nc"]),
        ("means", "SMD", "smd", ["ME", "SE", "NE", "MC", "SC", "NC"]),
        ("means", "MD", "md", ["m_t", "s_t", "n_t", "m_c", "s_c", "n_c"]),
        ("means", "MD", "md", ["M1", "S1", "N1", "M2", "S2", "N2"]),
        ("counts", "OR", "or", ["Ee", "Ne", "Ec", "Nc"]),
    ],
)
def test_usual_names_are_recognised(table, measure, alias, names):
    renamed = dict(zip(names, TABLES[table].values(), strict=True))
    assert_matches(load(renamed, measure=alias), table, measure)


@pytest.mark.parametrize(
    "columns",
    [
        {"events1": "died T", "n1": "N T", "events2": "died C", "n2": "total C"},
        {"ai": "died T", "bi": "lived T", "event.c": "died C", "n.c": "total C"},
        ["died T", "lived T", "died C", "lived C"],
        ["died T", "N T", "died C", "total C"],
        "died T, N T, died C, total C",
        ["ai=died T", "n1i=N T", "ci=died C", "di=lived C"],
    ],
)
def test_columns_by_role_or_in_order(columns):
    frame = pd.DataFrame(COUNTS).set_axis(["died T", "N T", "died C", "total C"], axis=1)
    frame["lived T"] = frame["N T"] - frame["died T"]
    frame["lived C"] = frame["total C"] - frame["died C"]
    assert_matches(load(frame, measure="RR", columns=columns), "counts", "RR")


def test_se_is_no_standard_deviation_without_sc_beside_it():
    names = ["Me", "SE", "Ne", "Mc", "sd.c", "Nc"]
    with pytest.raises(InputError, match="No column was found for sd1"):
        load(dict(zip(names, MEANS.values(), strict=True)), measure="MD")


@pytest.mark.parametrize(
    ("measure", "names", "content"),
    [
        ("ROMC", "a,b,c,d,e,f", "m1i sd1i m2i sd2i ri ni"),
        ("ROMC", "N,Post mean,Post SD,Pre mean,Pre SD,corr", "ni m1i sd1i m2i sd2i ri"),
        ("ROMC", "mean B,mean A,SD B,SD A,n,r", "m1i m2i sd1i sd2i ni ri"),
        ("ROMC", "m2i,m1i,sd2i,sd1i,ni,ri", "m2i m1i sd2i sd1i ni ri"),
        ("SMCR", "Post mean,Pre mean,Pre SD,r,n", "m1i m2i sd1i ri ni"),
    ],
)
def test_listed_columns_of_paired_means(measure, names, content):
    cells = dict(zip(names.split(","), map(PAIRS.get, content.split()), strict=True))
    assert_matches(load(cells, measure=measure, columns=names), "pairs", measure)


def test_a_column_that_the_formula_does_not_use_may_be_absent_or_have_gaps():
    assert_matches(load({**PAIRS, "sd2i": [1, None, 1]}, measure="SMCR"), "pairs", "SMCR")
    spreads = pd.DataFrame(MEANS).drop(columns=["m1i", "m2i"])
    assert_matches(load(spreads, measure="VR"), "positive means", "VR")
    spreads.columns = ["SD drug", "N drug", "SD sham", "N sham"]
    assert_matches(load(spreads, measure="VR", columns=list(spreads)), "positive means", "VR")


@pytest.mark.parametrize("sizes", [[1.5, 1.5], [4 / 3, 4 / 3], [1, 1], [0.75, 0.75]])
def test_a_control_group_split_among_comparisons(sizes):
    split = {"m1i": [36, 31], "sd1i": [6, 4], "n1i": 12, "m2i": 30, "sd2i": 8, "n2i": sizes}
    assert_allclose(load(split, measure="MD").v, np.array([36, 16]) / 12 + 64 / sizes[0])
    if sizes[0] < 1:
        with pytest.raises(InputError, match=r"'n2i'.*too few for a standardized"):
            load(split, measure="SMD")
    else:
        assert len(load(split, measure="SMD").y) == 2


@pytest.mark.parametrize(
    "names",
    [
        "Analysis group,Analysis name,Experimental mean,Experimental SD,Experimental N,"
        "Control mean,Control SD,Control N",
        "Comparison Number,Outcome Number,Mean 1,SD 1,Total 1,Mean 2,SD 2,Total 2",
    ],
)
def test_revman_gives_no_weight_to_an_sd_of_zero_in_one_group(names):
    rows = [[36, 6, 48, 0, 0, 19], [31, 4, 43, 28, 8, 19], [38, 0, 18, 39, 8, 52]]
    export = pd.DataFrame([[1, 1, *row] for row in rows], list("ABC"), names.split(","))
    studies = load(export, measure="MD")
    assert studies.labels == ("B",)
    sds = export.columns[[6, 3]]
    assert [reason for _, reason in studies.left_out] == [
        f"missing {c} ('not estimable')" for c in sds
    ]
    assert any("no weight to a study with an SD of 0" in note.text for note in studies.notes)
    elsewhere = load(export.iloc[:, 2:], measure="MD")
    assert len(elsewhere.y) == 3
    assert "SD of 0 in 'A' and 'C'" in elsewhere.notes[-1].text


def test_the_reading_of_listed_columns_is_stated():
    studies = load({"a": [1], "b": [9]}, measure="PLO", columns=["a", "b"])
    assert [note.text for note in studies.notes] == [
        "The listed columns were read as events = 'a', n = 'b'."
    ]
    assert_allclose(studies.y, np.log(1 / 8))


def test_the_zero_cell_rule_names_whom_it_touched():
    topics, (rule, both) = zip(
        *load({**COUNTS, "study": list("ABCDEFG")}, measure="OR").notes, strict=True
    )
    assert topics == (Topic.CORRECTION, Topic.CORRECTION)
    assert "0.5 was added" in rule and "'B', 'C', 'D', 'E', 'F' and 'G'" in rule
    assert "'D' and 'E'" in both
    assert load(example("bcg"), measure="OR").notes == ()


def test_a_missing_count_leaves_the_study_out():
    studies = load({"xi": [16, 0, 1], "ni": [17, "NR", 2000]}, measure="PLO")
    assert studies.left_out == (("2", "missing ni ('NR')"),)
    assert_allclose(studies.y, [2.77258872223978, -7.6004023345004])
    assert studies.notes == ()


def test_observed_minus_expected_gives_petos_odds_ratio():
    first = hypergeom(123 + 139, 4 + 11, 123)
    studies = load({"O-E": [4 - first.mean()], "Variance": [first.var()]}, measure="O-E")
    assert_allclose([studies.y, studies.v], np.array(ESCALC["counts", "PETO"])[:, :1], rtol=1e-10)


def test_standard_errors_stand_in_for_standard_deviations():
    frame = pd.DataFrame(MEANS)
    frame["se1"] = frame.pop("sd1i") / np.sqrt(frame.n1i)
    studies = load(frame, measure="SMD")
    assert_matches(studies, "means", "SMD")
    assert "'se1' was read as a standard error" in studies.notes[-1].text


@pytest.mark.parametrize(
    ("table", "measure", "printed", "size"),
    [
        ("counts", "OR", {"Group 1: events/total": "0/30", "Group 2: events/total": "5/28"}, 58),
        ("bcg", "RR", {"Group 1: events/total": "6/306", "Group 2: events/total": "29/303"}, 609),
        ("one mean", "MN", {"Mean (SD), n": "−1.5 (2.25), 2"}, 2),
        ("one rate", "IR", {"Events/time": "0/120.0"}, 0),
        (
            "pairs",
            "MC",
            {"Group 1: mean (SD)": "−2.5 (1.2)", "Group 2: mean (SD)": "−3.0 (0.9)"}
            | {"r, n": "−0.30, 3"},
            3,
        ),
        ("proportions", "PR", {"Events/total": "0/25"}, 25),
        ("correlations", "ZCOR", {"r, n": "−0.620, 4"}, 4),
        ("rates", "IRR", {"Group 1: events/time": "0/120.0", "Group 2: events/time": "5/131.2"}, 0),
    ],
)
def test_the_second_studys_summaries_and_size(table, measure, printed, size):
    studies = load(TABLES[table], measure=measure)
    assert {k: texts[1] for k, texts in printed_summaries(studies.summaries).items()} == printed
    assert studies.sizes[1] == size if size else studies.sizes is None


def test_sizes_beside_reported_effects():
    effects = {"yi": [1, None, 3], "vi": [1, 1, 1]}
    assert list(load({**effects, "n1i": [5, 6, 7], "n2i": [1, 2, 3]}).sizes) == [6, 10]
    assert list(load({**effects, "N": [5, None, 7]}).sizes) == [5, 7]
    for cells in ([5, 6, None], [5, 6, "about 7"]):
        studies = load({**effects, "N": cells})
        assert studies.sizes is None and studies.summaries is None


def test_scales_transform_back():
    arcsine = load(PROPORTIONS, measure="PAS").scale
    limits = arcsine.back(pd.DataFrame({"at": [-0.2, np.pi / 6, 1.8]}))
    assert_allclose(limits["at"], [0, 0.25, 1])
    z = load(CORRELATIONS, measure="ZCOR")
    assert_allclose(z.scale.back(z.y), CORRELATIONS["ri"])
    logit = load(PROPORTIONS, measure="PLO").scale
    assert_allclose(logit.back(np.array([-1e4, np.log(3), np.inf])), [0, 0.75, 1])
    assert load(MEANS, measure="MD").scale.back is None
    log = load(PROPORTIONS, measure="PLN").scale
    assert_allclose(log.back(np.array([np.log(0.2), 0.3])), [0.2, 1])


def test_double_arcsines_go_back_with_the_harmonic_mean_of_the_fitted_sizes():
    table = {"xi": [1, 2, 3], "ni": [10, 40, 9000], "dose": [1, 2, None]}
    scale = pickle.loads(pickle.dumps(load(table, measure="PFT", moderators="dose").scale))
    events = np.arange(17)  # of 16, the harmonic mean of 10 and 40
    angles = (np.arcsin(np.sqrt(events / 17)) + np.arcsin(np.sqrt((events + 1) / 17))) / 2
    assert_allclose(scale.back(angles), events / 16, atol=1e-12)
    assert list(scale.back(np.array([-np.inf, 0.05, 1.5, 9]))) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "columns",
    [
        {"yi": [0.2], "vi": [0.09]},
        {"yi": [0.2], "sei": [0.3]},
        {"TE": [0.2], "seTE": [0.3]},
        {"yi": [0.2], "ci.lb": [0.2 - Z95 * 0.3], "ci.ub": [0.2 + Z95 * 0.3]},
    ],
)
def test_reported_effects_are_found_unasked(columns):
    studies = load(columns)
    assert_allclose([studies.y, studies.v], [[0.2], [0.09]])


@pytest.mark.parametrize("level", [0.9, 90])
def test_ratios_are_logged(level):
    ratios = {"HR": [np.exp(0.2)], "lo": [np.exp(0.2 - Z90 * 0.3)], "hi": [np.exp(0.2 + Z90 * 0.3)]}
    studies = load(ratios, effect="HR", lower="lo", upper="hi", ratio=True, ci_level=level)
    assert_allclose([studies.y, studies.v], [[0.2], [0.09]])
    assert_allclose(studies.scale.back(studies.y), ratios["HR"])


def test_a_forgotten_ratio_is_caught_in_the_meat_data():
    meat = example("meat")
    y, arm = meat.log_rr, Z95 * np.sqrt(meat.variance)
    published = np.exp(pd.DataFrame({"effect": y, "lower": y - arm, "upper": y + arm})).round(2)
    with pytest.raises(InputError, match="--ratio"):
        load(published)
    assert_allclose(load(published, ratio=True).y, y, atol=0.005)


def test_rounding_is_not_taken_for_asymmetry():
    rounded = {"yi": [0.2, 0.3, 1.1], "lower": [0.1, 0.2, 0.9], "upper": [0.4, 0.5, 1.4]}
    assert not any("symmetric" in note.text for note in load(rounded).notes)


def test_one_lopsided_interval_is_pointed_out():
    slip = {"yi": [0.25, 0.31], "lower": [-0.15, 0.21], "upper": [0.65, 4.1]}
    assert "far from symmetric about the estimate for '2'" in load(slip).notes[-1].text


INTERVAL = {"yi": [1.0], "lower": [0.5], "upper": [1.5]}
TABLE = {"ai": [1], "n1i": [9], "ci": [2], "n2i": [8]}
GROUPS = {name: values[:1] for name, values in MEANS.items()}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"yi": [1, 2], "sei": [1, -0.5]}, {}, r"Index 1 \(study 2\), column 'sei': '-0.5'"),
        ({"yi": [np.inf], "vi": [1]}, {}, "is infinite"),
        ({"yi": [True], "vi": [1]}, {}, "'True' is not a number"),
        ({"yi": [1], "TE": [1], "vi": [1]}, {}, "Both 'yi' and 'TE'"),
        ({"x": [1], "vi": [1]}, {}, "--effect.*--measure.*'x' and 'vi'"),
        ({"yi": [1], "x": [1]}, {}, "--variance.*--se"),
        ({"yi": [1], "x": [1]}, {"lower": "x"}, "needs both"),
        ({"yi": [1]}, {"se": "yi"}, "One column stands for two"),
        (INTERVAL, {"se": "lower", "upper": "upper"}, "both give the precision"),
        (INTERVAL, {"lower": "upper", "upper": "lower"}, "swapped"),
        (INTERVAL, {"ci_level": 1}, "--ci-level"),
        ({**INTERVAL, "yi": [2]}, {}, "outside its interval"),
        ({"yi": [1], "lower": [1], "upper": [1]}, {}, "equals the upper limit"),
        ({**INTERVAL, "lower": [0]}, {"ratio": True}, "'lower': '0' is not positive"),
        (TABLE, {"measure": "HR"}, "Choose from OR"),
        (TABLE, {"measure": "OR", "effect": "ai"}, "--measure.*--effect"),
        (TABLE, {"columns": ["ai"]}, "needs measure"),
        (TABLE, {"measure": "MD"}, "No column was found for mean1"),
        (TABLE, {"measure": "OR", "columns": ["ai", "ci"]}, "lists 2 columns"),
        (TABLE, {"measure": "OR", "columns": ["ai", "n2i", "ci", "n1i"]}, "'n2i' in the place of"),
        (TABLE, {"measure": "OR", "columns": {"sd1": "ai"}}, "'sd1'.*not a role"),
        (TABLE, {"measure": "OR", "columns": {"ci": "ai"}}, "two roles"),
        ({**TABLE, "ai": [-1]}, {"measure": "OR"}, "negative"),
        ({**TABLE, "ai": [10]}, {"measure": "OR"}, "more than the total in 'n1i'"),
        ({**TABLE, "bi": [7]}, {"measure": "OR"}, "not the sum"),
        ({**TABLE, "ci": [0], "n2i": [0]}, {"measure": "RD"}, "nobody"),
        ({**GROUPS, "sd2i": [-1]}, {"measure": "MD"}, "negative"),
        ({**GROUPS, "n1i": [1]}, {"measure": "SMD"}, "too few"),
        ({**GROUPS, "sd1i": [0], "sd2i": [0]}, {"measure": "SMD"}, "no variance"),
        ({**GROUPS, "m2i": [-1]}, {"measure": "ROM"}, "differs in sign"),
        ({**GROUPS, "m2i": [0]}, {"measure": "ROM"}, "'m2i': '0' is zero"),
        ({"mi": [1], "sdi": [0], "ni": [5]}, {"measure": "MN"}, "no variance"),
        ({"oe": [1], "V": [0]}, {"measure": "OE"}, "not positive"),
        ({"x1i": [1], "t1i": [0], "x2i": [1], "t2i": [1]}, {"measure": "IRR"}, "time at risk"),
        ({"r": [1.0], "n": [9]}, {"measure": "ZCOR"}, "between −1 and 1"),
        ({"r": [0.5], "n": [3]}, {"measure": "ZCOR"}, "more than 3"),
        ({"r": [0.5], "n": [2]}, {"measure": "COR"}, "more than 2"),
        ({**GROUPS, "n2i": [0]}, {"measure": "MD"}, "'n2i': '0' is too few"),
        ({**GROUPS, "n1i": [1.5], "n2i": [1.5]}, {"measure": "SMD"}, "too few"),
        ({**GROUPS, "n2i": [0.5]}, {"measure": "SMDH"}, "more than 1 in each"),
        ({**GROUPS, "sd2i": [0]}, {"measure": "VR"}, "'sd2i'.*no logarithm"),
        ({**GROUPS, "m1i": [-1]}, {"measure": "CVR"}, "'m1i'.*no logarithm"),
        ({"mi": [-1], "sdi": [1], "ni": [5]}, {"measure": "MNLN"}, "no logarithm"),
        ({"xi": [1], "ti": [0]}, {"measure": "IR"}, "time at risk"),
        ({**PAIRS, "ri": 1}, {"measure": "SMCC"}, "between −1 and 1"),
        ({**PAIRS, "ni": 2}, {"measure": "SMCR"}, "too few"),
        ({**PAIRS, "sd1i": 0}, {"measure": "SMCR"}, "'sd1i'.*cannot be the unit"),
        ({**PAIRS, "m2i": 1}, {"measure": "ROMC"}, "differs in sign"),
        (MEANS, {"measure": "MC"}, "No column was found for r"),
    ],
)
def test_impossible_input_is_explained(columns, options, message):
    with pytest.raises(InputError, match=message):
        load(columns, **options)


def test_positive_logs_under_a_ratios_name_are_settled_by_an_option():
    table = pd.DataFrame({"OR": [0.2, 0.9, 0.5], "se": [0.1, 0.2, 0.3]})
    with pytest.raises(InputError, match="--logged"):
        load_studies(table, effect="OR")
    studies = load_studies(table, effect="OR", logged=True)
    assert studies.y.tolist() == [0.2, 0.9, 0.5]
    assert studies.scale.back(np.log(2)) == pytest.approx(2)
    with pytest.raises(InputError, match="not with ratio="):
        load_studies(table, effect="OR", logged=True, ratio=True)
